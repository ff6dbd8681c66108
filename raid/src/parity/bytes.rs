//! What the kernels work on.

/// The bytes of one page.
pub(super) type Bytes = [u8; remora_pages::PAGE_SIZE];
