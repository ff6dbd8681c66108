//! What iSCSI puts on the wire (RFC 7143, section 11), for the target and for hosts.

pub(crate) mod text;

use remora_pages::{Crc32c, crc32c};

/// The size of the basic header segment, which starts every PDU.
pub const HEADER_BYTES: usize = 48;
/// The size of a digest.
pub const DIGEST_BYTES: usize = 4;
/// The tag that names no task and no transfer.
pub const NO_TAG: u32 = u32::MAX;

/// The kinds of PDU.
#[allow(missing_docs, reason = "the names are the RFC's")]
pub mod opcode {
    pub const NOP_OUT: u8 = 0x00;
    pub const SCSI_COMMAND: u8 = 0x01;
    pub const TASK_MANAGEMENT: u8 = 0x02;
    pub const LOGIN: u8 = 0x03;
    pub const TEXT: u8 = 0x04;
    pub const DATA_OUT: u8 = 0x05;
    pub const LOGOUT: u8 = 0x06;
    pub const SNACK: u8 = 0x10;
    pub const NOP_IN: u8 = 0x20;
    pub const SCSI_RESPONSE: u8 = 0x21;
    pub const TASK_MANAGEMENT_RESPONSE: u8 = 0x22;
    pub const LOGIN_RESPONSE: u8 = 0x23;
    pub const TEXT_RESPONSE: u8 = 0x24;
    pub const DATA_IN: u8 = 0x25;
    pub const LOGOUT_RESPONSE: u8 = 0x26;
    pub const R2T: u8 = 0x31;
    pub const REJECT: u8 = 0x3f;
}

/// The bits of a header's second byte.
pub mod flag {
    /// The last PDU of a sequence. In a login, "transit".
    pub const FINAL: u8 = 0x80;
    /// Login and text: the text goes on in the next PDU.
    pub const CONTINUE: u8 = 0x40;
    /// Command: the host expects data.
    pub const READ: u8 = 0x40;
    /// Command: the host has data.
    pub const WRITE: u8 = 0x20;
    /// Command: the task attribute that lets it run in any order.
    pub const SIMPLE: u8 = 0x01;
    /// Response and Data-In: the command had more data than the host expected.
    pub const OVERFLOW: u8 = 0x04;
    /// Response and Data-In: the command had less.
    pub const UNDERFLOW: u8 = 0x02;
    /// Data-In: the command's status is here, and no response follows.
    pub const STATUS: u8 = 0x01;
}

/// A 32-bit field of a header. What lies at an offset depends on the opcode.
#[derive(Clone, Copy, Debug)]
pub struct Field(usize);

#[allow(missing_docs, reason = "the names are the RFC's")]
impl Field {
    pub const TASK_TAG: Self = Self(16);
    pub const TRANSFER_TAG: Self = Self(20);
    pub const EXPECTED_LENGTH: Self = Self(20);
    pub const REFERENCED_TAG: Self = Self(20);
    pub const CMD_SN: Self = Self(24);
    pub const STAT_SN: Self = Self(24);
    pub const EXP_STAT_SN: Self = Self(28);
    pub const EXP_CMD_SN: Self = Self(28);
    pub const MAX_CMD_SN: Self = Self(32);
    pub const REF_CMD_SN: Self = Self(32);
    /// Also R2TSN and ExpDataSN.
    pub const DATA_SN: Self = Self(36);
    pub const BUFFER_OFFSET: Self = Self(40);
    pub const RESIDUAL: Self = Self(44);
    pub const DESIRED_LENGTH: Self = Self(44);
}

/// A basic header segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header(pub [u8; HEADER_BYTES]);

impl Header {
    const IMMEDIATE: u8 = 0x40;

    /// A header with every other field zero.
    pub fn new(opcode: u8, flags: u8, task_tag: u32) -> Self {
        Self([0; HEADER_BYTES]).with_bytes(0, &[opcode, flags]).with(Field::TASK_TAG, task_tag)
    }

    /// One of [`opcode`].
    pub fn opcode(&self) -> u8 {
        self.0[0] & 0x3f
    }

    /// Whether the request takes no place in the order of commands.
    pub fn is_immediate(&self) -> bool {
        self.0[0] & Self::IMMEDIATE != 0
    }

    /// The second byte.
    pub fn flags(&self) -> u8 {
        self.0[1]
    }

    /// Whether this [`flag`] is set.
    pub fn has(&self, flag: u8) -> bool {
        self.flags() & flag != 0
    }

    /// The response code of a response, or the reason of a reject.
    pub fn response(&self) -> u8 {
        self.0[2]
    }

    /// The SCSI status of a response or a last Data-In.
    pub fn status(&self) -> u8 {
        self.0[3]
    }

    /// The class and detail of a login response's status.
    pub fn login_status(&self) -> u16 {
        u16::from_be_bytes(self.bytes(36))
    }

    /// The length of the data segment, without padding.
    pub fn data_length(&self) -> usize {
        u32::from_be_bytes(self.bytes(4)) as usize & 0xff_ffff
    }

    /// The logical unit number.
    pub fn lun(&self) -> [u8; 8] {
        self.bytes(8)
    }

    /// The initiator's name for the task.
    pub fn task_tag(&self) -> u32 {
        self.get(Field::TASK_TAG)
    }

    /// A command's descriptor block.
    pub fn cdb(&self) -> [u8; 16] {
        self.bytes(32)
    }

    /// How much data a command says will move in `direction`: [`flag::READ`] or [`flag::WRITE`].
    pub fn expected_length(&self, direction: u8) -> u32 {
        if self.has(direction) { self.get(Field::EXPECTED_LENGTH) } else { 0 }
    }

    /// Reads a field.
    pub fn get(&self, field: Field) -> u32 {
        u32::from_be_bytes(self.bytes(field.0))
    }

    /// The `N` bytes at `offset`.
    pub fn bytes<const N: usize>(&self, offset: usize) -> [u8; N] {
        *self.0[offset..].first_chunk().expect("the field lies in the header")
    }

    /// Sets a field.
    pub fn with(self, field: Field, value: u32) -> Self {
        self.with_bytes(field.0, &value.to_be_bytes())
    }

    /// Sets the bytes at `offset`.
    pub fn with_bytes(mut self, offset: usize, bytes: &[u8]) -> Self {
        self.0[offset..][..bytes.len()].copy_from_slice(bytes);
        self
    }

    /// Sets the logical unit number.
    pub fn with_lun(self, lun: [u8; 8]) -> Self {
        self.with_bytes(8, &lun)
    }

    /// Sets the length of the data segment, which is under 16 MiB.
    pub fn with_data_length(self, length: usize) -> Self {
        self.with_bytes(5, &(length as u64).to_be_bytes()[5..])
    }

    /// Marks a request as immediate.
    pub fn immediate(mut self) -> Self {
        self.0[0] |= Self::IMMEDIATE;
        self
    }
}

/// Which digests a connection's PDUs carry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digests {
    /// Whether a CRC32C follows each header.
    pub header: bool,
    /// Whether a CRC32C follows each data segment.
    pub data: bool,
}

/// A whole PDU, borrowed from the bytes received.
#[derive(Clone, Copy, Debug)]
pub struct Pdu<'a> {
    /// Its header. Additional header segments are skipped.
    pub header: Header,
    /// Its data, without padding.
    pub data: &'a [u8],
    /// Whether the data failed its digest.
    pub is_damaged: bool,
    /// How many bytes it took on the wire.
    pub wire_bytes: usize,
}

/// Why the bytes that follow cannot be read as PDUs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FramingError {
    /// Nothing in the header can be trusted, its length included.
    #[error("a header failed its digest")]
    HeaderDigest,
    /// The data segment is longer than the receiver declared it would take.
    #[error("a PDU has {} bytes of data, which is more than was agreed", .0.data_length())]
    TooLong(Header),
}

impl Digests {
    /// The PDU at the start of `bytes`, or `None` if some of it has yet to come.
    pub fn parse(self, bytes: &[u8], max_data: usize) -> Result<Option<Pdu<'_>>, FramingError> {
        let Some(header) = bytes.first_chunk().copied().map(Header) else { return Ok(None) };
        let headers = HEADER_BYTES + 4 * usize::from(header.0[4]);
        let data_start = headers + if self.header { DIGEST_BYTES } else { 0 };
        let Some(head) = bytes.get(..data_start) else { return Ok(None) };
        if self.header && !ends_in_digest(head) {
            return Err(FramingError::HeaderDigest);
        }
        let length = header.data_length();
        if length > max_data {
            return Err(FramingError::TooLong(header));
        }
        let digested = self.data && length > 0;
        let wire_bytes =
            data_start + length + padding(length).len() + if digested { DIGEST_BYTES } else { 0 };
        Ok(bytes.get(data_start..wire_bytes).map(|segment| Pdu {
            header,
            data: &segment[..length],
            is_damaged: digested && !ends_in_digest(segment),
            wire_bytes,
        }))
    }

    /// Hands a PDU to `put`, piece by piece. The header's data length is filled in.
    pub fn encode(self, header: Header, data: &[u8], mut put: impl FnMut(&[u8])) {
        self.encode_header(header.with_data_length(data.len()), &mut put);
        if !data.is_empty() {
            put(data);
            self.encode_trailer(std::iter::once(data), data.len(), put);
        }
    }

    /// What goes before the data.
    pub(crate) fn encode_header(self, header: Header, mut put: impl FnMut(&[u8])) {
        put(&header.0);
        if self.header {
            put(&crc32c(&header.0).to_le_bytes());
        }
    }

    /// What goes after `data`, whose pieces add up to `length` bytes.
    pub(crate) fn encode_trailer<'a>(
        self,
        data: impl Iterator<Item = &'a [u8]>,
        length: usize,
        mut put: impl FnMut(&[u8]),
    ) {
        let padding = padding(length);
        if !padding.is_empty() {
            put(padding);
        }
        if self.data {
            put(&digest(data.chain([padding])));
        }
    }
}

fn padding(length: usize) -> &'static [u8] {
    &[0; 3][..length.wrapping_neg() % 4]
}

fn digest<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> [u8; DIGEST_BYTES] {
    let mut crc = Crc32c::default();
    pieces.into_iter().for_each(|piece| crc.update(piece));
    crc.value().to_le_bytes()
}

fn ends_in_digest(bytes: &[u8]) -> bool {
    bytes.split_last_chunk().is_some_and(|(covered, sent)| crc32c(covered).to_le_bytes() == *sent)
}

/// Whether sequence number `first` comes before `second` (RFC 1982).
pub(crate) fn precedes(first: u32, second: u32) -> bool {
    first.wrapping_sub(second).cast_signed() < 0
}

#[cfg(test)]
mod tests {
    use super::*;

    const BOTH: Digests = Digests { header: true, data: true };

    #[test]
    fn digests_are_those_of_the_rfc() {
        assert_eq!(digest([&[0; 32][..]]), [0xaa, 0x36, 0x91, 0x8a]);
        assert_eq!(digest([&[0xff; 12][..], &[0xff; 20]]), [0x43, 0xab, 0xa8, 0x62]);
    }

    #[test]
    fn a_pdu_is_parsed_only_when_whole_and_damage_shows() {
        let mut bytes = Vec::new();
        BOTH.encode(Header::new(opcode::NOP_OUT, 0, 7), b"hello", |piece| bytes.extend(piece));
        assert_eq!(bytes.len(), 48 + 4 + 8 + 4);
        assert!((0..bytes.len()).all(|cut| BOTH.parse(&bytes[..cut], 5).unwrap().is_none()));
        let pdu = BOTH.parse(&bytes, 5).unwrap().unwrap();
        assert_eq!((pdu.header.task_tag(), pdu.data, pdu.is_damaged), (7, &b"hello"[..], false));
        assert!(matches!(BOTH.parse(&bytes, 4), Err(FramingError::TooLong(_))));

        bytes[53] ^= 1;
        assert!(BOTH.parse(&bytes, 5).unwrap().unwrap().is_damaged);
        bytes[9] ^= 1;
        assert_eq!(BOTH.parse(&bytes, 5).unwrap_err(), FramingError::HeaderDigest);
    }
}
