//! One adaptation for all shards, from the counters that each publishes.
//!
//! It has no thread. A shard that has just published runs it, unless another is doing so, so no
//! shard ever waits and an idle appliance does nothing.

use remora_loop::ReactorId;

use crate::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::atomic::{AtomicBool, AtomicU64};

/// Above this ratio, a hit at the bottom of SEQ is enough to make it grow.
pub const LARGE_RATIO: f64 = 20.0;

/// What a shard has seen since it last published.
#[derive(Clone, Copy, Default)]
pub struct Evidence {
    pub sequential_misses: u64,
    pub random_bottom_hits: u64,
    pub sequential_bottom_hits: u64,
}

/// One shard's counters, on a cache line of their own. The aggregator takes the first three.
#[derive(Default)]
#[repr(align(128))]
struct Published {
    sequential_misses: AtomicU64,
    random_bottom_hits: AtomicU64,
    sequential_bottom_hits: AtomicU64,
    sequential_pages: AtomicU64,
}

pub struct Aggregator {
    shards: Box<[Published]>,
    running: AtomicBool,
    /// Sequential misses since the last hit at the bottom of any RANDOM list.
    sequential_misses: AtomicU64,
    /// The bits of an `f64`.
    adapt: AtomicU64,
}

impl Aggregator {
    pub fn new(shards: usize) -> Self {
        Self {
            shards: (0..shards).map(|_| Published::default()).collect(),
            running: AtomicBool::new(false),
            sequential_misses: AtomicU64::new(0),
            adapt: AtomicU64::new(0f64.to_bits()),
        }
    }

    pub fn shards(&self) -> usize {
        self.shards.len()
    }

    /// From -1 to 1: how fast every SEQ list should shrink or grow.
    pub fn adapt(&self) -> f64 {
        f64::from_bits(self.adapt.load(Relaxed))
    }

    pub fn publish(&self, shard: ReactorId, evidence: Evidence, sequential_pages: u64) {
        let published = &self.shards[shard.0];
        published.sequential_misses.fetch_add(evidence.sequential_misses, Relaxed);
        published.random_bottom_hits.fetch_add(evidence.random_bottom_hits, Relaxed);
        published.sequential_bottom_hits.fetch_add(evidence.sequential_bottom_hits, Relaxed);
        published.sequential_pages.store(sequential_pages, Relaxed);
    }

    /// Applies SARC's rule to the sums, for shards whose lists have bottoms of `bottom_pages`.
    pub fn aggregate(&self, bottom_pages: u64) {
        if self.running.compare_exchange(false, true, Acquire, Relaxed).is_err() {
            return;
        }
        let take = |counter: fn(&Published) -> &AtomicU64| -> u64 {
            self.shards.iter().map(|shard| counter(shard).swap(0, Relaxed)).sum()
        };
        let misses = self.sequential_misses.load(Relaxed) + take(|shard| &shard.sequential_misses);
        let random_hits = take(|shard| &shard.random_bottom_hits);
        let sequential_hits = take(|shard| &shard.sequential_bottom_hits);
        let pages = self.shards.iter().map(|shard| shard.sequential_pages.load(Relaxed)).sum();
        let ratio = ratio(misses, bottom_pages * self.shards() as u64, pages);
        if random_hits > 0 {
            let adapt = (ratio / random_hits as f64 - 1.0).clamp(-1.0, 1.0);
            self.adapt.store(adapt.to_bits(), Relaxed);
        } else if sequential_hits > 0 && ratio > LARGE_RATIO {
            self.adapt.store(1f64.to_bits(), Relaxed);
        }
        self.sequential_misses.store(if random_hits > 0 { 0 } else { misses }, Relaxed);
        self.running.store(false, Release);
    }
}

/// The marginal utility of SEQ, over the time of one hit at the bottom of RANDOM.
pub fn ratio(sequential_misses: u64, bottom_pages: u64, sequential_pages: u64) -> f64 {
    2.0 * sequential_misses as f64 * bottom_pages as f64 / sequential_pages.max(1) as f64
}
