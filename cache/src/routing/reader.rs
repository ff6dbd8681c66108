//! Reads at their owner: hits, misses, and the background reads that the shard asks for.

use std::ops::Range;
use std::time::Duration;

use remora_block::{BlockError, Outcome};
use remora_loop::{self as reactor, Instant, ReactorId};
use remora_pages::{Page, Pages};
use slab::Slab;

use super::in_flight::{DriveRead, InFlight};
use super::message::{Piece, Reply};
use super::pacing::{Pacing, Purpose};
use super::waiter::{Waiter, distance};
use crate::contents::outbox::{Action, ShardMessage};
use crate::contents::read::Read;
use crate::directory::track::VolumeIndex;
use crate::per_volume::PerVolume;
use crate::shard::{Decision, Shard};

/// The I/O that a [`Reader`] needs.
pub trait ReadIo {
    /// Reads from a volume's store, and later passes the result to [`Reader::finish`] with `id`.
    fn start_read(&mut self, id: usize, volume: VolumeIndex, pages: Range<u64>);
    /// Whether the store can supply `pages` without a drive.
    fn is_unwritten(&self, volume: VolumeIndex, pages: Range<u64>) -> bool;
    fn reply(&mut self, to: ReactorId, reply: Reply);
    fn send_to_shard(&mut self, to: ReactorId, volume: VolumeIndex, message: ShardMessage);
}

pub struct Reader {
    in_flight: InFlight,
    waiters: Slab<Waiter>,
    pacing: Pacing,
    last_read: PerVolume<Instant>,
    hints_due: bool,
}

impl Reader {
    /// A reader that lets `shard` have `background_pages` on their way that no host has asked for.
    pub fn new(shard: &mut Shard, background_pages: u64) -> Self {
        shard.set_budget_pages(background_pages);
        Self {
            in_flight: InFlight::default(),
            waiters: Slab::new(),
            pacing: Pacing::new(background_pages),
            last_read: PerVolume::default(),
            hints_due: false,
        }
    }

    pub fn attach(&mut self, volume: VolumeIndex) {
        self.in_flight.unregister_all(volume);
        self.last_read.reset(volume);
    }

    /// Keeps the drive reads under way from being joined or cached for `pages`.
    pub fn invalidate(&mut self, volume: VolumeIndex, pages: Range<u64>) {
        self.in_flight.unregister(volume, pages);
    }

    pub fn invalidate_all(&mut self, volume: VolumeIndex) {
        self.in_flight.unregister_all(volume);
    }

    pub fn since_last_read(&self, volume: VolumeIndex) -> Duration {
        self.last_read[volume].elapsed()
    }

    /// Whether hints are waiting for another call of [`Self::run_actions`].
    pub fn hints_due(&self) -> bool {
        self.hints_due
    }

    /// Serves a read into `pages` if all of them are here.
    #[inline]
    pub fn read_cached(
        &mut self,
        shard: &mut Shard,
        io: &mut impl ReadIo,
        read: &Read,
        pages: &mut Vec<Page>,
    ) -> bool {
        let hit = shard.contents().gather(read.volume, read.pages.clone(), pages);
        if hit {
            self.record(shard, read);
            self.run_actions(shard, io);
        } else {
            pages.clear();
        }
        hit
    }

    /// Serves a piece of a read, and replies now or when its pages have come.
    pub fn read(
        &mut self,
        shard: &mut Shard,
        io: &mut impl ReadIo,
        from: ReactorId,
        read: &Read,
        mut piece: Piece,
    ) {
        if self.read_cached(shard, io, read, &mut piece.pages) {
            return io.reply(from, Reply::to(piece, Ok(Outcome::Done)));
        }
        let cached = |page| shard.contents().peek(read.volume, page).cloned();
        let key = self.waiters.insert(Waiter::new(from, piece, cached));
        let decision = self.record(shard, &Read { waits: true, ..read.clone() });
        self.stage(shard, io, key, read, decision.staged);
        let waiter = &mut self.waiters[key];
        for page in read.pages.clone() {
            if waiter.lacks(page) && self.in_flight.join(read.volume, page, key) {
                waiter.expect_delivery();
            }
        }
        if waiter.missed() && !decision.hinted {
            self.pacing.unhinted_miss();
        }
        self.run_actions(shard, io);
    }

    /// Takes the result of a drive read to the shard and to those that wait for it.
    pub fn finish(
        &mut self,
        shard: &mut Shard,
        io: &mut impl ReadIo,
        id: usize,
        result: &Result<Pages, BlockError>,
    ) {
        if let Ok(data) = result {
            let pages = self.in_flight.pages(id);
            assert_eq!(data.len(), distance(pages.start, pages.end), "a store reads every page");
        }
        let DriveRead { volume, pages, purpose, started, waiters } =
            self.in_flight.remove(id, |read, page| match result {
                Ok(data) => shard.fill(read.volume, page, &data[distance(read.pages.start, page)]),
                Err(_) => shard.discard(read.volume, page..page + 1),
            });
        for (waiter, wanted) in waiters {
            let data = match result {
                Ok(data) => {
                    Ok(&data
                        [distance(pages.start, wanted.start)..distance(pages.start, wanted.end)])
                }
                Err(error) if wanted == pages => Err(*error),
                // The page that failed the read may be none of this waiter's.
                Err(_) => {
                    let retry =
                        self.start(io, volume, wanted.clone(), Purpose::Demand { extra_pages: 0 });
                    self.count_miss(io, waiter, volume, wanted.clone());
                    self.in_flight.add_waiter(retry, waiter, wanted);
                    continue;
                }
            };
            if self.waiters[waiter].deliver(wanted.start, data) {
                let (to, reply) = self.waiters.remove(waiter).into_reply();
                io.reply(to, reply);
            }
        }
        if let Some((miss, hit)) = self.pacing.read_ended(purpose, pages.end - pages.start, started)
        {
            shard.set_times(miss, hit);
        }
        shard.set_budget_pages(self.pacing.budget_pages());
        self.run_actions(shard, io);
    }

    /// Does what the shard has asked for, and lets it go on with its hints.
    #[inline]
    pub fn run_actions(&mut self, shard: &mut Shard, io: &mut impl ReadIo) {
        self.drain(shard, io, Purpose::ReadAhead);
        self.hints_due = shard.has_hints() && {
            let unfinished = shard.advance_hints(self.pacing.room_for_hints());
            self.drain(shard, io, Purpose::Hint);
            unfinished
        };
        shard.set_budget_pages(self.pacing.budget_pages());
    }

    #[inline]
    fn drain(&mut self, shard: &mut Shard, io: &mut impl ReadIo, purpose: Purpose) {
        while let Some(action) = shard.next_action() {
            match action {
                Action::Fetch(volume, pages) => self.fetch(shard, io, volume, pages, purpose),
                Action::Send(to, volume, message) => io.send_to_shard(to, volume, message),
            }
        }
    }

    #[inline]
    fn record(&mut self, shard: &mut Shard, read: &Read) -> Decision {
        self.pacing.count_read();
        self.last_read[read.volume] = reactor::now();
        shard.read(read)
    }

    /// Starts a drive read for each part of `staged` that is neither here nor on its way.
    fn stage(
        &mut self,
        shard: &Shard,
        io: &mut impl ReadIo,
        waiter: usize,
        read: &Read,
        mut staged: Range<u64>,
    ) {
        loop {
            let lacks = |page| match read.pages.contains(&page) {
                true => self.waiters[waiter].lacks(page),
                false => shard.contents().peek(read.volume, page).is_none(),
            };
            let Some(gap) = self.in_flight.next_gap(read.volume, &mut staged, lacks) else {
                return;
            };
            let wanted = gap.start.max(read.pages.start)..gap.end.min(read.pages.end);
            let extra_pages = gap.end - gap.start - wanted.end.saturating_sub(wanted.start);
            self.count_miss(io, waiter, read.volume, wanted);
            let id = self.start(io, read.volume, gap, Purpose::Demand { extra_pages });
            self.in_flight.register(id);
        }
    }

    /// The same in the background.
    fn fetch(
        &mut self,
        shard: &Shard,
        io: &mut impl ReadIo,
        volume: VolumeIndex,
        mut pages: Range<u64>,
        purpose: Purpose,
    ) {
        let lacks = |page| shard.contents().peek(volume, page).is_none();
        while let Some(gap) = self.in_flight.next_gap(volume, &mut pages, lacks) {
            let id = self.start(io, volume, gap, purpose);
            self.in_flight.register(id);
        }
    }

    fn start(
        &mut self,
        io: &mut impl ReadIo,
        volume: VolumeIndex,
        pages: Range<u64>,
        purpose: Purpose,
    ) -> usize {
        self.pacing.read_started(purpose, pages.end - pages.start);
        let id = self.in_flight.insert(volume, pages.clone(), purpose, reactor::now());
        io.start_read(id, volume, pages);
        id
    }

    /// Marks a waiter as a miss if reading `pages` for it takes a drive.
    fn count_miss(
        &mut self,
        io: &impl ReadIo,
        waiter: usize,
        volume: VolumeIndex,
        pages: Range<u64>,
    ) {
        if !pages.is_empty() && !io.is_unwritten(volume, pages) {
            self.waiters[waiter].set_missed();
        }
    }
}

#[cfg(test)]
mod tests {
    use remora_block::{Operation, Retention};
    use remora_loop::Simulation;

    use super::*;
    use crate::config::PolicyKind;

    #[derive(Default)]
    struct Log {
        reads: Vec<(usize, Range<u64>)>,
        replies: Vec<(usize, Option<BlockError>)>,
    }

    impl ReadIo for Log {
        fn start_read(&mut self, id: usize, _: VolumeIndex, pages: Range<u64>) {
            self.reads.push((id, pages));
        }

        fn is_unwritten(&self, _: VolumeIndex, _: Range<u64>) -> bool {
            false
        }

        fn reply(&mut self, _: ReactorId, reply: Reply) {
            self.replies.push((reply.request_id, reply.result.err()));
        }

        fn send_to_shard(&mut self, _: ReactorId, _: VolumeIndex, _: ShardMessage) {
            unreachable!("there is one shard");
        }
    }

    #[test]
    fn misses_share_a_drive_read_and_are_retried_alone_if_it_fails() {
        Simulation::new(1, 0).block_on(async {
            let (mut shard, mut log) = (Shard::example(PolicyKind::Lru), Log::default());
            let mut reader = Reader::new(&mut shard, 64);
            reader.attach(VolumeIndex(0));
            for (id, pages) in [(0, 0..8), (1, 2..3)] {
                let piece = Piece::example(id, Operation::Read(Retention::Normal), pages.clone());
                reader.read(&mut shard, &mut log, ReactorId::FIRST, &Read::example(pages), piece);
            }
            for (pages, result) in
                [(0..8, Err(BlockError::Medium)), (2..3, Ok([Page::zero()].into_iter().collect()))]
            {
                let (id, asked) = log.reads.pop().unwrap();
                assert_eq!((asked, log.reads.len()), (pages, 0));
                reader.finish(&mut shard, &mut log, id, &result);
            }
            assert_eq!(log.replies, [(0, Some(BlockError::Medium)), (1, None)]);
        });
    }
}
