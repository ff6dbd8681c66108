//! SCSI's numbers and length fields.

/// The big-endian number in up to eight bytes.
pub(super) fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// `value` in `N` big-endian bytes, or all ones if it does not fit.
pub(super) fn field<const N: usize>(value: u64) -> [u8; N] {
    let bytes = value.min(u64::MAX >> (64 - 8 * N)).to_be_bytes();
    *bytes.last_chunk().expect("at most eight bytes")
}

/// Fills in the `N`-byte field at `offset` that counts the bytes after it.
pub(super) fn with_length<const N: usize>(mut data: Vec<u8>, offset: usize) -> Vec<u8> {
    let length = field::<N>((data.len() - offset - N) as u64);
    data[offset..offset + N].copy_from_slice(&length);
    data
}
