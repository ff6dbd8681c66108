//! Reading: straight from the members if the checksums agree, and through parity if not.

use std::ops::Range;
use std::rc::Rc;

use futures_util::future::join_all;
use remora_block::{Allocation, BlockError, ByteRange};
use remora_pages::{Page, Pages};
use smallvec::{SmallVec, smallvec};

use super::repair::Repairer;
use super::stripes::Stripes;
use crate::error::BlockResult;
use crate::integrity::Checksum;
use crate::layout::Geometry;
use crate::table::{Checksums, Mapping};
use crate::units::{Address, Slot, Stripe, split};

pub(crate) struct Reader {
    geometry: Geometry,
    stripes: Rc<Stripes>,
    repairer: Rc<Repairer>,
}

impl Reader {
    pub(super) fn new(stripes: Rc<Stripes>, repairer: Rc<Repairer>) -> Self {
        Self { geometry: stripes.geometry(), stripes, repairer }
    }

    /// Reads `count` pages of one extent.
    ///
    /// It takes no stripe's lock. If a stripe moves or is rewritten under it, the map or a checksum
    /// shows that afterwards, and those pages are read again with the lock.
    pub(crate) async fn read(&self, first: Address, count: usize) -> BlockResult<Pages> {
        self.stripes.members().check_running()?;
        let pages = match self.read_plainly(first, count).await? {
            Some(pages) => pages,
            // Boxed, so that a plain read's future stays small.
            None => Box::pin(self.gather(first, count)).await?,
        };
        let is_lost =
            pages.iter().enumerate().any(|(nth, it)| self.stripes.poison().is_in(it, first + nth));
        if is_lost || self.stripes.losses().overlaps(&(first.0..(first + count).0)) {
            Box::pin(self.repairer.review_read(first, &pages)).await?;
        }
        if is_lost {
            return Err(BlockError::Medium);
        }
        Ok(pages)
    }

    /// The usual small read: of one chunk, with nothing dirty over it, and right the first time.
    async fn read_plainly(&self, first: Address, count: usize) -> BlockResult<Option<Pages>> {
        let (stripe, nth) = self.geometry.stripe_of(first);
        let (row, column) = self.geometry.cell_of(nth);
        let is_plain =
            row + count <= self.geometry.chunk_pages && self.stripes.dirty().of(stripe).is_empty();
        let Some(slot) = self.stripes.tables().mapping(stripe).slot().filter(|_| is_plain) else {
            return Ok(None);
        };
        let (members, extent) = (self.stripes.members(), self.geometry.extent_of(stripe));
        let cached = self.stripes.checksum_cache().peek(extent);
        if cached.as_ref().is_some_and(|checksums| checksums.is_unwritten(first)) {
            return Ok(None);
        }
        let read = members.read(members.locate(slot, row, column), count);
        let checksums = match cached.filter(|checksums| !checksums.has_unreported_loss()) {
            Some(checksums) => checksums,
            None => self.stripes.checksums_of(extent).await?,
        };
        let Some(mut pages) = read.await? else { return Ok(None) };
        let is_right = |(nth, page)| self.check(&checksums, stripe, slot, nth, page);
        Ok((nth..).zip(&mut pages).all(is_right).then_some(pages))
    }

    /// Any read: from dirty data, from several members, or through parity.
    async fn gather(&self, first: Address, count: usize) -> BlockResult<Pages> {
        let (first_stripe, pieces) =
            (self.geometry.stripe_of(first).0, self.geometry.by_stripe(first, count));
        let mut pages: SmallVec<[Option<Page>; 8]> = smallvec![None; count];
        let mut reads = SmallVec::<[_; 1]>::new();
        let cached = self.stripes.checksum_cache().peek(self.geometry.extent_of(first_stripe));
        for (stripe, wanted, at) in pieces.clone() {
            let mapping = self.stripes.tables().mapping(stripe);
            for (nth, page) in wanted.clone().zip(&mut pages[at..]) {
                let address = self.geometry.start_of(stripe) + nth;
                let unwritten = || cached.as_ref()?.is_unwritten(address).then(Page::zero);
                let unread = || self.stripes.unstored(stripe, nth, mapping).or_else(unwritten);
                *page = self.stripes.current(stripe, nth, unread);
            }
            let Some(slot) = mapping.slot() else { continue };
            let chunks = split(wanted.clone(), self.geometry.chunk_pages).map(|chunk| {
                let (row, column) = self.geometry.cell_of(chunk.start);
                (
                    self.stripes.members().locate(slot, row, column),
                    at + chunk.start - wanted.start,
                    chunk,
                )
            });
            // With a member missing, the whole rows have to be read anyway.
            if chunks.clone().all(|(place, ..)| self.stripes.members().is_readable(place.role)) {
                for (place, at, chunk) in chunks.filter(|(_, at, chunk)| {
                    pages[*at..][..chunk.len()].iter().any(Option::is_none)
                }) {
                    reads.push((
                        stripe,
                        slot,
                        chunk.start,
                        at,
                        self.stripes.members().read(place, chunk.len()),
                    ));
                }
            }
        }

        if pages.iter().any(Option::is_none) {
            let checksums =
                self.stripes.checksums_of(self.geometry.extent_of(first_stripe)).await?;

            for (stripe, slot, start, at, read) in reads {
                for ((nth, mut stored), page) in
                    (start..).zip(read.await?.unwrap_or_default()).zip(&mut pages[at..])
                {
                    if page.is_none() {
                        *page = self.stripes.current(stripe, nth, || {
                            self.check(&checksums, stripe, slot, nth, &mut stored).then_some(stored)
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

    /// Whether `page`, which was read from `slot`, is what the stripe holds there now. If that is
    /// unwritten, it is made so.
    fn check(
        &self,
        checksums: &Checksums,
        stripe: Stripe,
        slot: Slot,
        nth: usize,
        page: &mut Page,
    ) -> bool {
        let address = self.geometry.start_of(stripe) + nth;
        let is_unwritten = checksums.is_unwritten(address);
        if is_unwritten {
            *page = Page::zero();
        }
        self.stripes.tables().mapping(stripe) == Mapping::At(slot)
            && (is_unwritten || checksums.expects(address, Checksum::of(page)))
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
            let _pages = self.repairer.reserve_rows(self.geometry.rows_of(&wanted).len()).await;
            let _lock = self.stripes.lock(stripe).await;
            let stored = self.repairer.read_stored(checksums, stripe, wanted.clone()).await?;
            for ((nth, stored), page) in wanted.zip(stored).zip(pages) {
                *page = self.stripes.current(stripe, nth, || Some(stored));
            }
            Ok(())
        });
        join_all(reads).await.into_iter().collect()
    }

    pub(crate) fn allocation(&self, range: ByteRange) -> Allocation {
        self.geometry.allocation(range, |stripe| self.stripes.is_allocated(stripe))
    }
}
