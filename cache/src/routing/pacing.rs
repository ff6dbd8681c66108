//! Keeping background reads within bounds, and timing drives and hits for the prefetch horizon.

use std::time::Duration;

use remora_loop::{self as reactor, Instant};

use crate::directory::track::TRACK_PAGES;

/// While hosts are missing, only this many hinted tracks are read at a time.
const YIELDING_TRACKS: u64 = 4;

/// Hints yield for this many drive reads' time after a miss.
const YIELD_FOR: u32 = 32;

/// The times are worked out afresh after this many reads.
const READS_PER_MEASUREMENT: u64 = 256;

/// Why a drive read was started.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// A host's read needs it, all but `extra_pages` of it.
    Demand {
        extra_pages: u64,
    },
    ReadAhead,
    Hint,
}

pub struct Pacing {
    limit_pages: u64,
    /// Pages on their way that no host has asked for.
    background_pages: u64,
    hinted_tracks: u64,
    yield_until: Instant,
    miss_time: Duration,
    hit_time: Duration,
    /// Reads since the last measurement, and the reactor's busy time then.
    reads: u64,
    busy: Duration,
}

impl Pacing {
    pub fn new(limit_pages: u64) -> Self {
        Self {
            limit_pages,
            background_pages: 0,
            hinted_tracks: 0,
            yield_until: Instant::default(),
            miss_time: Duration::from_micros(100),
            hit_time: Duration::from_micros(1),
            reads: 0,
            busy: Duration::ZERO,
        }
    }

    #[inline]
    pub fn budget_pages(&self) -> u64 {
        self.limit_pages.saturating_sub(self.background_pages)
    }

    /// How many more hinted tracks may be read now. They leave half of the limit to read-ahead.
    pub fn room_for_hints(&self) -> u64 {
        let most = self.limit_pages / 2 / TRACK_PAGES;
        let most = if reactor::now() < self.yield_until { most.min(YIELDING_TRACKS) } else { most };
        most.saturating_sub(self.hinted_tracks)
    }

    #[inline]
    pub fn count_read(&mut self) {
        self.reads += 1;
    }

    pub fn unhinted_miss(&mut self) {
        self.yield_until = reactor::now() + self.miss_time * YIELD_FOR;
    }

    pub fn read_started(&mut self, purpose: Purpose, pages: u64) {
        let (pages, tracks) = load(purpose, pages);
        self.background_pages += pages;
        self.hinted_tracks += tracks;
    }

    /// Now and then returns new times for a drive read and for a hit.
    pub fn read_ended(
        &mut self,
        purpose: Purpose,
        pages: u64,
        started: Instant,
    ) -> Option<(Duration, Duration)> {
        let (pages, tracks) = load(purpose, pages);
        self.background_pages -= pages;
        self.hinted_tracks -= tracks;
        if purpose != Purpose::ReadAhead {
            // Slow to rise, since much of a long time is a queue that prefetching made itself.
            let time = started.elapsed();
            self.miss_time = match time.checked_sub(self.miss_time) {
                Some(more) => self.miss_time + more / 64,
                None => self.miss_time - (self.miss_time - time) / 8,
            };
        }
        (self.reads >= READS_PER_MEASUREMENT).then(|| {
            // All that the reactor did for a read, from socket to socket. A simulation has none.
            let busy =
                reactor::busy_time() - std::mem::replace(&mut self.busy, reactor::busy_time());
            let reads = u32::try_from(std::mem::take(&mut self.reads)).unwrap_or(u32::MAX);
            if !busy.is_zero() {
                self.hit_time = (self.hit_time * 3 + busy / reads) / 4;
            }
            (self.miss_time, self.hit_time)
        })
    }
}

/// The background pages and the hinted tracks in a drive read of `pages`.
fn load(purpose: Purpose, pages: u64) -> (u64, u64) {
    match purpose {
        Purpose::Demand { extra_pages } => (extra_pages, 0),
        Purpose::ReadAhead => (pages, 0),
        Purpose::Hint => (pages, pages.div_ceil(TRACK_PAGES)),
    }
}

#[cfg(test)]
mod tests {
    use remora_loop::Simulation;

    use super::*;

    #[test]
    fn hints_get_half_of_the_budget_and_yield_to_misses() {
        Simulation::new(1, 0).block_on(async {
            let mut pacing = Pacing::new(256);
            pacing.read_started(Purpose::Hint, 24);
            assert_eq!((pacing.budget_pages(), pacing.room_for_hints()), (232, 13));
            pacing.unhinted_miss();
            assert_eq!(pacing.room_for_hints(), 1);
            pacing.read_ended(Purpose::Hint, 24, reactor::now());
            assert_eq!((pacing.budget_pages(), pacing.room_for_hints()), (256, YIELDING_TRACKS));
        });
    }
}
