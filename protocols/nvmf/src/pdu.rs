//! NVMe/TCP's framing, in both directions: headers, padding and digests.

use crc_fast::{CrcAlgorithm, Digest};
use remora_nvme_spec::tcp::{CommonHeader, DIGEST_BYTES, Initialize, fatal, flag, kind};
use remora_pages::crc32c;
use zerocopy::{FromBytes, IntoBytes};

const COMMON_BYTES: usize = size_of::<CommonHeader>();
/// The longest header that is ever sent, which is also the greatest alignment.
const MAX_HEADER_BYTES: usize = 128;

/// What the two ends agreed on when the connection began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Framing {
    /// Whether a digest follows each header.
    pub header_digest: bool,
    /// Whether a digest follows all data.
    pub data_digest: bool,
    /// The other end wants data aligned to this many dwords, less one. At most 31.
    pub alignment: u8,
}

impl Framing {
    /// What the other end's ICReq or ICResp asks for.
    pub fn asked_by(initialize: &Initialize) -> Result<Self, Fault> {
        if initialize.version != 0 {
            return Err(Fault::new(fatal::UNSUPPORTED_PARAMETER, 8, "an unknown format version"));
        }
        if initialize.alignment > 31 {
            return Err(Fault::field(10, "an impossible alignment"));
        }
        Ok(Self {
            header_digest: initialize.digests & flag::HEADER_DIGEST != 0,
            data_digest: initialize.digests & flag::DATA_DIGEST != 0,
            alignment: initialize.alignment,
        })
    }

    /// The digests, as the bits of ICReq, of ICResp and of the flags of a PDU that has data.
    pub fn digests(self) -> u8 {
        (u8::from(self.header_digest) * flag::HEADER_DIGEST)
            | (u8::from(self.data_digest) * flag::DATA_DIGEST)
    }

    /// Everything of a PDU that comes before its data. The caller adds `data_bytes` of data and,
    /// if there are any and `data_digest` is set, their [`DataDigest`].
    #[inline(always)]
    pub fn header(self, kind: u8, flags: u8, specific: &[u8], data_bytes: u32) -> HeaderBytes {
        let header_end = COMMON_BYTES + specific.len();
        let mut length = header_end + DIGEST_BYTES * usize::from(self.header_digest);
        let mut common = CommonHeader { kind, flags, ..CommonHeader::default() };
        common.header_bytes = narrow(header_end);
        if data_bytes == 0 {
            common.flags |= self.digests() & flag::HEADER_DIGEST;
            common.total_bytes = u32::from(narrow(length)).into();
        } else {
            if self.alignment != 0 {
                length = length.next_multiple_of(4 * (usize::from(self.alignment) + 1));
            }
            let trailer = DIGEST_BYTES * usize::from(self.data_digest);
            common.flags |= self.digests();
            common.data_offset = narrow(length);
            common.total_bytes = (u32::from(narrow(length + trailer)) + data_bytes).into();
        }

        let mut bytes = [0; MAX_HEADER_BYTES];
        bytes[..COMMON_BYTES].copy_from_slice(common.as_bytes());
        bytes[COMMON_BYTES..header_end].copy_from_slice(specific);
        if self.header_digest {
            let digest = digest_of(&bytes[..header_end]);
            bytes[header_end..header_end + DIGEST_BYTES].copy_from_slice(&digest);
        }
        HeaderBytes { bytes, length }
    }

    /// Appends a whole PDU to `output`.
    pub fn encode(self, kind: u8, flags: u8, specific: &[u8], data: &[u8], output: &mut Vec<u8>) {
        let data_bytes = u32::try_from(data.len()).expect("a PDU's length has 32 bits");
        output.extend_from_slice(self.header(kind, flags, specific, data_bytes).as_slice());
        output.extend_from_slice(data);
        if self.data_digest && !data.is_empty() {
            output.extend_from_slice(&digest_of(data));
        }
    }
}

fn narrow(length: usize) -> u8 {
    u8::try_from(length).expect("no header is that long")
}

fn digest_of(bytes: &[u8]) -> [u8; DIGEST_BYTES] {
    crc32c(bytes).to_le_bytes()
}

/// The result of [`Framing::header`].
pub struct HeaderBytes {
    bytes: [u8; MAX_HEADER_BYTES],
    length: usize,
}

impl HeaderBytes {
    /// The bytes to send.
    #[inline(always)]
    pub fn as_slice(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

/// The digest of data that comes in pieces.
#[derive(Clone, Copy, Debug, Default)]
pub struct DataDigest(u32);

impl DataDigest {
    /// Takes in the next piece.
    pub fn update(&mut self, piece: &[u8]) {
        let mut digest = Digest::new_with_init_state(CrcAlgorithm::Crc32Iscsi, (!self.0).into());
        digest.update(piece);
        self.0 = u32::try_from(digest.finalize()).expect("a CRC32C has 32 bits");
    }

    /// The bytes that follow the data.
    pub fn to_bytes(self) -> [u8; DIGEST_BYTES] {
        self.0.to_le_bytes()
    }
}

/// A breach of the transport's rules, after which a connection cannot go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the other end sent {what}")]
pub struct Fault {
    /// One of [`fatal`].
    pub status: u16,
    /// The offset in the header of the field at fault, where the status calls for one.
    pub information: u32,
    /// What was sent, in words.
    pub what: &'static str,
}

impl Fault {
    pub(crate) fn new(status: u16, information: u32, what: &'static str) -> Self {
        Self { status, information, what }
    }

    pub(crate) fn field(offset: u32, what: &'static str) -> Self {
        Self::new(fatal::INVALID_HEADER_FIELD, offset, what)
    }

    pub(crate) fn sequence(what: &'static str) -> Self {
        Self::new(fatal::SEQUENCE_ERROR, 0, what)
    }
}

/// The checked header of a PDU.
#[derive(Clone, Copy, Debug)]
pub struct Header<'a> {
    /// One of [`kind`].
    pub kind: u8,
    /// Any of [`flag`].
    pub flags: u8,
    /// The length of the data. Unless it is zero, [`Event::Data`] and [`Event::End`] follow.
    pub data_bytes: u32,
    specific: &'a [u8],
}

impl Header<'_> {
    /// The specific header.
    ///
    /// # Panics
    /// Unless `T` has the size that goes with the header's kind.
    #[inline]
    pub fn specific<T: FromBytes>(&self) -> T {
        T::read_from_bytes(self.specific).expect("the layout that goes with the kind")
    }
}

/// The next part of a stream of PDUs.
#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    /// A PDU begins.
    Header(Header<'a>),
    /// Some more of its data.
    Data(&'a [u8]),
    /// Its data is complete.
    End {
        /// False if the data digest did not match.
        intact: bool,
    },
}

/// Cuts a stream into PDUs, however it arrives, and keeps none of it.
#[derive(Debug, Default)]
pub struct Decoder {
    /// What to expect of the next PDU.
    pub framing: Framing,
    body: Option<Body>,
}

#[derive(Debug)]
struct Body {
    bytes_left: usize,
    digest: Option<DataDigest>,
}

impl Body {
    fn take(&mut self, data: &[u8]) {
        self.bytes_left -= data.len();
        self.digest.iter_mut().for_each(|digest| digest.update(data));
    }
}

impl Decoder {
    /// Takes the next event off the front of `input`. After `None`, fewer than 260 bytes are left
    /// there, and must be offered again with those that follow them.
    #[inline]
    pub fn next<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<Event<'a>>, Fault> {
        let Some(body) = &mut self.body else {
            return Ok(self.header(input)?.map(Event::Header));
        };
        if body.bytes_left > 0 {
            let data;
            (data, *input) = input.split_at(body.bytes_left.min(input.len()));
            body.take(data);
            return Ok((!data.is_empty()).then_some(Event::Data(data)));
        }
        let intact = match body.digest {
            None => true,
            Some(digest) => match input.split_off(..DIGEST_BYTES) {
                Some(sent) => sent == digest.to_bytes(),
                None => return Ok(None),
            },
        };
        self.body = None;
        Ok(Some(Event::End { intact }))
    }

    /// Whether the stream stands between a header and the end of its data.
    pub fn is_in_data(&self) -> bool {
        self.body.is_some()
    }

    /// How much of the current PDU's data is still to come.
    pub fn data_left(&self) -> usize {
        self.body.as_ref().map_or(0, |body| body.bytes_left)
    }

    /// Accounts for some of that data, which the caller took from the stream by itself.
    pub fn pass_over(&mut self, data: &[u8]) {
        self.body.as_mut().expect("data was left").take(data);
    }

    #[inline]
    fn header<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<Header<'a>>, Fault> {
        let Ok((common, _)) = CommonHeader::read_from_prefix(input) else { return Ok(None) };
        let layout = Layout::of(&common, self.framing)?;
        let Some(bytes) = input.split_off(..layout.data_start) else { return Ok(None) };
        let (header, rest) = bytes.split_at(common.header_bytes.into());
        if layout.framing.header_digest && rest[..DIGEST_BYTES] != digest_of(header) {
            let sent = u32::from_le_bytes(*rest.first_chunk().expect("the layout allows for it"));
            return Err(Fault::new(fatal::HEADER_DIGEST_ERROR, sent, "a wrong header digest"));
        }
        if layout.data_bytes > 0 {
            let digest = layout.framing.data_digest.then(DataDigest::default);
            self.body = Some(Body { bytes_left: layout.data_bytes as usize, digest });
        }
        let CommonHeader { kind, flags, .. } = common;
        let specific = &header[COMMON_BYTES..];
        Ok(Some(Header { kind, flags, data_bytes: layout.data_bytes, specific }))
    }
}

/// Where the parts of a PDU lie.
struct Layout {
    framing: Framing,
    data_start: usize,
    data_bytes: u32,
}

impl Layout {
    #[inline]
    fn of(common: &CommonHeader, agreed: Framing) -> Result<Self, Fault> {
        let plain = Framing::default();
        let (header_bytes, may_have_data, framing) = match common.kind {
            kind::COMMAND => (72, true, agreed),
            kind::HOST_DATA | kind::CONTROLLER_DATA => (24, true, agreed),
            kind::RESPONSE | kind::READY_TO_TRANSFER => (24, false, agreed),
            kind::INITIALIZE_REQUEST | kind::INITIALIZE_RESPONSE => (128, false, plain),
            kind::HOST_TERMINATE | kind::CONTROLLER_TERMINATE => (24, true, plain),
            _ => return Err(Fault::field(0, "a PDU of an unknown type")),
        };
        if common.header_bytes != header_bytes {
            return Err(Fault::field(2, "a header of the wrong length"));
        }
        let header_end = header_bytes + narrow(DIGEST_BYTES) * u8::from(framing.header_digest);
        let total_bytes = common.total_bytes.get();
        if total_bytes == u32::from(header_end) {
            return Ok(Self { framing, data_start: header_end.into(), data_bytes: 0 });
        }

        // Terminations have no offset, and some hosts give none when they add no padding.
        let data_start = if common.data_offset == 0 { header_end } else { common.data_offset };
        if data_start < header_end {
            return Err(Fault::field(3, "data that starts inside its header"));
        }
        let trailer = narrow(DIGEST_BYTES) * u8::from(framing.data_digest);
        match total_bytes.checked_sub(u32::from(data_start) + u32::from(trailer)) {
            Some(data_bytes @ 1..) if may_have_data => {
                Ok(Self { framing, data_start: data_start.into(), data_bytes })
            }
            _ => Err(Fault::field(4, "a PDU of an impossible length")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BOTH: Framing = Framing { header_digest: true, data_digest: true, alignment: 0 };

    /// The data of the PDUs in `stream`, and whether each was intact, when it comes in pieces.
    fn decode(stream: &[u8], piece: usize) -> Result<(Vec<u8>, Vec<bool>), Fault> {
        let mut decoder = Decoder { framing: BOTH, ..Decoder::default() };
        let (mut pending, mut data, mut ends) = (Vec::new(), Vec::new(), Vec::new());
        for piece in stream.chunks(piece) {
            pending.extend(piece);
            let mut input = &pending[..];
            while let Some(event) = decoder.next(&mut input)? {
                match event {
                    Event::Header(_) => {}
                    Event::Data(more) => data.extend(more),
                    Event::End { intact } => ends.push(intact),
                }
            }
            pending = input.to_vec();
        }
        Ok((data, ends))
    }

    #[test]
    fn a_digest_in_pieces_is_the_one_in_rfc_3720() {
        let mut digest = DataDigest::default();
        digest.update(&[0; 5]);
        digest.update(&[0; 27]);
        assert_eq!(digest.to_bytes(), [0xaa, 0x36, 0x91, 0x8a]);
    }

    #[test]
    fn data_is_padded_to_the_alignment_asked_for() {
        let header = Framing { alignment: 15, ..BOTH }.header(7, flag::LAST, &[0; 16], 512);
        assert_eq!(header.as_slice()[..8], [7, 7, 24, 64, 0x44, 2, 0, 0]);
        assert_eq!(header.as_slice().len(), 64);
    }

    #[test]
    fn a_stream_reads_the_same_however_it_is_cut() {
        let mut stream = Vec::new();
        BOTH.encode(kind::COMMAND, 0, &[1; 64], b"first", &mut stream);
        BOTH.encode(kind::COMMAND, 0, &[2; 64], b"", &mut stream);
        Framing { alignment: 31, ..BOTH }.encode(kind::HOST_DATA, 0, &[3; 16], b"!", &mut stream);
        *stream.last_mut().unwrap() ^= 1;
        for piece in 1..=stream.len() {
            assert_eq!(decode(&stream, piece), Ok((b"first!".to_vec(), vec![true, false])));
        }
        stream[20] ^= 1;
        assert_eq!(decode(&stream, 9).unwrap_err().status, fatal::HEADER_DIGEST_ERROR);
    }
}
