//! Bytes on their way into a target, and out of it.

/// Cuts `input` into records of `N` bytes, a length byte, and that much data.
pub fn records<const N: usize>(mut input: &[u8]) -> impl Iterator<Item = ([u8; N], &[u8])> {
    std::iter::from_fn(move || {
        let head = input.split_off(..N)?.try_into().ok()?;
        let length = usize::from(*input.split_off_first()?);
        Some((head, input.split_off(..length.min(input.len()))?))
    })
}

/// Takes all that waits to be sent.
pub fn drain(outbox: &mut remora_net::Outbox) -> Vec<u8> {
    let bytes = outbox.slices().collect::<Vec<_>>().concat();
    outbox.advance(bytes.len());
    bytes
}
