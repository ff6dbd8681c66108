//! What the cache reports. Each shard keeps its own figures, and they are added up on request.

use std::ops::AddAssign;

use remora_pages::PAGE_BYTES;
use serde::{Deserialize, Serialize};

/// Adds the named fields of one value to those of another.
macro_rules! add_fields {
    ($to:ident += $from:ident: $($field:ident),+ $(,)?) => { $($to.$field += $from.$field;)+ };
}

/// Pages brought in from the drives, by the reason, and what became of the guesses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Staging {
    /// Fetched because a host's read lacked them.
    pub demand_pages: u64,
    /// Fetched because a host had hinted at them.
    pub hinted_pages: u64,
    /// Fetched ahead of a stream.
    pub read_ahead: Guesses,
    /// Fetched with a miss, as the rest of its track.
    pub widened: Guesses,
}

/// Pages fetched on a guess. Those neither used nor wasted are still waiting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Guesses {
    /// All of them.
    pub pages: u64,
    /// Those that a host then read.
    pub used_pages: u64,
    /// Those that were evicted or overwritten unread.
    pub wasted_pages: u64,
}

impl Staging {
    /// All that was brought in.
    pub fn bytes(&self) -> u64 {
        let guessed = self.read_ahead.pages + self.widened.pages;
        (self.demand_pages + self.hinted_pages + guessed) * PAGE_BYTES
    }

    pub(crate) fn fetched(&mut self, widened: bool, pages: u64) {
        self.guesses(widened).pages += pages;
    }

    pub(crate) fn used(&mut self, widened: bool, pages: u64) {
        self.guesses(widened).used_pages += pages;
    }

    pub(crate) fn wasted(&mut self, widened: bool, pages: u64) {
        self.guesses(widened).wasted_pages += pages;
    }

    fn guesses(&mut self, widened: bool) -> &mut Guesses {
        if widened { &mut self.widened } else { &mut self.read_ahead }
    }
}

impl AddAssign for Staging {
    fn add_assign(&mut self, other: Self) {
        add_fields!(self += other: demand_pages, hinted_pages, read_ahead, widened);
    }
}

impl AddAssign for Guesses {
    fn add_assign(&mut self, other: Self) {
        add_fields!(self += other: pages, used_pages, wasted_pages);
    }
}

/// The whole cache. Counts are since the start, unless they say otherwise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Statistics {
    /// Hosts' reads that started no drive read for themselves.
    pub read_hits: u64,
    /// Hosts' reads that did.
    pub read_misses: u64,
    /// How many shards these figures cover.
    pub shards: u32,
    /// The most data that it holds.
    pub capacity_bytes: u64,
    /// The most memory that its directory and ghosts take.
    pub metadata_bytes: u64,
    /// The size of RANDOM.
    pub random_bytes: u64,
    /// The size of SEQ.
    pub sequential_bytes: u64,
    /// What is held because a host will read it.
    pub hinted_bytes: u64,
    /// What hosts are done with, and goes first.
    pub spent_bytes: u64,
    /// The size that SARC is steering SEQ to.
    pub desired_sequential_bytes: u64,
    /// From -1 to 1: how fast that size is falling or rising.
    pub adapt: f64,
    /// SARC's ratio: what a page is worth to SEQ, over what it is worth to RANDOM.
    pub ratio: f64,
    /// What was brought in, and why.
    pub staging: Staging,
    /// Pages evicted to make room.
    pub evicted_pages: u64,
    /// The size of the FIFO prefetch cache, under the policies that have one.
    pub prefetch_cache_lines: u64,
    /// Reads that found their line in it.
    pub prefetch_cache_hits: u64,
    /// Reads that a hint had announced.
    pub hinted_reads: u64,
    /// Hinted tracks that are yet to be read.
    pub hints_waiting: u64,
    /// Hinted tracks that their host passed over or never came to.
    pub hints_expired: u64,
    /// Hinted ranges that were dropped because their host had too many waiting.
    pub hints_refused: u64,
    /// How many tracks ahead of a host its hints are fetched.
    pub horizon_tracks: u64,
    /// Recent reads, the older ones counting for less. The next three are out of these.
    pub recent_reads: u64,
    /// Those that hit.
    pub recent_hits: u64,
    /// An estimate of those that would have hit in half the cache.
    pub recent_hits_at_half: u64,
    /// An estimate of those that would have hit in twice the cache.
    pub recent_hits_at_twice: u64,
}

impl Statistics {
    /// The share of hosts' reads that missed, or 0 before the first.
    pub fn read_miss_ratio(&self) -> f64 {
        self.read_misses as f64 / (self.read_hits + self.read_misses).max(1) as f64
    }

    /// The data that it holds now.
    pub fn used_bytes(&self) -> u64 {
        self.random_bytes + self.sequential_bytes + self.hinted_bytes + self.spent_bytes
    }
}

impl AddAssign for Statistics {
    fn add_assign(&mut self, other: Self) {
        let (ours, theirs) = (f64::from(self.shards), f64::from(other.shards));
        let mean = |a: f64, b: f64| (a * ours + b * theirs) / (ours + theirs).max(1.0);
        (self.adapt, self.ratio) = (mean(self.adapt, other.adapt), mean(self.ratio, other.ratio));
        add_fields!(self += other:
            read_hits, read_misses, shards, capacity_bytes, metadata_bytes, random_bytes,
            sequential_bytes, hinted_bytes, spent_bytes, desired_sequential_bytes, staging,
            evicted_pages, prefetch_cache_lines, prefetch_cache_hits, hinted_reads, hints_waiting,
            hints_expired, hints_refused, horizon_tracks, recent_reads, recent_hits,
            recent_hits_at_half, recent_hits_at_twice,
        );
    }
}

/// What the cache has learnt of one volume.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Workload {
    /// Hosts' reads.
    pub reads: u64,
    /// Those that were unhinted and reached a page not read since it was cached. Only these are
    /// examined for streams.
    pub first_reads: u64,
    /// Those first reads that continued an earlier one.
    pub sequential_reads: u64,
    /// The streams that are going on, the longest first.
    pub streams: Vec<Stream>,
    /// What was brought in, and why.
    pub staging: Staging,
}

/// Four or more reads, each of which began where the last had ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stream {
    /// The byte of the volume that it will read next.
    pub next_offset: u64,
    /// How far it has come.
    pub length_bytes: u64,
}

impl Workload {
    /// The share of first reads that were sequential, or 0 before there is one.
    pub fn sequential_share(&self) -> f64 {
        self.sequential_reads as f64 / self.first_reads.max(1) as f64
    }
}

impl AddAssign for Workload {
    fn add_assign(&mut self, other: Self) {
        add_fields!(self += other: reads, first_reads, sequential_reads, staging);
        self.streams.extend(other.streams);
        self.streams.sort_by_key(|stream| (u64::MAX - stream.length_bytes, stream.next_offset));
    }
}
