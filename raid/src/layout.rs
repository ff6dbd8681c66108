//! Where everything lies on the drives. `docs/format.md` draws it.

use std::ops::Range;

use remora_block::{Allocation, ByteRange};
use remora_pages::PAGE_BYTES;
use serde::{Deserialize, Serialize};

use crate::error::ArrayError;
use crate::format::{ENTRIES_PER_PAGE, LABEL_AREA_PAGES, TablePage};
use crate::units::{Address, Extent, Role, Slot, Stripe, index, split};

/// The most members. Beyond it a second failure during a rebuild is too likely for one parity.
pub(crate) const MAX_DRIVES: usize = 32;
/// The most data pages in a stripe: their checksums must fit in one journal header.
pub(crate) const MAX_STRIPE_PAGES: usize = 512;
/// The smallest drive, in bytes.
const MIN_DRIVE_BYTES: u64 = 32 << 20;
/// The most that each half of the journal holds. Recovery reads all of it.
const MAX_JOURNAL_PAGES: u64 = (256 << 20) / PAGE_BYTES;
/// The fewest pages that a reactor's part of the journal can work with.
const MIN_LANE_PAGES: u64 = 64;
/// Extents are whole cache tracks.
const TRACK_PAGES: usize = 8;

/// The numbers, fixed at creation, from which the whole layout follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    /// How many members.
    pub drives: usize,
    /// The pages that a stripe has on each.
    pub chunk_pages: usize,
    /// The stripes in an extent.
    pub extent_stripes: usize,
    /// The extents that volumes can have.
    pub extents: u64,
    /// The physical stripes: those of all the extents, and a reserve.
    pub slots: u32,
    /// The pages in each half of the journal.
    pub journal_pages: u64,
    /// How many pages of journal or tables lie together before the next drive's turn.
    pub run_pages: u64,
}

/// Pages that are kept in several copies, dealt to the members in runs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mirror {
    start: u64,
    pub(crate) copies: usize,
    /// What one copy takes of each drive.
    pages_per_copy: u64,
    run_pages: u64,
    drives: u64,
}

impl Mirror {
    fn new(geometry: &Geometry, start: u64, pages: u64, copies: usize) -> Self {
        let (run_pages, drives) = (geometry.run_pages, geometry.drives as u64);
        let pages_per_copy = pages.div_ceil(run_pages * drives) * run_pages;
        Self { start, copies, pages_per_copy, run_pages, drives }
    }

    fn end(&self) -> u64 {
        self.start + self.pages_per_copy * self.copies as u64
    }

    /// The member that has a copy of `page`, and where.
    pub(crate) fn locate(&self, page: u64, copy: usize) -> (Role, u64) {
        let (run, copy) = (page / self.run_pages, copy as u64);
        let within = run / self.drives * self.run_pages + page % self.run_pages;
        (Role(index((run + copy) % self.drives)), self.start + copy * self.pages_per_copy + within)
    }

    /// How many pages from `page` on lie together.
    pub(crate) fn run_from(&self, page: u64) -> usize {
        index(self.run_pages - page % self.run_pages)
    }
}

/// A [`Geometry`], worked out.
#[derive(Clone, Debug)]
pub(crate) struct Layout {
    pub(crate) geometry: Geometry,
    pub(crate) journal: Mirror,
    leaves: Mirror,
    directories: Mirror,
    /// The table pages of each level: first checksums and map, then directories up to a single one.
    pub(crate) levels: Vec<Range<u64>>,
    data_start: u64,
}

impl Geometry {
    /// The geometry that makes the most of `drives` members of `drive_pages` each.
    pub(crate) fn plan(
        drives: usize,
        drive_pages: u64,
        chunk_bytes: u64,
    ) -> Result<Self, ArrayError> {
        Self::check_shape(drives, chunk_bytes)?;
        let chunk_pages = index(chunk_bytes / PAGE_BYTES);
        let stripe_pages = chunk_pages * (drives - 1);
        let extent_stripes = (1..=ENTRIES_PER_PAGE / stripe_pages)
            .rfind(|stripes| (stripes * stripe_pages).is_multiple_of(TRACK_PAGES))
            .expect("eight stripes of small chunks fit, and one of large chunks");
        // Two halves in two copies, in an eighth of each drive.
        let journal_pages = (drive_pages / 32 * drives as u64).min(MAX_JOURNAL_PAGES);
        let mut geometry = Self {
            drives,
            chunk_pages,
            extent_stripes,
            extents: 1,
            slots: 0,
            journal_pages,
            run_pages: 64,
        };

        // Size the tables as if all of each drive were data, and then give data what is left.
        geometry.extents = (drive_pages / (chunk_pages * extent_stripes) as u64).max(1);
        let slots =
            drive_pages.saturating_sub(Layout::new(geometry).drive_pages()) / chunk_pages as u64;
        geometry.slots = u32::try_from(slots).unwrap_or(u32::MAX).min(u32::MAX - 1);
        let slots = u64::from(geometry.slots);
        let reserve = (slots / 128).max((slots / 16).clamp(16, 1024));
        geometry.extents = slots.saturating_sub(reserve) / extent_stripes as u64;
        if !geometry.is_valid() {
            return Err(ArrayError::invalid("the drives are too small for a chunk of that size"));
        }
        Ok(geometry)
    }

    /// What can be said without knowing the drives' size.
    pub(crate) fn check_shape(drives: usize, chunk_bytes: u64) -> Result<(), ArrayError> {
        if !(3..=MAX_DRIVES).contains(&drives) {
            return Err(ArrayError::invalid(format!(
                "an array has 3 to {MAX_DRIVES} drives, not {drives}"
            )));
        }
        let most = 1 << (MAX_STRIPE_PAGES as u64 * PAGE_BYTES / (drives as u64 - 1)).ilog2();
        if !chunk_bytes.is_power_of_two() || !(PAGE_BYTES..=most).contains(&chunk_bytes) {
            let most = most >> 10;
            return Err(ArrayError::invalid(format!(
                "with {drives} drives the chunk must be a power of two from 4KiB to {most}KiB"
            )));
        }
        Ok(())
    }

    /// The pages that each member needs, whatever the geometry.
    pub(crate) const MIN_DRIVE_PAGES: u64 = MIN_DRIVE_BYTES / PAGE_BYTES;

    /// Whether the numbers fit together. A label may say anything.
    pub(crate) fn is_valid(&self) -> bool {
        (3..=MAX_DRIVES).contains(&self.drives)
            && (1..=MAX_STRIPE_PAGES / (self.drives - 1)).contains(&self.chunk_pages)
            && (1..=ENTRIES_PER_PAGE / self.stripe_pages()).contains(&self.extent_stripes)
            && self.extent_pages().is_multiple_of(TRACK_PAGES)
            && self.slots < u32::MAX
            && (1..u64::from(self.slots)).contains(&self.extents)
            && self.stripes() + 2 <= u64::from(self.slots)
            && (MIN_LANE_PAGES..=MAX_JOURNAL_PAGES).contains(&self.journal_pages)
            && (1..=256).contains(&self.run_pages)
    }

    /// The data chunks in a stripe. The column of that number is the parity.
    pub(crate) fn columns(&self) -> usize {
        self.drives - 1
    }

    pub(crate) fn stripe_pages(&self) -> usize {
        self.chunk_pages * self.columns()
    }

    pub(crate) fn stripe_bytes(&self) -> u64 {
        self.stripe_pages() as u64 * PAGE_BYTES
    }

    pub(crate) fn extent_pages(&self) -> usize {
        self.stripe_pages() * self.extent_stripes
    }

    pub(crate) fn extent_bytes(&self) -> u64 {
        self.extent_pages() as u64 * PAGE_BYTES
    }

    /// The stripes of the address space.
    pub(crate) fn stripes(&self) -> u64 {
        self.extents * self.extent_stripes as u64
    }

    /// The physical stripes that are free even when every volume is full.
    pub(crate) fn reserve(&self) -> usize {
        index(u64::from(self.slots) - self.stripes())
    }

    /// The most reactors that the journal and the reserve can be shared between.
    pub(crate) fn max_reactors(&self) -> usize {
        index(self.journal_pages / MIN_LANE_PAGES).min(self.reserve() / 2)
    }

    /// The stripe that holds a page, and which of its pages that is.
    pub(crate) fn stripe_of(&self, address: Address) -> (Stripe, usize) {
        let pages = self.stripe_pages() as u64;
        (Stripe(address.0 / pages), index(address.0 % pages))
    }

    pub(crate) fn start_of(&self, stripe: Stripe) -> Address {
        Address(stripe.0 * self.stripe_pages() as u64)
    }

    pub(crate) fn extent_of(&self, stripe: Stripe) -> Extent {
        Extent(stripe.0 / self.extent_stripes as u64)
    }

    pub(crate) fn stripes_of(&self, extent: Extent) -> impl Iterator<Item = Stripe> + use<> {
        let count = self.extent_stripes as u64;
        (extent.0 * count..(extent.0 + 1) * count).map(Stripe)
    }

    /// Which of a stripe's pages is at this row of this data column.
    pub(crate) fn page_at(&self, row: usize, column: usize) -> usize {
        column * self.chunk_pages + row
    }

    /// The row and the column of one of a stripe's pages.
    pub(crate) fn cell_of(&self, page: usize) -> (usize, usize) {
        (page % self.chunk_pages, page / self.chunk_pages)
    }

    /// The rows that these pages of a stripe lie in.
    pub(crate) fn rows_of(&self, pages: &Range<usize>) -> Range<usize> {
        let (first_row, first_column) = self.cell_of(pages.start);
        let (last_row, last_column) = self.cell_of(pages.end - 1);
        if first_column == last_column { first_row..last_row + 1 } else { 0..self.chunk_pages }
    }

    /// Cuts `count` pages into stripes: each with which of its pages are among them, and how many
    /// come before those.
    pub(crate) fn by_stripe(
        &self,
        first: Address,
        count: usize,
    ) -> impl Iterator<Item = (Stripe, Range<usize>, usize)> + Clone + use<> {
        let ((first_stripe, skipped), stripe_pages) = (self.stripe_of(first), self.stripe_pages());
        split(skipped..skipped + count, stripe_pages).map(move |piece| {
            let stripe = Stripe(first_stripe.0 + (piece.start / stripe_pages) as u64);
            let start = piece.start % stripe_pages;
            (stripe, start..start + piece.len(), piece.start - skipped)
        })
    }

    /// How the start of `range` is stored, given which stripes take space.
    pub(crate) fn allocation(
        &self,
        range: ByteRange,
        is_allocated: impl Fn(Stripe) -> bool,
    ) -> Allocation {
        let stripe_bytes = self.stripe_bytes();
        let is_mapped = |piece: &ByteRange| is_allocated(Stripe(piece.offset / stripe_bytes));
        let mapped = is_mapped(&range);
        let run = range.split(stripe_bytes).take_while(|piece| is_mapped(piece) == mapped);
        Allocation { mapped, bytes: run.map(|piece| piece.length).sum() }
    }

    /// The numbers of a stripe's pages in the address space.
    pub(crate) fn pages_of(&self, stripe: Stripe) -> Range<u64> {
        self.start_of(stripe).0..self.start_of(Stripe(stripe.0 + 1)).0
    }
}

impl Layout {
    pub(crate) fn new(geometry: Geometry) -> Self {
        let per_page = ENTRIES_PER_PAGE as u64;
        let leaf_pages = geometry.extents + geometry.stripes().div_ceil(per_page);
        let above = |level: &Range<u64>| {
            let pages = level.end - level.start;
            (pages > 1).then(|| level.end..level.end + pages.div_ceil(per_page))
        };
        let levels: Vec<_> = std::iter::successors(Some(0..leaf_pages), above).collect();
        let directory_pages = levels[levels.len() - 1].end - leaf_pages;

        let journal = Mirror::new(&geometry, LABEL_AREA_PAGES, 2 * geometry.journal_pages, 2);
        let leaves = Mirror::new(&geometry, journal.end(), leaf_pages, 2);
        // Much hangs on each directory page, so it has a third copy.
        let directories = Mirror::new(&geometry, leaves.end(), directory_pages, 3);
        let data_start = directories.end().next_multiple_of(geometry.chunk_pages as u64);
        Self { geometry, journal, leaves, directories, levels, data_start }
    }

    /// How many pages checksums, map and directories have together.
    pub(crate) fn table_pages(&self) -> u64 {
        self.levels[self.levels.len() - 1].end
    }

    /// How large a member must be.
    pub(crate) fn drive_pages(&self) -> u64 {
        self.locate(Slot(self.geometry.slots), 0, 0).1 + LABEL_AREA_PAGES
    }

    /// The member that has a page of a physical stripe, and where. Parity rotates, and the data
    /// columns follow it round.
    pub(crate) fn locate(&self, slot: Slot, row: usize, column: usize) -> (Role, u64) {
        let Geometry { drives, chunk_pages, .. } = self.geometry;
        let role = (column + drives - slot.0 as usize % drives) % drives;
        (Role(role), self.data_start + u64::from(slot.0) * chunk_pages as u64 + row as u64)
    }

    /// The area that holds a table page, and the page's number in it.
    pub(crate) fn table_area(&self, page: TablePage) -> (&Mirror, u64) {
        match page.0.checked_sub(self.levels[0].end) {
            None => (&self.leaves, page.0),
            Some(directory) => (&self.directories, directory),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn usable_share(drives: usize, drive_bytes: u64, chunk_bytes: u64) -> f64 {
        let geometry = Geometry::plan(drives, drive_bytes / PAGE_BYTES, chunk_bytes).unwrap();
        assert!(Layout::new(geometry).drive_pages() * PAGE_BYTES <= drive_bytes);
        (geometry.extents * geometry.extent_bytes()) as f64
            / (drive_bytes * (drives as u64 - 1)) as f64
    }

    #[test]
    fn volumes_get_the_promised_share() {
        for drives in 3..=MAX_DRIVES {
            for chunk in [4 << 10, 16 << 10, 32 << 10, 64 << 10] {
                assert!(usable_share(drives, 256 << 20, chunk) >= 0.75, "{drives} of {chunk}");
                assert!(usable_share(drives, 100 << 30, chunk) >= 0.97, "{drives} of {chunk}");
                assert!(usable_share(drives, 15 << 40, chunk) >= 0.97, "{drives} of {chunk}");
                assert!(usable_share(drives, MIN_DRIVE_BYTES, chunk) > 0.5);
            }
        }
    }

    #[test]
    fn nothing_overlaps_and_copies_are_on_different_drives() {
        for drives in 3..=8 {
            let layout =
                Layout::new(Geometry::plan(drives, Geometry::MIN_DRIVE_PAGES, 8 << 10).unwrap());
            let mut taken = BTreeSet::new();
            let mut take = |places: Vec<(Role, u64)>| {
                assert_eq!(
                    places.iter().map(|place| place.0).collect::<BTreeSet<_>>().len(),
                    places.len()
                );
                for (role, page) in places {
                    assert!(
                        (LABEL_AREA_PAGES..layout.drive_pages() - LABEL_AREA_PAGES).contains(&page)
                    );
                    assert!(role.0 < drives && taken.insert((role, page)));
                }
            };
            let journal =
                (0..2 * layout.geometry.journal_pages).map(|page| (&layout.journal, page));
            let tables = layout
                .levels
                .iter()
                .cloned()
                .flatten()
                .map(|page| layout.table_area(TablePage(page)));
            for (mirror, page) in journal.chain(tables) {
                take((0..mirror.copies).map(|copy| mirror.locate(page, copy)).collect());
            }
            for (slot, row) in (0..layout.geometry.slots).flat_map(|slot| [(slot, 0), (slot, 1)]) {
                take((0..drives).map(|column| layout.locate(Slot(slot), row, column)).collect());
            }
        }
    }
}
