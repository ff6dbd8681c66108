//! How large an array is, on its drives and in memory.

use remora_pages::PAGE_BYTES;
use serde::{Deserialize, Serialize};

use crate::label::{Label, format1};
use crate::layout::Layout;

/// Unless it is set, checksums are cached within 16 MiB, and 32 MiB more for each TiB.
pub(crate) const LEAST_CHECKSUM_BYTES: u64 = 16 << 20;
const EXTENTS_PER_CHECKSUM_PAGE: u64 = 32;

/// What follows from an array's drives and chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Dimensions {
    /// How many members it has when it is healthy.
    pub members: usize,
    /// How many chunks a stripe has, parity included.
    pub width: usize,
    /// How many members it can lose.
    pub parity: usize,
    /// What a stripe has on each member.
    pub chunk_bytes: u64,
    /// The unit in which volumes take space.
    pub extent_bytes: u64,
    /// What volumes can add up to.
    pub capacity_bytes: u64,
    /// How large a spare must be to stand in for any member. That is what the fullest one holds.
    pub drive_bytes: u64,
    /// The most reactors that can serve it.
    pub max_reactors: usize,
    /// How large a spare must be to stand in for at least one.
    pub least_drive_bytes: u64,
    /// The memory that it needs while it is empty. That comes on top of
    /// [`pages_needed`](crate::pages_needed).
    pub memory_bytes: u64,
    /// What its map and directories add to that once all of it has been written.
    pub full_map_bytes: u64,
}

impl Dimensions {
    pub(crate) fn of(layout: &Layout) -> Self {
        let (geometry, roles) = (&layout.geometry, layout.roles());
        let drive_bytes = || roles.iter().map(|&role| layout.drive_pages(role) * PAGE_BYTES);
        let resident_pages = |table| {
            let shape = layout.table_shape(table);
            shape.pages() - shape.first_map_page
        };
        let resident_pages: u64 = (0..layout.tables.len()).map(resident_pages).sum();
        Self {
            members: roles.len(),
            width: geometry.width,
            parity: geometry.parity,
            chunk_bytes: geometry.chunk_bytes(),
            extent_bytes: geometry.extent_bytes(),
            capacity_bytes: layout.capacity_bytes(),
            drive_bytes: drive_bytes().max().expect("there are roles"),
            least_drive_bytes: drive_bytes().min().expect("there are roles"),
            max_reactors: layout.max_reactors(),
            memory_bytes: LEAST_CHECKSUM_BYTES,
            full_map_bytes: resident_pages * PAGE_BYTES + layout.open_slot_count() / 8,
        }
    }

    /// Those that the label's array has when it is served.
    pub(crate) fn served(label: &Label) -> Self {
        match label.is_format_1 {
            true => Self::of(&format1::migrated_layout(&label.layout)),
            false => Self::of(&label.layout),
        }
    }
}

/// What the cache of checksums has beyond the least, if there is room.
pub(crate) fn extra_checksum_bytes(layout: &Layout) -> u64 {
    layout.capacity_extents / EXTENTS_PER_CHECKSUM_PAGE * PAGE_BYTES
}
