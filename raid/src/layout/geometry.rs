//! The shape of a stripe, and the arithmetic between pages, stripes and extents.

use std::ops::Range;

use remora_block::{Allocation, ByteRange};
use remora_pages::PAGE_BYTES;
use serde::{Deserialize, Serialize};

use crate::error::ArrayError;
use crate::format::ENTRIES_PER_PAGE;
use crate::units::{Address, Extent, Stripe, index, split};

/// The most members, and so the widest stripe.
pub(crate) const MAX_DRIVES: usize = 32;

/// The most data pages in a stripe: their checksums must fit in one journal header.
pub(crate) const MAX_STRIPE_PAGES: usize = 512;

/// Extents are whole cache tracks.
const TRACK_PAGES: usize = 8;

/// The numbers that are fixed when an array is created.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Geometry {
    /// The chunks in a stripe, parity included.
    pub width: usize,
    /// How many of those are parity.
    pub parity: usize,
    pub chunk_pages: usize,
    pub extent_stripes: usize,
    /// How many pages of journal or tables lie together before the next drive's turn.
    pub run_pages: u64,
}

impl Geometry {
    /// The geometry for such stripes, with extents as large as a page of checksums allows.
    pub(crate) fn new(width: usize, parity: usize, chunk_bytes: u64) -> Result<Self, ArrayError> {
        if !matches!(parity, 1 | 2) {
            return Err(ArrayError::invalid(format!("the parity is 1 or 2, not {parity}")));
        }
        let least = parity + 2;
        if !(least..=MAX_DRIVES).contains(&width) {
            return Err(ArrayError::invalid(format!(
                "with parity {parity} a stripe spans {least} to {MAX_DRIVES} drives, not {width}"
            )));
        }
        let columns = width - parity;
        let most = 1 << (MAX_STRIPE_PAGES as u64 * PAGE_BYTES / columns as u64).ilog2();
        if !chunk_bytes.is_power_of_two() || !(PAGE_BYTES..=most).contains(&chunk_bytes) {
            let most = most >> 10;
            return Err(ArrayError::invalid(format!(
                "with {width} drives the chunk must be a power of two from 4KiB to {most}KiB"
            )));
        }
        let chunk_pages = index(chunk_bytes / PAGE_BYTES);
        let stripe_pages = chunk_pages * columns;
        let extent_stripes = (1..=ENTRIES_PER_PAGE / stripe_pages)
            .rfind(|stripes| (stripes * stripe_pages).is_multiple_of(TRACK_PAGES))
            .expect("eight stripes of small chunks fit, and one of large chunks");
        Ok(Self { width, parity, chunk_pages, extent_stripes, run_pages: 64 })
    }

    /// Whether the numbers fit together. A label may say anything.
    pub(crate) fn is_valid(&self) -> bool {
        matches!(self.parity, 1 | 2)
            && (self.parity + 2..=MAX_DRIVES).contains(&self.width)
            && (1..=MAX_STRIPE_PAGES / self.columns()).contains(&self.chunk_pages)
            && (1..=ENTRIES_PER_PAGE / self.stripe_pages()).contains(&self.extent_stripes)
            && self.extent_pages().is_multiple_of(TRACK_PAGES)
            && (1..=256).contains(&self.run_pages)
    }

    /// The data chunks in a stripe. The columns from that number on are parity.
    pub(crate) fn columns(&self) -> usize {
        self.width - self.parity
    }

    pub(crate) fn parity_columns(&self) -> Range<usize> {
        self.columns()..self.width
    }

    pub(crate) fn chunk_bytes(&self) -> u64 {
        self.chunk_pages as u64 * PAGE_BYTES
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

    /// The stripes in so many extents.
    pub(crate) fn stripes_in(&self, extents: u64) -> u64 {
        extents * self.extent_stripes as u64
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
