//! Reading: straight from the members if the checksums agree, and through parity if not.

use std::ops::Range;

use futures_util::future::join_all;
use remora_reactor::block::{Allocation, BlockError, ByteRange};
use remora_reactor::{Page, Pages};
use smallvec::{SmallVec, smallvec};

use super::Engine;
use super::rows::{Mend, Rows};
use crate::error::BlockResult;
use crate::integrity::Checksum;
use crate::table::{Checksums, Mapping};
use crate::units::{Address, Slot, Stripe};

/// Cuts `range` at every multiple of `unit`.
fn split(mut range: Range<usize>, unit: usize) -> impl Iterator<Item = Range<usize>> + Clone {
    std::iter::from_fn(move || {
        let piece = range.start..range.end.min((range.start / unit + 1) * unit);
        range.start = piece.end;
        (!piece.is_empty()).then_some(piece)
    })
}

impl Engine {
    /// Reads `count` pages of one extent.
    ///
    /// It takes no stripe's lock. If a stripe moves or is rewritten under it, the map or a checksum
    /// shows that afterwards, and those pages are read again with the lock.
    pub(crate) async fn read(&self, first: Address, count: usize) -> BlockResult<Pages> {
        self.members.check_running()?;
        let pages = match self.read_plainly(first, count).await? {
            Some(pages) => pages,
            // Boxed, so that a plain read's future stays small.
            None => Box::pin(self.gather(first, count)).await?,
        };
        if pages.iter().enumerate().any(|(nth, page)| self.poison.is_in(page, first + nth)) {
            return Err(BlockError::Medium);
        }
        Ok(pages)
    }

    /// The usual small read: of one chunk, with nothing dirty over it, and right the first time.
    async fn read_plainly(&self, first: Address, count: usize) -> BlockResult<Option<Pages>> {
        let (stripe, nth) = self.geometry.stripe_of(first);
        let (row, column) = self.geometry.cell_of(nth);
        let is_plain =
            row + count <= self.geometry.chunk_pages && self.dirty.borrow().of(stripe).is_empty();
        let Some(slot) = self.tables.mapping(stripe).slot().filter(|_| is_plain) else {
            return Ok(None);
        };
        let read = self.members.read(self.tables.layout.locate(slot, row, column), count);
        let checksums = self.checksums.get(&self.members, self.geometry.extent_of(stripe)).await?;
        checksums.prefetch(first);
        Ok(read.await?.filter(|pages| {
            (nth..).zip(pages).all(|(nth, page)| self.is_right(&checksums, stripe, slot, nth, page))
        }))
    }

    /// Any read: from dirty data, from several members, or through parity.
    async fn gather(&self, first: Address, count: usize) -> BlockResult<Pages> {
        let (first_stripe, skipped) = self.geometry.stripe_of(first);
        let stripe_pages = self.geometry.stripe_pages();
        // Each stripe, which of its pages are wanted, and where the first of those goes.
        let pieces = split(skipped..skipped + count, stripe_pages).map(|piece| {
            let (stripe, start) = (
                Stripe(first_stripe.0 + (piece.start / stripe_pages) as u64),
                piece.start % stripe_pages,
            );
            (stripe, start..start + piece.len(), piece.start - skipped)
        });
        let mut pages: SmallVec<[Option<Page>; 8]> = smallvec![None; count];
        let mut reads = SmallVec::<[_; 1]>::new();
        for (stripe, wanted, at) in pieces.clone() {
            let mapping = self.tables.mapping(stripe);
            for (nth, page) in wanted.clone().zip(&mut pages[at..]) {
                *page = self.current(stripe, nth, || self.unstored(stripe, nth, mapping));
            }
            let Some(slot) = mapping.slot() else { continue };
            let chunks = split(wanted.clone(), self.geometry.chunk_pages).map(|chunk| {
                let (row, column) = self.geometry.cell_of(chunk.start);
                (
                    self.tables.layout.locate(slot, row, column),
                    at + chunk.start - wanted.start,
                    chunk,
                )
            });
            // With a member missing, the whole rows have to be read anyway.
            if chunks.clone().all(|((role, _), ..)| self.members.is_readable(role)) {
                for (place, at, chunk) in chunks.filter(|(_, at, chunk)| {
                    pages[*at..][..chunk.len()].iter().any(Option::is_none)
                }) {
                    reads.push((
                        stripe,
                        slot,
                        chunk.start,
                        at,
                        self.members.read(place, chunk.len()),
                    ));
                }
            }
        }

        if pages.iter().any(Option::is_none) {
            let checksums =
                self.checksums.get(&self.members, self.geometry.extent_of(first_stripe)).await?;
            checksums.prefetch(first);
            for (stripe, slot, start, at, read) in reads {
                for ((nth, stored), page) in
                    (start..).zip(read.await?.unwrap_or_default()).zip(&mut pages[at..])
                {
                    if page.is_none() {
                        *page = self.current(stripe, nth, || {
                            self.is_right(&checksums, stripe, slot, nth, &stored).then_some(stored)
                        });
                    }
                }
            }
            if pages.iter().any(Option::is_none) {
                Box::pin(self.read_the_rest(&checksums, pieces, &mut pages)).await?;
            }
        }
        Ok(pages.into_iter().map(|page| page.expect("one way or the other read it")).collect())
    }

    /// A page as hosts see it: what is dirty, over what is `stored` if that is needed.
    pub(super) fn current(
        &self,
        stripe: Stripe,
        nth: usize,
        stored: impl FnOnce() -> Option<Page>,
    ) -> Option<Page> {
        match self.dirty.borrow().page(stripe, nth) {
            Some(dirty) if dirty.is_whole() => Some(dirty.page.clone()),
            Some(dirty) => stored().map(|stored| dirty.over(stored)),
            None => stored(),
        }
    }

    /// What a page of a stripe holds if the stripe has no slot.
    pub(super) fn unstored(&self, stripe: Stripe, nth: usize, mapping: Mapping) -> Option<Page> {
        match mapping {
            Mapping::Unmapped => Some(Page::zero()),
            Mapping::Lost => Some(self.poison.page(self.geometry.start_of(stripe) + nth)),
            Mapping::At(_) => None,
        }
    }

    /// Whether `page`, which was read from `slot`, is what the stripe holds there now.
    fn is_right(
        &self,
        checksums: &Checksums,
        stripe: Stripe,
        slot: Slot,
        nth: usize,
        page: &Page,
    ) -> bool {
        self.tables.mapping(stripe) == Mapping::At(slot)
            && checksums.expects(self.geometry.start_of(stripe) + nth, Checksum::of(page))
    }

    async fn read_the_rest(
        &self,
        checksums: &Checksums,
        pieces: impl Iterator<Item = (Stripe, Range<usize>, usize)>,
        mut pages: &mut [Option<Page>],
    ) -> BlockResult<()> {
        let stripes = pieces.filter_map(|(stripe, wanted, _)| {
            let pages = pages.split_off_mut(..wanted.len()).expect("the pieces add up");
            pages.iter().any(Option::is_none).then_some((stripe, wanted, pages))
        });
        let reads = stripes.map(|(stripe, wanted, pages)| async move {
            let _pages =
                self.repair_pages.acquire(self.rows_of(&wanted).len() * self.geometry.drives).await;
            let _lock = self.locks.lock(stripe).await;
            let stored = self.read_stored(checksums, stripe, wanted.clone()).await?;
            for ((nth, stored), page) in wanted.zip(stored).zip(pages) {
                *page = self.current(stripe, nth, || Some(stored));
            }
            Ok(())
        });
        join_all(reads).await.into_iter().collect()
    }

    /// Pages of a locked stripe, dirty data aside: repaired where they can be, and else poison.
    pub(super) async fn read_stored(
        &self,
        checksums: &Checksums,
        stripe: Stripe,
        wanted: Range<usize>,
    ) -> BlockResult<Pages> {
        let mapping = self.tables.mapping(stripe);
        let Some(slot) = mapping.slot() else {
            return Ok(wanted.filter_map(|nth| self.unstored(stripe, nth, mapping)).collect());
        };
        let mut rows = Rows::new(self, checksums, stripe, slot, self.rows_of(&wanted));
        rows.restore(Mend::Members).await?;
        let lost = wanted
            .clone()
            .map(|nth| self.geometry.cell_of(nth))
            .filter(|&(row, column)| rows.get(row, column).is_none());
        self.members.tally.lost(lost.count() as u64);
        Ok(wanted.map(|nth| rows.page_or_poison(nth)).collect())
    }

    /// The rows that these pages of a stripe lie in.
    fn rows_of(&self, pages: &Range<usize>) -> Range<usize> {
        let (first_row, first_column) = self.geometry.cell_of(pages.start);
        let (last_row, last_column) = self.geometry.cell_of(pages.end - 1);
        if first_column == last_column {
            first_row..last_row + 1
        } else {
            0..self.geometry.chunk_pages
        }
    }

    /// Whether a stripe takes any space, or is about to.
    pub(super) fn is_allocated(&self, stripe: Stripe) -> bool {
        self.tables.mapping(stripe) != Mapping::Unmapped
            || !self.dirty.borrow().of(stripe).is_empty()
    }

    pub(crate) fn allocation(&self, range: ByteRange) -> Allocation {
        let stripe_bytes = self.geometry.stripe_bytes();
        let is_mapped = |piece: &ByteRange| self.is_allocated(Stripe(piece.offset / stripe_bytes));
        let mapped = is_mapped(&range);
        let run = range.split(stripe_bytes).take_while(|piece| is_mapped(piece) == mapped);
        Allocation { mapped, bytes: run.map(|piece| piece.length).sum() }
    }
}
