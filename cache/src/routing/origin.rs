//! A request at the reactor that it was submitted on: checked, cut into pieces, and put together.

use std::cell::RefCell;
use std::rc::Weak;

use remora_block::{
    BlockError, ByteRange, Completion, MAX_TRANSFER_BYTES, Operation, Outcome, Request, Store,
    Volume,
};
use remora_loop::sync::oneshot;
use remora_loop::{self as reactor, Instant};
use remora_pages::{PAGE_BYTES, Page};
use slab::Slab;

use super::barriers::{Barriers, Registration, Scope};
use super::completions::Completions;
use super::counters::Counters;
use super::message::{Piece, Reply};
use super::skipped::Skipped;
use super::zeroing::Zeroing;
use crate::directory::track::VolumeIndex;

/// The most pages that a transfer touches.
const MAX_TRANSFER_PAGES: usize = (MAX_TRANSFER_BYTES / PAGE_BYTES) as usize + 1;

#[derive(Default)]
pub struct Origin {
    pending: Slab<Pending>,
    barriers: Barriers,
    zeroing: Zeroing,
    /// Empty vectors, for the pieces of requests that have several.
    spare: Vec<Vec<Page>>,
    counters: Counters,
}

/// A request whose pieces are out.
struct Pending {
    queue: Weak<RefCell<Completions>>,
    index: VolumeIndex,
    extent_bytes: u64,
    request: Request,
    registration: Registration,
    submitted: Instant,
    /// What is not yet in a piece.
    rest: ByteRange,
    skipped: Skipped,
    /// Its pieces that are out. A `Zero` counts one more while it is queued to send the rest.
    outstanding: usize,
    /// Its vector goes along with a piece, and comes back with the reply.
    whole: bool,
    /// A bit for each piece of a read that has come back. Extents of 32 KiB make 33 pieces.
    arrived: u64,
    result: Result<Outcome, BlockError>,
    missed: bool,
}

/// Whether a request makes sense for a volume of `size` bytes.
#[inline]
pub fn is_valid(Request { range, operation, pages, .. }: &Request, size: u64) -> bool {
    range.is_sectors_within(size)
        && match operation {
            Operation::Read(_) => range.length <= MAX_TRANSFER_BYTES,
            Operation::Write(_) => {
                range.length <= MAX_TRANSFER_BYTES && pages.len() == range.page_count()
            }
            Operation::CompareAndWrite => {
                range.length == 0 || range.page_count() == 1 && pages.len() == 2
            }
            Operation::Allocation => range.length > 0,
            Operation::Zero | Operation::Prefetch { .. } => true,
        }
}

impl Origin {
    pub fn counters(&mut self) -> &mut Counters {
        &mut self.counters
    }

    /// Takes on a request, and returns its id and how often to call [`Self::next_piece`] for it.
    /// That is never for a `Zero`, whose pieces come from [`Self::next_zero_piece`].
    pub fn begin(
        &mut self,
        index: VolumeIndex,
        volume: &Volume,
        request: Request,
        queue: Weak<RefCell<Completions>>,
        reactors: usize,
    ) -> (usize, usize) {
        let extents = request.range.split(volume.extent_bytes);
        let most = match request.operation {
            // Each owner takes all of its extents from the one piece.
            Operation::Prefetch { .. } => reactors,
            Operation::Allocation | Operation::Zero => 1,
            _ => usize::MAX,
        };
        let (pieces, is_zero) = (extents.take(most).count(), request.operation == Operation::Zero);
        let request_id = self.pending.insert(Pending {
            queue,
            index,
            extent_bytes: volume.extent_bytes,
            registration: self.barriers.begin_request(index, request.operation),
            submitted: reactor::now(),
            rest: request.range,
            skipped: Skipped::default(),
            outstanding: pieces,
            whole: pieces == 1,
            arrived: 0,
            result: Ok(Outcome::Done),
            missed: false,
            request,
        });
        if is_zero {
            self.zeroing.enqueue(index, request_id);
        }
        (request_id, if is_zero { 0 } else { pieces })
    }

    /// The next piece of a volume's `Zero` requests, if the budget allows one. A volume that is no
    /// longer listed has no `store`.
    pub fn next_zero_piece(
        &mut self,
        index: VolumeIndex,
        store: Option<&dyn Store>,
        reactors: usize,
    ) -> Option<Piece> {
        loop {
            let request_id = self.zeroing.start_piece(index)?;
            let pending = &mut self.pending[request_id];
            if store.is_none() {
                pending.result = Err(BlockError::NoSuchVolume);
            }
            let Some(store) = store.filter(|_| pending.result.is_ok()) else {
                self.zeroing.end_piece(index);
                self.count_down(request_id);
                continue;
            };
            self.skip_empty_extents(request_id, store, reactors);
            let piece = match &mut self.pending[request_id] {
                pending if pending.rest.length == 0 => pending.next_wait(request_id),
                _ => self.next_piece(request_id),
            };
            let pending = &mut self.pending[request_id];
            if pending.rest.length > 0 || pending.skipped.has_waits() {
                pending.outstanding += 1;
                self.zeroing.enqueue(index, request_id);
            }
            return Some(piece);
        }
    }

    /// Moves a `Zero` on to the next extent in which it may have something to do.
    fn skip_empty_extents(&mut self, request_id: usize, store: &dyn Store, reactors: usize) {
        let Pending { index, extent_bytes, rest, .. } = self.pending[request_id];
        if rest.length == 0 {
            return;
        }
        let start_of_extent = |offset: u64| offset - offset % extent_bytes;
        let stored = store.next_data(rest.pages()).map(|page| start_of_extent(page * PAGE_BYTES));
        if stored.is_some_and(|offset| offset <= rest.offset) {
            return;
        }
        // The store may not know of these yet, and a `Zero` must not overtake them.
        let writes = self
            .writes(index)
            .filter(|write| write.offset < rest.end() && rest.offset < write.end());
        let next = writes.map(|write| start_of_extent(write.offset)).chain(stored).min();
        let next = next.map_or(rest.end(), |next| next.clamp(rest.offset, rest.end()));
        if next > rest.offset {
            let pending = &mut self.pending[request_id];
            pending.skipped.add(rest.offset..next, extent_bytes, reactors);
            pending.rest = ByteRange::new(next, rest.end() - next);
        }
    }

    /// Where the requests that this reactor has under way put data in a volume.
    fn writes(&self, index: VolumeIndex) -> impl Iterator<Item = ByteRange> {
        self.pending.iter().filter_map(move |(_, pending)| {
            let Request { operation, range, .. } = pending.request;
            let writes = matches!(operation, Operation::Write(_) | Operation::CompareAndWrite);
            (writes && pending.index == index).then_some(range)
        })
    }

    /// Cuts the next piece off a request, which counts it as outstanding already.
    #[inline]
    pub fn next_piece(&mut self, request_id: usize) -> Piece {
        let Pending { extent_bytes, request, rest, whole, .. } = &mut self.pending[request_id];
        let range = rest.split(*extent_bytes).next().expect("some of it is left");
        *rest = ByteRange::new(range.end(), rest.length - range.length);
        let mut spare =
            || self.spare.pop().unwrap_or_else(|| Vec::with_capacity(MAX_TRANSFER_PAGES));
        let pages = match request.operation {
            _ if *whole => std::mem::take(&mut request.pages),
            Operation::Read(_) => spare(),
            Operation::Write(_) => {
                let mut pages = spare();
                pages.extend(request.pages.drain(..range.page_count()));
                pages
            }
            _ => Vec::new(),
        };
        let Request { volume, operation, range: request, .. } = *request;
        Piece { request_id, volume, range, request, operation, only_waits: false, pages }
    }

    /// Takes in the reply to a piece, and completes its request if that was the last.
    /// After a piece of a `Zero`, returns the volume, which may now have another to send.
    pub fn collect(&mut self, mut reply: Reply) -> Option<VolumeIndex> {
        let pending = &mut self.pending[reply.request_id];
        pending.missed |= reply.missed;
        pending.result = pending.result.and(reply.result);
        if pending.whole {
            pending.request.pages = reply.pages;
        } else if reply.pages.capacity() > 0 {
            if matches!(pending.request.operation, Operation::Read(_)) && pending.result.is_ok() {
                pending.insert_pages(&mut reply);
            }
            reply.pages.clear();
            self.spare.push(reply.pages);
        }
        let (index, is_zero) = (pending.index, pending.request.operation == Operation::Zero);
        self.count_down(reply.request_id);
        if is_zero {
            self.zeroing.end_piece(index);
        }
        is_zero.then_some(index)
    }

    #[inline]
    fn count_down(&mut self, request_id: usize) {
        let pending = &mut self.pending[request_id];
        pending.outstanding -= 1;
        if pending.outstanding == 0 {
            let pending = self.pending.remove(request_id);
            self.complete(pending);
        }
    }

    fn complete(&mut self, pending: Pending) {
        self.barriers.end_request(pending.registration);
        let Pending { queue, index, mut request, result, .. } = pending;
        match result {
            Ok(Outcome::Done) => {
                self.counters.succeeded(
                    index,
                    &request,
                    pending.missed,
                    pending.submitted.elapsed(),
                );
            }
            Err(BlockError::Medium) => self.counters.medium_error(index),
            _ => {}
        }
        if result.is_err() || !matches!(request.operation, Operation::Read(_)) {
            request.pages.clear();
        }
        if let Some(queue) = queue.upgrade() {
            queue.borrow_mut().push(Completion { tag: request.tag, result, pages: request.pages });
        }
    }

    /// Drops `open` once the requests in `scope` that have been taken for a volume have ended.
    pub fn barrier(&mut self, index: VolumeIndex, scope: Scope, open: oneshot::Sender<()>) {
        let pending = self.pending.iter().map(|(_, pending)| pending.registration);
        self.barriers.add(index, scope, pending, open);
    }
}

impl Pending {
    fn next_wait(&mut self, request_id: usize) -> Piece {
        let Request { volume, operation, range: request, .. } = self.request;
        let (range, pages) = (self.skipped.next_wait(self.extent_bytes), Vec::new());
        Piece { request_id, volume, range, request, operation, only_waits: true, pages }
    }

    /// Moves the pages of one piece of a read in among those that came back before it.
    fn insert_pages(&mut self, reply: &mut Reply) {
        let (range, extent_bytes) = (self.request.range, self.extent_bytes);
        let number = reply.offset / extent_bytes - range.offset / extent_bytes;
        let earlier = range.split(extent_bytes).zip(0..number);
        let arrived = earlier.filter(|(_, number)| self.arrived >> number & 1 == 1);
        let before: usize = arrived.map(|(piece, _)| piece.page_count()).sum();
        let count = reply.pages.len();
        self.request.pages.append(&mut reply.pages);
        self.request.pages[before..].rotate_right(count);
        self.arrived |= 1 << number;
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;
    use std::task::{Context, Poll, Waker};

    use remora_block::Retention;
    use remora_loop::Simulation;
    use remora_pages::PageMut;

    use super::*;
    use crate::contents::volumes::example_volume;

    #[test]
    fn a_read_is_put_together_in_order_whichever_piece_comes_back_first() {
        Simulation::new(1, 0).block_on(async {
            let (mut origin, volume) = (Origin::default(), example_volume());
            let completions = Rc::<RefCell<Completions>>::default();
            origin.counters().attach(VolumeIndex(0));
            let (range, operation) =
                (ByteRange::of_pages(62..130), Operation::Read(Retention::Normal));
            let request =
                Request { tag: 7, volume: volume.id, range, operation, pages: Vec::new() };
            let (id, count) =
                origin.begin(VolumeIndex(0), &volume, request, Rc::downgrade(&completions), 2);
            let mut pieces: Vec<_> = (0..count).map(|_| origin.next_piece(id)).collect();
            pieces.rotate_right(1);
            let poll = || completions.borrow_mut().poll(&mut Context::from_waker(Waker::noop()));
            for mut piece in pieces {
                assert!(poll().is_pending());
                let numbered =
                    |number| PageMut::copy_of(&[u8::try_from(number).unwrap(); _]).freeze();
                piece.pages.extend(piece.range.pages().map(numbered));
                origin.collect(Reply::to(piece, Ok(Outcome::Done)));
            }
            let Poll::Ready(completion) = poll() else { panic!("every piece is back") };
            assert!(completion.pages.iter().map(|page| page[0]).eq(62..130));
        });
    }
}
