//! How big a page is.

/// The bytes in a page, for indexing.
pub const PAGE_SIZE: usize = 4096;
/// The bytes in a page, for addressing.
pub const PAGE_BYTES: u64 = PAGE_SIZE as u64;
