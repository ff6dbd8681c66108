//! SARC's adaptation: how much of a shard SEQ should have.

use std::sync::Arc;

use remora_reactor::ReactorId;

use super::aggregator::{Aggregator, Evidence};

/// Above this ratio, a hit at the bottom of SEQ is enough to make it grow.
pub const LARGE_RATIO: f64 = 20.0;

/// A shard publishes its evidence once in this many evictions.
const PUBLISH_EVERY: u32 = 32;

pub struct Balance {
    capacity_pages: u64,
    /// Sequential misses since the last hit at the bottom of RANDOM.
    sequential_misses: u64,
    /// From -1 to 1: how fast SEQ should shrink or grow.
    adapt: f64,
    desired_pages: f64,
    shard: ReactorId,
    aggregator: Arc<Aggregator>,
    unpublished: Evidence,
    evictions: u32,
}

impl Balance {
    pub fn new(capacity_pages: u64, shard: ReactorId, aggregator: Arc<Aggregator>) -> Self {
        Self {
            capacity_pages,
            sequential_misses: 0,
            adapt: 0.0,
            desired_pages: 0.0,
            shard,
            aggregator,
            unpublished: Evidence::default(),
            evictions: 0,
        }
    }

    /// The paper's ΔL: the size of a list's bottom.
    pub fn bottom_pages(&self) -> u64 {
        (self.capacity_pages / 50).max(1)
    }

    #[allow(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "it is clamped")]
    pub fn desired_pages(&self) -> u64 {
        self.desired_pages as u64
    }

    pub fn adapt(&self) -> f64 {
        self.adapt
    }

    /// What a page is worth to SEQ, over what it is worth to RANDOM.
    pub fn ratio(&self, sequential_pages: u64) -> f64 {
        ratio(self.sequential_misses, self.bottom_pages(), sequential_pages)
    }

    pub fn sequential_miss(&mut self) {
        self.sequential_misses += 1;
        self.unpublished.sequential_misses += 1;
    }

    pub fn random_bottom_hit(&mut self, sequential_pages: u64) {
        self.adapt = (self.ratio(sequential_pages) - 1.0).clamp(-1.0, 1.0);
        self.sequential_misses = 0;
        self.unpublished.random_bottom_hits += 1;
    }

    pub fn sequential_bottom_hit(&mut self, sequential_pages: u64) {
        if self.ratio(sequential_pages) > LARGE_RATIO {
            self.adapt = 1.0;
        }
        self.unpublished.sequential_bottom_hits += 1;
    }

    /// Moves the desired size after an eviction.
    pub fn evicted(&mut self, freed_pages: u64, sequential_pages: u64) {
        if self.aggregator.shards() > 1 {
            self.evictions = self.evictions.wrapping_add(1);
            if self.evictions.is_multiple_of(PUBLISH_EVERY) {
                let evidence = std::mem::take(&mut self.unpublished);
                self.aggregator.publish(self.shard, evidence, sequential_pages);
                self.aggregator.aggregate(self.bottom_pages());
            }
            self.adapt = self.aggregator.adapt();
        }
        self.desired_pages = if self.desired_pages > 0.0 {
            let moved = self.desired_pages + self.adapt * freed_pages as f64 / 2.0;
            moved.clamp(0.0, self.capacity_pages as f64)
        } else {
            sequential_pages as f64
        };
    }
}

/// The marginal utility of SEQ, over the time of one hit at the bottom of RANDOM.
pub fn ratio(sequential_misses: u64, bottom_pages: u64, sequential_pages: u64) -> f64 {
    2.0 * sequential_misses as f64 * bottom_pages as f64 / sequential_pages.max(1) as f64
}
