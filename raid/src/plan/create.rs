//! The layout of a new array.

use remora_pages::PAGE_BYTES;

use super::additions::Additions;
use super::free::Sizes;
use super::overheads;
use crate::error::ArrayError;
use crate::layout::{Geometry, Layout};

/// The smallest drive.
pub(crate) const MIN_DRIVE_PAGES: u64 = (32 << 20) / PAGE_BYTES;

/// The layout that makes the most of these drives.
pub(crate) fn create(geometry: Geometry, sizes: &Sizes) -> Result<Layout, ArrayError> {
    let (width, copies) = (geometry.width as u64, geometry.parity as u64 + 1);
    let groups = overheads::spread(sizes, geometry.width);
    let journal_pages = overheads::journal_pages(sizes, geometry.width);
    let run_pages = geometry.run_pages;
    let pages_per_copy = journal_pages / (groups as u64 * width * copies) / run_pages * run_pages;
    let journal_pages = pages_per_copy.max(run_pages) * width / 2;
    create_around(geometry, overheads::catalogue_pages(sizes), journal_pages, sizes)
        .ok_or_else(|| ArrayError::invalid("the drives are too small for a chunk of that size"))
}

/// Likewise, with a catalogue and groups of the journal that have these sizes.
pub(crate) fn create_around(
    geometry: Geometry,
    catalogue_pages: u64,
    journal_pages: u64,
    sizes: &Sizes,
) -> Option<Layout> {
    let empty = Layout {
        geometry,
        catalogue_pages,
        journal_pages,
        tables: Vec::new(),
        capacity_extents: 0,
        groups: Vec::new(),
    };
    let mut additions = Additions::to(empty, sizes);
    additions.extend_journal(overheads::spread(sizes, geometry.width))?;
    additions.finish(0).filter(Layout::is_valid)
}

/// The layout of three of the smallest drives.
#[cfg(test)]
pub(crate) fn smallest(chunk_bytes: u64) -> Layout {
    let sizes = (0..3).map(|role| (crate::units::Role(role), MIN_DRIVE_PAGES)).collect();
    create(Geometry::new(3, 1, chunk_bytes).unwrap(), &sizes).unwrap()
}
