//! A piece of a read that lacks some of its pages.

use remora_block::{BlockError, Outcome};
use remora_loop::ReactorId;
use remora_pages::Page;
use smallvec::SmallVec;

use super::message::{Piece, Reply};

pub struct Waiter {
    from: ReactorId,
    piece: Piece,
    first_page: u64,
    pages: SmallVec<[Option<Page>; 8]>,
    deliveries_due: usize,
    error: Option<BlockError>,
    missed: bool,
}

impl Waiter {
    /// Takes the pages that are `cached` now, since they may be evicted while it waits.
    #[inline]
    pub fn new(from: ReactorId, piece: Piece, cached: impl Fn(u64) -> Option<Page>) -> Self {
        let numbers = piece.range.pages();
        let (first_page, pages) = (numbers.start, numbers.map(cached).collect());
        Self { from, piece, first_page, pages, deliveries_due: 0, error: None, missed: false }
    }

    pub fn lacks(&self, page: u64) -> bool {
        self.pages[distance(self.first_page, page)].is_none()
    }

    /// Whether it has had to start a drive read for itself.
    pub fn missed(&self) -> bool {
        self.missed
    }

    pub fn set_missed(&mut self) {
        self.missed = true;
    }

    pub fn expect_delivery(&mut self) {
        self.deliveries_due += 1;
    }

    /// Takes the pages from `first` on. Returns whether it waits for no others.
    pub fn deliver(&mut self, first: u64, data: Result<&[Page], BlockError>) -> bool {
        match data {
            Ok(data) => {
                let places = &mut self.pages[distance(self.first_page, first)..];
                places.iter_mut().zip(data).for_each(|(place, page)| *place = Some(page.clone()));
            }
            Err(error) => self.error = Some(error),
        }
        self.deliveries_due -= 1;
        self.deliveries_due == 0
    }

    /// The reply, and the reactor that it goes to.
    #[inline]
    pub fn into_reply(self) -> (ReactorId, Reply) {
        let Self { from, mut piece, pages, error, missed, .. } = self;
        if error.is_none() {
            piece.pages.extend(pages.into_iter().map(|page| page.expect("every page has come")));
        }
        (from, Reply { missed, ..Reply::to(piece, error.map_or(Ok(Outcome::Done), Err)) })
    }
}

/// How many pages lie between two of one extent.
pub fn distance(from: u64, to: u64) -> usize {
    usize::try_from(to - from).expect("both are in one extent")
}

#[cfg(test)]
mod tests {
    use remora_block::{Operation, Retention};
    use remora_pages::PageMut;

    use super::*;

    fn page(stamp: u8) -> Page {
        PageMut::copy_of(&[stamp; _]).freeze()
    }

    /// It wants pages 10 to 13, has page 11, and awaits two deliveries.
    fn waiter() -> Waiter {
        let piece = Piece::example(7, Operation::Read(Retention::Normal), 10..14);
        let mut waiter =
            Waiter::new(ReactorId(3), piece, |number| (number == 11).then(|| page(11)));
        waiter.expect_delivery();
        waiter.expect_delivery();
        waiter
    }

    #[test]
    fn pages_that_come_in_any_order_are_replied_in_order() {
        let mut waiter = waiter();
        assert!(waiter.lacks(10) && !waiter.lacks(11));
        waiter.set_missed();
        assert!(!waiter.deliver(12, Ok(&[page(12), page(13)])));
        assert!(waiter.deliver(10, Ok(&[page(10)])));
        let (to, reply) = waiter.into_reply();
        assert_eq!((to, reply.request_id, reply.missed), (ReactorId(3), 7, true));
        assert_eq!(reply.pages.iter().map(|page| page[0]).collect::<Vec<_>>(), [10, 11, 12, 13]);
    }

    #[test]
    fn one_failed_delivery_fails_the_piece_once_the_others_have_come() {
        let mut waiter = waiter();
        assert!(!waiter.deliver(10, Err(BlockError::Medium)));
        assert!(waiter.deliver(12, Ok(&[page(12), page(13)])));
        let (_, reply) = waiter.into_reply();
        assert_eq!((reply.result, reply.pages.len()), (Err(BlockError::Medium), 0));
    }
}
