//! How large an array is, on its drives and in memory.

use remora_pages::PAGE_BYTES;
use serde::{Deserialize, Serialize};

use crate::layout::{Geometry, Layout};

/// Unless it is set, checksums are cached within 16 MiB, and 32 MiB more for each TiB.
pub(crate) const LEAST_CHECKSUM_BYTES: u64 = 16 << 20;
const EXTENTS_PER_CHECKSUM_PAGE: u64 = 32;

/// What follows from an array's drives and chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Dimensions {
    /// How many members it has when it is healthy.
    pub members: usize,
    /// What a stripe has on each member.
    pub chunk_bytes: u64,
    /// The unit in which volumes take space.
    pub extent_bytes: u64,
    /// What volumes can add up to.
    pub capacity_bytes: u64,
    /// How large a member or a spare must be.
    pub drive_bytes: u64,
    /// The most reactors that can serve it.
    pub max_reactors: usize,
    /// The memory that it needs for its map, its directories and some cached checksums. That comes
    /// on top of [`pages_needed`](crate::pages_needed).
    pub memory_bytes: u64,
}

impl Dimensions {
    pub(crate) fn of(geometry: Geometry) -> Self {
        Self {
            members: geometry.drives,
            chunk_bytes: geometry.chunk_pages as u64 * PAGE_BYTES,
            extent_bytes: geometry.extent_bytes(),
            capacity_bytes: geometry.extents * geometry.extent_bytes(),
            drive_bytes: Layout::new(geometry).drive_pages() * PAGE_BYTES,
            max_reactors: geometry.max_reactors(),
            memory_bytes: memory_bytes(geometry),
        }
    }
}

/// What the cache of checksums has beyond the least, if there is room.
pub(crate) fn extra_checksum_bytes(geometry: Geometry) -> u64 {
    geometry.extents / EXTENTS_PER_CHECKSUM_PAGE * PAGE_BYTES
}

fn memory_bytes(geometry: Geometry) -> u64 {
    let entry_bytes = size_of::<u32>() as u64;
    let map = geometry.stripes() * entry_bytes;
    let directories = Layout::new(geometry).table_pages() * entry_bytes;
    let slot_bitmap = u64::from(geometry.slots) / 8;
    map + directories + slot_bitmap + LEAST_CHECKSUM_BYTES
}
