//! Writing: whole stripes to a free slot, and anything less to the journal.

use std::rc::Rc;

use futures_lite::future::zip;
use remora_block::ByteRange;
use remora_pages::{Page, Pages};
use smallvec::SmallVec;

use super::full_stripe::{Contents, FullStripeWriter};
use super::journal::Journal;
use super::repair::Repairer;
use super::stripes::Stripes;
use crate::error::BlockResult;
use crate::layout::Geometry;
use crate::units::{Address, Sectors, Stripe};

/// The part of a write that falls in one stripe.
#[derive(Clone, Copy)]
struct Piece<'a> {
    stripe: Stripe,
    range: ByteRange,
    pages: &'a [Page],
}

type Pieces<'a> = SmallVec<[Piece<'a>; 2]>;

impl<'a> Piece<'a> {
    fn pages(self) -> impl Iterator<Item = (Address, Sectors, &'a Page)> {
        let places = self.range.pages().map(Address).zip(self.range.spans().map(Sectors::of));
        places.zip(self.pages).map(|((address, sectors), page)| (address, sectors, page))
    }
}

pub(crate) struct Writer {
    geometry: Geometry,
    stripes: Rc<Stripes>,
    journal: Rc<Journal>,
    full_stripes: Rc<FullStripeWriter>,
    repairer: Rc<Repairer>,
}

impl Writer {
    pub(super) fn new(
        stripes: Rc<Stripes>,
        journal: Rc<Journal>,
        full_stripes: Rc<FullStripeWriter>,
        repairer: Rc<Repairer>,
    ) -> Self {
        Self { geometry: stripes.geometry(), stripes, journal, full_stripes, repairer }
    }

    /// Writes whole sectors of one extent. `pages` has one for each page that `range` touches.
    pub(crate) async fn write(&self, range: ByteRange, mut pages: &[Page]) -> BlockResult<()> {
        assert_eq!(pages.len(), range.page_count());
        self.by_stripe(range)
            .try_for_each(|(stripe, _)| self.stripes.tables().prepare_write(stripe))?;
        self.stripes.members().counters.wrote_for_host(range.length);
        let pieces = self.by_stripe(range).map(|(stripe, range)| Piece {
            stripe,
            range,
            pages: pages.split_off(..range.page_count()).expect("stripes are whole pages"),
        });
        self.write_pieces(pieces.collect()).await?;
        self.repairer.review_write(range).await
    }

    /// Makes whole sectors of one extent read as zeros.
    pub(crate) async fn zero(&self, range: ByteRange) -> BlockResult<()> {
        let mut ranges = self
            .by_stripe(range)
            .filter(|&(stripe, _)| self.stripes.is_allocated(stripe))
            .peekable();
        if ranges.peek().is_none() {
            self.stripes.members().check_running()?;
            return self.repairer.review_write(range).await;
        }
        let zeros = vec![Page::zero(); self.geometry.stripe_pages()];
        let pieces = ranges.map(|(stripe, range)| Piece {
            stripe,
            range,
            pages: &zeros[..range.page_count()],
        });
        self.write_pieces(pieces.collect()).await?;
        self.repairer.review_write(range).await
    }

    fn by_stripe(&self, range: ByteRange) -> impl Iterator<Item = (Stripe, ByteRange)> + use<> {
        let stripe_bytes = self.geometry.stripe_bytes();
        range.split(stripe_bytes).map(move |piece| (Stripe(piece.offset / stripe_bytes), piece))
    }

    async fn write_pieces(&self, pieces: Pieces<'_>) -> BlockResult<()> {
        let (whole, small): (Pieces, Pieces) =
            pieces.into_iter().partition(|piece| self.completes_stripe(piece));
        if whole.is_empty() {
            return self.write_small(&small).await;
        }
        // Boxed, so that a small write's future stays small.
        let (small, left_over) =
            zip(self.write_small(&small), Box::pin(self.write_whole(&whole))).await;
        small?;
        self.write_small(&left_over?).await
    }

    async fn write_small(&self, pieces: &[Piece<'_>]) -> BlockResult<()> {
        let mut left: usize = pieces.iter().map(|piece| piece.pages.len()).sum();
        let mut pages = pieces.iter().flat_map(|piece| piece.pages());
        let mut last = None;
        while left > 0 {
            let burst = left.min(self.journal.admission().burst_pages());
            let _credit = self.journal.admit(burst, 0).await?;
            for (address, sectors, page) in pages.by_ref().take(burst) {
                last = Some(self.journal.append_write(address, sectors, page.clone()));
            }
            left -= burst;
        }
        self.journal.commit(last).await
    }

    /// Whether the piece and what is dirty leave no sector of the stripe unknown.
    fn completes_stripe(&self, piece: &Piece<'_>) -> bool {
        let (stripe_pages, dirty) = (self.geometry.stripe_pages(), self.stripes.dirty());
        if piece.range.length == self.geometry.stripe_bytes() {
            return true;
        } else if piece.pages.len() + dirty.of(piece.stripe).len() < stripe_pages {
            return false;
        }
        let mut known = vec![Sectors(0); stripe_pages];
        dirty.of(piece.stripe).iter().for_each(|page| known[page.nth] = page.sectors);
        for (address, sectors, _) in piece.pages() {
            let nth = self.geometry.stripe_of(address).1;
            known[nth] = known[nth].union(sectors);
        }
        known.iter().all(|&sectors| sectors == Sectors::ALL)
    }

    /// Gives back the pieces that no longer complete their stripes, because a destage came first.
    async fn write_whole<'a>(&self, pieces: &[Piece<'a>]) -> BlockResult<Pieces<'a>> {
        let mut left_over = Pieces::new();
        for burst in pieces.chunks(self.journal.admission().burst_stripes()) {
            let _credit = self.journal.admit(0, burst.len()).await?;
            let (mut locks, mut stripes) = (SmallVec::<[_; 8]>::new(), SmallVec::<[_; 2]>::new());
            for piece in burst {
                locks.push(self.stripes.lock(piece.stripe).await);
                if self.completes_stripe(piece) {
                    stripes.push(self.complete(piece));
                } else {
                    left_over.push(*piece);
                }
            }
            self.full_stripes.write(&stripes).await?;
        }
        Ok(left_over)
    }

    fn complete(&self, piece: &Piece<'_>) -> Contents {
        let (stripe, covers) = (piece.stripe, self.journal.lane().acknowledged());
        if piece.range.length == self.geometry.stripe_bytes() {
            return Contents { stripe, pages: piece.pages.iter().cloned().collect(), covers };
        }
        let mut pages: Pages = (0..self.geometry.stripe_pages()).map(|_| Page::zero()).collect();
        self.stripes
            .dirty()
            .of(stripe)
            .iter()
            .for_each(|dirty| pages[dirty.nth] = dirty.page.clone());
        for (address, sectors, page) in piece.pages() {
            let nth = self.geometry.stripe_of(address).1;
            pages[nth] = sectors.overlay(page, pages[nth].clone());
        }
        Contents { stripe, pages, covers }
    }
}
