//! Submission queue entries, read once into what they ask for. No other module reads a dword.
//!
//! [`remora_nvme_spec`] says which revisions "Base" and "NVM" are. Each field's comment starts with
//! its mnemonic, and zero-based counts become true ones here.
//!
//! Parsing never fails. A field is judged when its command runs, since the data that the host sends
//! with it must be taken first.

use remora_nvme_spec::fabrics::Connect;
use remora_nvme_spec::{Command, Status, auth, opcode};

/// Which way a command's data goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flow {
    None,
    FromHost,
    ToHost,
}

/// The host's buffer, as the opcode and the SGL descriptor describe it (Base, 4.3.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HostBuffer {
    pub flow: Flow,
    pub bytes: u32,
}

impl HostBuffer {
    pub fn of(command: &Command) -> Self {
        let bytes = command.data.sgl_bytes();
        let flow = match (command.sends_data(), command.receives_data()) {
            (true, _) if bytes > 0 => Flow::FromHost,
            (_, true) if bytes > 0 => Flow::ToHost,
            _ => Flow::None,
        };
        Self { flow, bytes }
    }

    /// Checks that it has just the `bytes` that the command's own fields ask for.
    pub fn require_length(self, bytes: u64) -> Result<(), Status> {
        if u64::from(self.bytes) == bytes { Ok(()) } else { Err(Status::SGL_LENGTH_INVALID) }
    }
}

/// The Fabrics Command Set (Base, 6).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FabricsCommand {
    /// Base, 6.1.
    AuthenticationReceive(Security),
    /// Base, 6.2.
    AuthenticationSend(Security),
    /// Base, 6.3.
    Connect(Connect),
    /// Base, 6.5.
    PropertyGet(Property),
    /// Base, 6.6, with the low half of VALUE.
    PropertySet(Property, u32),
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Security {
    /// SECP, SPSP0 and SPSP1 name NVMe's in-band authentication.
    pub is_in_band: bool,
    /// TL or AL.
    pub bytes: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Property {
    /// OFST.
    pub offset: u32,
    /// ATTRIB: 4 or 8, and `None` for a reserved value.
    pub bytes: Option<u8>,
}

impl FabricsCommand {
    /// `None` for a command of any other set.
    pub fn parse(command: &Command) -> Option<Self> {
        use opcode::fabrics::*;
        let (dword10, dword11) = (command.dword10.get(), command.dword11.get());
        let is_in_band = dword10 & !0xff == auth::SECURITY_PROTOCOL;
        let security = Security { is_in_band, bytes: dword11 };
        let bytes = [4, 8].get(dword10 as usize & 7).copied();
        let property = Property { offset: dword11, bytes };
        Some(match command.fabrics_type()? {
            AUTHENTICATION_RECEIVE => Self::AuthenticationReceive(security),
            AUTHENTICATION_SEND => Self::AuthenticationSend(security),
            CONNECT => Self::Connect(command.into()),
            PROPERTY_GET => Self::PropertyGet(property),
            PROPERTY_SET => Self::PropertySet(property, command.dword12.get()),
            _ => Self::Unknown,
        })
    }
}

/// The Admin Command Set (Base, 5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AdminCommand {
    /// Base, 5.1.1.
    Abort,
    /// Base, 5.1.2.
    AsynchronousEventRequest,
    /// Base, 5.1.11.
    GetFeatures(Feature),
    /// Base, 5.1.12.
    GetLogPage(LogPage),
    /// Base, 5.1.13.
    Identify(Identify),
    /// Base, 5.1.14.
    KeepAlive,
    /// Base, 5.1.25.
    SetFeatures(Feature),
    Unknown,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Feature {
    /// NSID.
    pub namespace: u32,
    /// FID.
    pub id: u8,
    /// SEL of Get Features: zero for the current value.
    pub select: u8,
    /// SV of Set Features.
    pub save: bool,
    /// CDW11, which each feature reads in its own way.
    pub value: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LogPage {
    /// NSID.
    pub namespace: u32,
    /// LID.
    pub id: u8,
    /// RAE: reading the page does not acknowledge its event.
    pub retains_event: bool,
    /// LPO.
    pub offset: u64,
    /// NUMD.
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identify {
    /// NSID.
    pub namespace: u32,
    /// CNS.
    pub structure: u8,
    /// CSI: zero for the NVM Command Set.
    pub command_set: u8,
}

impl AdminCommand {
    pub fn parse(command: &Command) -> Self {
        use opcode::admin::*;
        let (namespace, value) = (command.namespace.get(), command.dword11.get());
        let [id, flags, _, top] = command.dword10.to_bytes();
        let feature = Feature { namespace, id, select: flags & 7, save: top & 0x80 != 0, value };
        match command.opcode {
            ABORT => Self::Abort,
            ASYNCHRONOUS_EVENT_REQUEST => Self::AsynchronousEventRequest,
            GET_FEATURES => Self::GetFeatures(feature),
            GET_LOG_PAGE => Self::GetLogPage(LogPage {
                namespace,
                id,
                retains_event: flags & 0x80 != 0,
                offset: command.log_offset(),
                bytes: command.log_bytes(),
            }),
            IDENTIFY => {
                let command_set = value.to_le_bytes()[3];
                Self::Identify(Identify { namespace, structure: id, command_set })
            }
            KEEP_ALIVE => Self::KeepAlive,
            SET_FEATURES => Self::SetFeatures(feature),
            _ => Self::Unknown,
        }
    }
}

/// The commands of an I/O queue (Base, 7, and NVM, 3.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IoCommand {
    /// NVM, "Compare command".
    Compare(Extent),
    /// NVM, 3.3.3.
    DatasetManagement(Dataset),
    /// Base, 7.2, with its NSID.
    Flush(u32),
    /// NVM, 3.3.4.
    Read(Extent),
    /// Reservation Acquire, Register and Release (Base, 7.5 to 7.7).
    Reservation(Reservation),
    /// Base, 7.8.
    ReservationReport(Report),
    /// NVM, "Write command".
    Write(Extent),
    /// NVM, "Write Zeroes command".
    WriteZeroes(Extent),
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    /// NSID.
    pub namespace: u32,
    /// SLBA.
    pub first_block: u64,
    /// NLB.
    pub blocks: u32,
    /// DSM: the access frequency says that the data is read only once.
    pub is_read_once: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Dataset {
    /// NSID.
    pub namespace: u32,
    /// NR.
    pub ranges: usize,
    /// AD.
    pub deallocate: bool,
    /// IDR: the ranges will be read together.
    pub will_read: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Reservation {
    /// NSID.
    pub namespace: u32,
    pub action: ReservationAction,
    /// IEKEY.
    pub ignores_key: bool,
    /// RTYPE.
    pub kind: u8,
}

/// The opcode, with RACQA or RRELA.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReservationAction {
    Acquire,
    Preempt { abort: bool },
    Register(RegisterAction, Persistence),
    Release,
    Clear,
    Reserved,
}

/// RREGA.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RegisterAction {
    Register,
    Unregister,
    Replace,
    Reserved,
}

/// CPTPL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Persistence {
    Unchanged,
    Set(bool),
    Reserved,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Report {
    /// NSID.
    pub namespace: u32,
    /// NUMD.
    pub bytes: u64,
    /// EDS: the form with Host Identifiers of 128 bits.
    pub is_extended: bool,
}

impl IoCommand {
    #[inline]
    pub fn parse(command: &Command) -> Self {
        use opcode::io::*;
        let namespace = command.namespace.get();
        let extent = || Extent {
            namespace,
            first_block: command.first_block(),
            blocks: command.block_count(),
            is_read_once: command.dword13.get() & 0xf == Command::FREQUENCY_READ_ONCE,
        };
        match command.opcode {
            READ => Self::Read(extent()),
            WRITE => Self::Write(extent()),
            WRITE_ZEROES => Self::WriteZeroes(extent()),
            COMPARE => Self::Compare(extent()),
            FLUSH => Self::Flush(namespace),
            DATASET_MANAGEMENT => Self::DatasetManagement(Dataset {
                namespace,
                ranges: usize::from(command.dword10.to_bytes()[0]) + 1,
                deallocate: command.dword11.get() & Command::DATASET_DEALLOCATE != 0,
                will_read: command.dword11.get() & Command::DATASET_READ != 0,
            }),
            RESERVATION_REGISTER | RESERVATION_ACQUIRE | RESERVATION_RELEASE => {
                Self::Reservation(Reservation::parse(command))
            }
            RESERVATION_REPORT => Self::ReservationReport(Report {
                namespace,
                bytes: (u64::from(command.dword10.get()) + 1) * 4,
                is_extended: command.dword11.get() & 1 != 0,
            }),
            _ => Self::Unknown,
        }
    }
}

impl Reservation {
    fn parse(command: &Command) -> Self {
        use opcode::io::{RESERVATION_ACQUIRE, RESERVATION_REGISTER, RESERVATION_RELEASE};
        let [flags, kind, _, top] = command.dword10.to_bytes();
        let persistence = match top >> 6 {
            0 => Persistence::Unchanged,
            1 => Persistence::Reserved,
            setting => Persistence::Set(setting == 3),
        };
        let register = |action| ReservationAction::Register(action, persistence);
        let action = match (command.opcode, flags & 7) {
            (RESERVATION_ACQUIRE, 0) => ReservationAction::Acquire,
            (RESERVATION_ACQUIRE, 1) => ReservationAction::Preempt { abort: false },
            (RESERVATION_ACQUIRE, 2) => ReservationAction::Preempt { abort: true },
            (RESERVATION_REGISTER, 0) => register(RegisterAction::Register),
            (RESERVATION_REGISTER, 1) => register(RegisterAction::Unregister),
            (RESERVATION_REGISTER, 2) => register(RegisterAction::Replace),
            (RESERVATION_REGISTER, _) => register(RegisterAction::Reserved),
            (RESERVATION_RELEASE, 0) => ReservationAction::Release,
            (RESERVATION_RELEASE, 1) => ReservationAction::Clear,
            _ => ReservationAction::Reserved,
        };
        Self { namespace: command.namespace.get(), action, ignores_key: flags & 8 != 0, kind }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An entry with NSID or FCTYPE 4, and these dwords from CDW10 on.
    fn entry(opcode: u8, dwords: [u32; 4]) -> Command {
        let [dword10, dword11, dword12, dword13] = dwords.map(Into::into);
        Command { dword10, dword11, dword12, dword13, ..Command::new(opcode, 4) }
    }

    #[test]
    fn zero_based_counts_become_true_ones() {
        let parse = |opcode, dwords| IoCommand::parse(&entry(opcode, dwords));
        let (namespace, first_block) = (4, 2 << 32 | 1);
        let extent = Extent { namespace, first_block, blocks: 65536, is_read_once: true };
        assert_eq!(parse(0x02, [1, 2, 0x4000_ffff, 0x16]), IoCommand::Read(extent));
        let dataset = Dataset { namespace, ranges: 256, deallocate: true, will_read: false };
        assert_eq!(parse(0x09, [0xff, 4, 0, 0]), IoCommand::DatasetManagement(dataset));
        let report = Report { namespace, bytes: 1 << 34, is_extended: true };
        assert_eq!(parse(0x0e, [u32::MAX, 1, 0, 0]), IoCommand::ReservationReport(report));
    }

    #[test]
    fn admin_flags_are_where_the_specification_has_them() {
        let parse = |opcode, dwords| AdminCommand::parse(&entry(opcode, dwords));
        let log = LogPage { namespace: 4, id: 0x70, retains_event: true, offset: 8, bytes: 1024 };
        assert_eq!(parse(0x02, [0x00ff_8070, 0, 8, 0]), AdminCommand::GetLogPage(log));
        let feature = Feature { namespace: 4, id: 0x0f, select: 3, save: true, value: 9 };
        assert_eq!(parse(0x09, [0x8000_030f, 9, 0, 0]), AdminCommand::SetFeatures(feature));
        let identify = Identify { namespace: 4, structure: 6, command_set: 2 };
        assert_eq!(parse(0x06, [6, 0x0200_0000, 0, 0]), AdminCommand::Identify(identify));
    }

    #[test]
    fn reserved_values_are_kept_apart() {
        let action = |opcode, dword10| Reservation::parse(&entry(opcode, [dword10; 4])).action;
        let replace = |it| ReservationAction::Register(RegisterAction::Replace, it);
        assert_eq!(action(0x0d, 0xc000_000a), replace(Persistence::Set(true)));
        assert_eq!(action(0x0d, 0x4000_0002), replace(Persistence::Reserved));
        assert_eq!(action(0x11, 0x0102), ReservationAction::Preempt { abort: true });
        assert_eq!(action(0x15, 2), ReservationAction::Reserved);
        for (size, bytes) in [(0, Some(4)), (1, Some(8)), (2, None)] {
            let expected = FabricsCommand::PropertyGet(Property { offset: 0x1c, bytes });
            assert_eq!(FabricsCommand::parse(&entry(0x7f, [size, 0x1c, 0, 0])), Some(expected));
        }
    }
}
