//! How much of an array goes to its journal, its catalogue and its reserve.

use super::free::Sizes;
use crate::format::MAX_CATALOGUE_PAGES;
use crate::layout::Layout;

const GIB_PAGES: u64 = 1 << 18;

/// Journal and catalogue get an eighth of small drives, until they have this much in all.
const USUAL_PAGES: u64 = GIB_PAGES;

/// Large drives come with many reactors, so they give one part in 512, up to this much in all.
const MOST_PAGES: u64 = 64 * GIB_PAGES;

/// What each drive gives to catalogue and journal together, on average.
fn pages_per_drive(sizes: &Sizes) -> u64 {
    let (drives, smallest) = (sizes.len() as u64, smallest(sizes));
    (smallest / 8).min(USUAL_PAGES / drives).max((smallest / 512).min(MOST_PAGES / drives))
}

fn smallest(sizes: &Sizes) -> u64 {
    sizes.values().copied().min().expect("an array has drives")
}

pub(super) fn catalogue_pages(sizes: &Sizes) -> u64 {
    (pages_per_drive(sizes) / 4).min(MAX_CATALOGUE_PAGES)
}

/// What the journal's pieces should add up to. It leaves room for data even if the array is later
/// brought down to one stripe's width.
pub(super) fn journal_pages(sizes: &Sizes, width: usize) -> u64 {
    let each = pages_per_drive(sizes) - catalogue_pages(sizes);
    (each * sizes.len() as u64).min(smallest(sizes) / 8 * width as u64)
}

/// Over how many groups a mirrored area is spread, so that it loads every drive.
pub(super) fn spread(sizes: &Sizes, width: usize) -> usize {
    sizes.len().div_ceil(width)
}

/// The capacity that the layout's slots give, with the usual reserve or else `least_reserve`.
pub(crate) fn capacity_extents(layout: &Layout, least_reserve: u64) -> u64 {
    let slots = layout.open_slot_count();
    let reserve = (slots / 128).max((slots / 16).clamp(16, 1024)).max(least_reserve);
    (slots.saturating_sub(reserve) / layout.geometry.extent_stripes as u64).min(layout.extents())
}
