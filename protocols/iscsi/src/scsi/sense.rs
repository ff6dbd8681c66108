//! How a command fails: status codes (SAM-5) and sense data (SPC-4, "Sense data").

use remora_block::BlockError;
use remora_reservations::{Notice, ReservationError};

pub(crate) const GOOD: u8 = 0x00;

/// Every way for a command to end but GOOD.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    Check(Sense),
    Busy,
    ReservationConflict,
    TaskSetFull,
    TaskAborted,
}

impl Failure {
    pub fn status(self) -> u8 {
        match self {
            Self::Check(_) => 0x02,
            Self::Busy => 0x08,
            Self::ReservationConflict => 0x18,
            Self::TaskSetFull => 0x28,
            Self::TaskAborted => 0x40,
        }
    }
}

/// What went wrong, in a CHECK CONDITION.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sense {
    key: u8,
    /// The additional sense code and its qualifier.
    code: u16,
    detail: Detail,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Detail {
    None,
    Information(u32),
    CdbByte(u8),
}

const MEDIUM_ERROR: u8 = 0x3;
const HARDWARE_ERROR: u8 = 0x4;
const ILLEGAL_REQUEST: u8 = 0x5;
const UNIT_ATTENTION: u8 = 0x6;
const DATA_PROTECT: u8 = 0x7;
const COPY_ABORTED: u8 = 0xa;
const ABORTED_COMMAND: u8 = 0xb;
const MISCOMPARE: u8 = 0xe;

impl Sense {
    pub const NONE: Self = Self::new(0, 0);
    pub const UNRECOVERED_READ_ERROR: Self = Self::new(MEDIUM_ERROR, 0x1100);
    pub const INTERNAL_TARGET_FAILURE: Self = Self::new(HARDWARE_ERROR, 0x4400);
    pub const INVALID_FIELD_IN_COMMAND_UNIT: Self = Self::new(ILLEGAL_REQUEST, 0x0e03);
    pub const PARAMETER_LIST_LENGTH_ERROR: Self = Self::new(ILLEGAL_REQUEST, 0x1a00);
    pub const INVALID_OPERATION_CODE: Self = Self::new(ILLEGAL_REQUEST, 0x2000);
    pub const LBA_OUT_OF_RANGE: Self = Self::new(ILLEGAL_REQUEST, 0x2100);
    pub const LOGICAL_UNIT_NOT_SUPPORTED: Self = Self::new(ILLEGAL_REQUEST, 0x2500);
    pub const INVALID_FIELD_IN_PARAMETER_LIST: Self = Self::new(ILLEGAL_REQUEST, 0x2600);
    pub const INVALID_RELEASE: Self = Self::new(ILLEGAL_REQUEST, 0x2604);
    pub const TOO_MANY_TARGET_DESCRIPTORS: Self = Self::new(ILLEGAL_REQUEST, 0x2606);
    pub const UNSUPPORTED_TARGET_DESCRIPTOR: Self = Self::new(ILLEGAL_REQUEST, 0x2607);
    pub const TOO_MANY_SEGMENT_DESCRIPTORS: Self = Self::new(ILLEGAL_REQUEST, 0x2608);
    pub const UNSUPPORTED_SEGMENT_DESCRIPTOR: Self = Self::new(ILLEGAL_REQUEST, 0x2609);
    pub const SAVING_NOT_SUPPORTED: Self = Self::new(ILLEGAL_REQUEST, 0x3900);
    pub const INSUFFICIENT_REGISTRATION_RESOURCES: Self = Self::new(ILLEGAL_REQUEST, 0x5504);
    pub const POWER_ON_OR_RESET: Self = Self::new(UNIT_ATTENTION, 0x2900);
    pub const DEVICE_RESET: Self = Self::new(UNIT_ATTENTION, 0x2903);
    pub const CAPACITY_CHANGED: Self = Self::new(UNIT_ATTENTION, 0x2a09);
    pub const WRITE_PROTECTED: Self = Self::new(DATA_PROTECT, 0x2700);
    pub const SPACE_ALLOCATION_FAILED: Self = Self::new(DATA_PROTECT, 0x2707);
    pub const COPY_FAILED: Self = Self::new(COPY_ABORTED, 0x0000);
    pub const COPY_TARGET_NOT_REACHABLE: Self = Self::new(COPY_ABORTED, 0x0d02);
    pub const UNEXPECTED_UNSOLICITED_DATA: Self = Self::new(ABORTED_COMMAND, 0x0c0c);
    pub const INCORRECT_AMOUNT_OF_DATA: Self = Self::new(ABORTED_COMMAND, 0x0c0d);
    pub const PROTOCOL_SERVICE_CRC_ERROR: Self = Self::new(ABORTED_COMMAND, 0x4705);

    const fn new(key: u8, code: u16) -> Self {
        Self { key, code, detail: Detail::None }
    }

    /// INVALID FIELD IN CDB, pointing at `byte`.
    pub const fn invalid_field(byte: u8) -> Self {
        Self { key: ILLEGAL_REQUEST, code: 0x2400, detail: Detail::CdbByte(byte) }
    }

    /// MISCOMPARE DURING VERIFY OPERATION, first at `offset` in the host's data.
    pub const fn miscompare(offset: u32) -> Self {
        Self { key: MISCOMPARE, code: 0x1d00, detail: Detail::Information(offset) }
    }

    /// The sense data, in descriptor format or else fixed.
    pub fn encode(self, descriptors: bool) -> Vec<u8> {
        let [code, qualifier] = self.code.to_be_bytes();
        let field_pointer = |byte| [0xc0, 0, byte];
        let mut data;
        if descriptors {
            data = vec![0x72, self.key, code, qualifier, 0, 0, 0, 0];
            match self.detail {
                Detail::None => {}
                Detail::Information(value) => {
                    data.extend([0x00, 10, 0x80, 0]);
                    data.extend(u64::from(value).to_be_bytes());
                }
                Detail::CdbByte(byte) => {
                    data.extend([&[0x02, 6, 0, 0][..], &field_pointer(byte), &[0]].concat());
                }
            }
        } else {
            data = vec![0x70, 0, self.key, 0, 0, 0, 0, 0, 0, 0, 0, 0, code, qualifier, 0, 0, 0, 0];
            match self.detail {
                Detail::None => {}
                Detail::Information(value) => {
                    data[0] |= 0x80;
                    data[3..7].copy_from_slice(&value.to_be_bytes());
                }
                Detail::CdbByte(byte) => data[15..].copy_from_slice(&field_pointer(byte)),
            }
        }
        super::encoding::with_length::<1>(data, 7)
    }
}

impl From<Notice> for Sense {
    fn from(notice: Notice) -> Self {
        let code = match notice {
            Notice::ReservationPreempted => 0x2a03,
            Notice::ReservationReleased => 0x2a04,
            Notice::RegistrationPreempted => 0x2a05,
        };
        Self::new(UNIT_ATTENTION, code)
    }
}

impl From<Sense> for Failure {
    fn from(sense: Sense) -> Self {
        Self::Check(sense)
    }
}

impl From<BlockError> for Failure {
    fn from(error: BlockError) -> Self {
        Self::Check(match error {
            BlockError::OutOfRange => Sense::LBA_OUT_OF_RANGE,
            BlockError::Medium => Sense::UNRECOVERED_READ_ERROR,
            // The session is about to end, and the volume may yet return. QEMU retries BUSY, but
            // would pass NOT READY on as an error.
            BlockError::Unavailable | BlockError::NoSuchVolume => return Self::Busy,
            BlockError::NoSpace => Sense::SPACE_ALLOCATION_FAILED,
        })
    }
}

impl From<ReservationError> for Failure {
    fn from(error: ReservationError) -> Self {
        match error {
            ReservationError::Conflict => Self::ReservationConflict,
            ReservationError::WrongKind => Sense::INVALID_RELEASE.into(),
            ReservationError::NoKind => Sense::invalid_field(2).into(),
            ReservationError::ZeroKey => Sense::INVALID_FIELD_IN_PARAMETER_LIST.into(),
            ReservationError::Full => Sense::INSUFFICIENT_REGISTRATION_RESOURCES.into(),
            ReservationError::Unreadable => Sense::INTERNAL_TARGET_FAILURE.into(),
            ReservationError::Storage(error) => error.into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_miscompare_carries_its_offset_in_both_formats() {
        let sense = Sense::miscompare(0x1ff);
        let fixed = [0xf0, 0, 0xe, 0, 0, 1, 0xff, 10, 0, 0, 0, 0, 0x1d, 0, 0, 0, 0, 0];
        assert_eq!(sense.encode(false), fixed);
        let described =
            [0x72, 0xe, 0x1d, 0, 0, 0, 0, 12, 0, 10, 0x80, 0, 0, 0, 0, 0, 0, 0, 1, 0xff];
        assert_eq!(sense.encode(true), described);
    }
}
