//! The vocabulary that SCSI (SPC-4, "Reservations") and NVMe (Base 2.0, "Reservations") share.

use std::sync::Arc;

use remora_block::BlockError;

/// Who registers and reserves.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Host {
    /// An iSCSI initiator port. A volume has one target port, so this names an I_T nexus.
    Iscsi {
        /// The initiator's name, of at most 255 bytes.
        name: Arc<str>,
        /// The session identifier that the initiator chose.
        isid: [u8; 6],
    },
    /// An NVMe host, by its Host Identifier. All its controllers count as one.
    Nvme([u8; 16]),
}

/// A reservation key. No host is registered with [`Key::NONE`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key(pub u64);

impl Key {
    /// Zero.
    pub const NONE: Self = Self(0);
}

/// The type of a reservation. The discriminants are NVMe's RTYPE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Only the holder writes.
    WriteExclusive = 1,
    /// Only the holder reads or writes.
    ExclusiveAccess,
    /// Only registrants write.
    WriteExclusiveRegistrantsOnly,
    /// Only registrants read or write.
    ExclusiveAccessRegistrantsOnly,
    /// Only registrants write, and each of them is a holder.
    WriteExclusiveAllRegistrants,
    /// Only registrants read or write, and each of them is a holder.
    ExclusiveAccessAllRegistrants,
}

impl Kind {
    /// Every kind.
    pub const ALL: [Self; 6] = [
        Self::WriteExclusive,
        Self::ExclusiveAccess,
        Self::WriteExclusiveRegistrantsOnly,
        Self::ExclusiveAccessRegistrantsOnly,
        Self::WriteExclusiveAllRegistrants,
        Self::ExclusiveAccessAllRegistrants,
    ];

    /// NVMe's RTYPE.
    pub const fn nvme_code(self) -> u8 {
        self as u8
    }

    /// SCSI's TYPE.
    pub const fn scsi_code(self) -> u8 {
        [1, 3, 5, 6, 7, 8][self as usize - 1]
    }

    /// The kind with this RTYPE.
    pub fn from_nvme_code(code: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.nvme_code() == code)
    }

    /// The kind with this TYPE.
    pub fn from_scsi_code(code: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.scsi_code() == code)
    }

    /// Whether every registrant is a holder.
    pub const fn is_held_by_all(self) -> bool {
        matches!(self, Self::WriteExclusiveAllRegistrants | Self::ExclusiveAccessAllRegistrants)
    }

    pub(crate) const fn admits_registrants(self) -> bool {
        !matches!(self, Self::WriteExclusive | Self::ExclusiveAccess)
    }

    pub(crate) const fn lets_anyone_read(self) -> bool {
        matches!(
            self,
            Self::WriteExclusive
                | Self::WriteExclusiveRegistrantsOnly
                | Self::WriteExclusiveAllRegistrants
        )
    }
}

/// What a command needs, or the most that a host may do. Each level includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// Asking what the volume is, which nothing forbids.
    Identify,
    /// Asking how the volume is, which only another host's SCSI RESERVE forbids.
    Status,
    /// Reading data.
    Read,
    /// Changing data.
    Write,
}

/// A change that a host asks for. `key` is always the key that the host claims to have, and
/// `None` there means "ignore the existing key".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are described with their variants")]
pub enum Command {
    /// SCSI's REGISTER, which registers, replaces or (with a `new_key` of zero) unregisters.
    SetKey { key: Option<Key>, new_key: Key, persist: bool },
    /// NVMe's Register. `persist` is CPTPL, where `None` leaves the setting as it is.
    Register { new_key: Key, persist: Option<bool> },
    /// NVMe's Unregister.
    Unregister { key: Option<Key>, persist: Option<bool> },
    /// NVMe's Replace.
    Replace { key: Option<Key>, new_key: Key, persist: Option<bool> },
    /// NVMe's Reservation Persistence feature.
    SetPersistence(bool),
    /// SCSI's persistent RESERVE and NVMe's Acquire.
    Acquire { key: Key, kind: Kind },
    /// Gives up a reservation. Only a holder needs to name its `kind`.
    Release { key: Key, kind: Option<Kind> },
    /// Removes the reservation and every registration.
    Clear { key: Key },
    /// Removes the registrations with the key `victim`, and takes over their reservation, if they
    /// have one, as a `kind`. With `abort`, their commands are aborted too.
    Preempt { key: Key, victim: Key, kind: Option<Kind>, abort: bool },
    /// SCSI's RESERVE(6) and (10), which shut out every other host and never persist.
    ReserveUnit,
    /// SCSI's RELEASE(6) and (10).
    ReleaseUnit,
    /// The host's session has ended, and with it its [`Command::ReserveUnit`].
    Leave,
    /// A SCSI reset, which ends anybody's [`Command::ReserveUnit`].
    Reset,
}

/// What a host is told of another's command: a unit attention, or a reservation notification.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// Its registration was pre-empted.
    RegistrationPreempted,
    /// The reservation was released, or changed its type.
    ReservationReleased,
    /// The reservation and all registrations were cleared.
    ReservationPreempted,
}

/// Why a [`Command`] changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReservationError {
    /// Reservation Conflict, in both protocols.
    #[error("the command conflicts with the reservations")]
    Conflict,
    /// The holder released with another type than it holds.
    #[error("the reservation is of another type")]
    WrongKind,
    /// A reservation was to be taken over, and no valid type was named.
    #[error("the type is not valid")]
    NoKind,
    /// A key of zero, where that has no meaning.
    #[error("the key is zero")]
    ZeroKey,
    /// There is no room for another registration.
    #[error("there are too many registrations")]
    Full,
    /// The reservations on the drives are not in a format that this version reads.
    #[error("the saved reservations are damaged, or from a newer version")]
    Unreadable,
    /// The reservations could not be read from the drives, or saved there.
    #[error(transparent)]
    Storage(#[from] BlockError),
}
