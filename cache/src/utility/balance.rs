//! SARC's adaptation: how much of a shard SEQ should have.

use std::sync::Arc;

use remora_loop::ReactorId;

use super::aggregator::{Aggregator, Evidence, LARGE_RATIO, ratio};
use super::hit_curve::GhostHit;
use crate::directory::Directory;
use crate::directory::track::{ListId, TRACK_PAGES, Track};

/// A shard publishes its evidence once in this many evictions.
const PUBLISH_EVERY: u32 = 32;

/// If damped, SEQ may grow this much for each sequential miss.
const CREDIT_PER_MISS_PAGES: f64 = 64.0;

/// How the desired size of SEQ moves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Adaptation {
    /// As in the paper.
    Published,
    /// Only as far as sequential misses have earned, so that a fast scan cannot swing it far past
    /// what it needs. Ghosts count as evidence too.
    Damped,
}

pub struct Balance {
    capacity_pages: u64,
    /// Sequential misses since the last hit at the bottom of RANDOM.
    sequential_misses: u64,
    /// From -1 to 1: how fast SEQ should shrink or grow.
    adapt: f64,
    desired_pages: f64,
    damped: bool,
    /// If damped, the growth that sequential misses have earned.
    credit_pages: f64,
    /// Pages evicted since the last hit at the bottom of RANDOM.
    random_idle_pages: u64,
    shard: ReactorId,
    aggregator: Arc<Aggregator>,
    unpublished: Evidence,
    evictions: u32,
}

impl Balance {
    pub fn new(
        capacity_pages: u64,
        adaptation: Adaptation,
        shard: ReactorId,
        aggregator: Arc<Aggregator>,
    ) -> Self {
        Self {
            capacity_pages,
            sequential_misses: 0,
            adapt: 0.0,
            desired_pages: 0.0,
            damped: adaptation == Adaptation::Damped,
            credit_pages: 0.0,
            random_idle_pages: 0,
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
        self.credit_pages =
            (self.credit_pages + CREDIT_PER_MISS_PAGES).min(self.bottom_pages().max(64) as f64);
    }

    /// The list that should give up its tail. Both must have one.
    pub fn victim_list(&self, directory: &Directory) -> ListId {
        let random = directory.list(ListId::Random);
        let sequential = directory.list(ListId::Sequential);
        let age = |index| directory.age(&directory[index]);
        let from_sequential = if random.pages.min(sequential.pages) < self.bottom_pages() {
            age(sequential.oldest) > age(random.oldest)
        } else {
            sequential.pages > self.desired_pages()
        };
        if from_sequential { ListId::Sequential } else { ListId::Random }
    }

    /// Learns from a hit, before its track moves.
    #[inline]
    pub fn hit(&mut self, track: &Track, directory: &Directory) {
        let sequential_pages = directory.list(ListId::Sequential).pages;
        match track.list() {
            ListId::Random if self.is_at_bottom(track, directory) => {
                self.random_bottom_hits(1, sequential_pages);
            }
            ListId::Sequential if self.is_at_bottom(track, directory) => {
                self.sequential_bottom_hit(sequential_pages);
            }
            _ => {}
        }
    }

    /// Learns from a miss on a track that was evicted lately.
    pub fn ghost_hit(&mut self, found: &GhostHit, sequential_pages: u64) {
        // A RANDOM list that is too short for its working set may see no hit at all.
        if self.damped
            && found.list == ListId::Random
            && found.beyond_pages < self.capacity_pages / 8
        {
            self.random_bottom_hits(found.weight, sequential_pages);
        }
        self.refetched(found);
    }

    /// The paper's test, which takes a list's stamps to be evenly spread.
    #[inline]
    fn is_at_bottom(&self, track: &Track, directory: &Directory) -> bool {
        let list = directory.list(track.list());
        let oldest = directory.age(&directory[list.oldest]);
        let span = oldest.saturating_sub(directory.age(&directory[list.newest]));
        let height = oldest.saturating_sub(directory.age(track));
        height * list.pages <= self.bottom_pages() * span
    }

    fn random_bottom_hits(&mut self, hits: u64, sequential_pages: u64) {
        self.adapt = (self.ratio(sequential_pages) / hits as f64 - 1.0).clamp(-1.0, 1.0);
        (self.sequential_misses, self.random_idle_pages) = (0, 0);
        self.unpublished.random_bottom_hits += hits;
    }

    /// Grows SEQ for a track that it has had to fetch again, if the bottom of RANDOM has earned
    /// nothing meanwhile. Read-ahead hides such a track from the count of misses.
    pub fn refetched(&mut self, found: &GhostHit) {
        if self.damped
            && found.list == ListId::Sequential
            && self.random_idle_pages > found.beyond_pages
        {
            self.desired_pages += (2 * TRACK_PAGES * found.weight) as f64;
        }
    }

    fn sequential_bottom_hit(&mut self, sequential_pages: u64) {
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
        self.random_idle_pages += freed_pages;
        let step = self.adapt * freed_pages as f64 / 2.0;
        self.desired_pages = if self.damped {
            let step = step.min(self.credit_pages);
            self.credit_pages -= step.max(0.0);
            // Below its bottom SEQ is ruled by age, and a wish far above its size is stale.
            let most = sequential_pages + self.bottom_pages();
            (self.desired_pages + step).min(most as f64).max(self.bottom_pages() as f64)
        } else if self.desired_pages > 0.0 {
            (self.desired_pages + step).clamp(0.0, self.capacity_pages as f64)
        } else {
            sequential_pages as f64
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damping_lets_seq_grow_only_by_what_its_misses_have_earned() {
        let growth = |adaptation| {
            let aggregator = Arc::new(Aggregator::new(1));
            let mut balance = Balance::new(10_000, adaptation, ReactorId::FIRST, aggregator);
            balance.evicted(8, 200);
            balance.sequential_miss();
            balance.random_bottom_hits(1, 200);
            (0..100).for_each(|_| balance.evicted(8, 200));
            balance.desired_pages() - 200
        };
        assert_eq!([Adaptation::Published, Adaptation::Damped].map(growth), [400, 64]);
    }

    #[test]
    fn one_shards_misses_are_weighed_against_anothers_hits() {
        let aggregator = Aggregator::new(2);
        let round = |sequential_misses, random_bottom_hits| {
            let none = Evidence::default();
            aggregator.publish(ReactorId(0), Evidence { sequential_misses, ..none }, 300);
            aggregator.publish(ReactorId(1), Evidence { random_bottom_hits, ..none }, 100);
            aggregator.aggregate(10);
            aggregator.adapt()
        };
        assert_eq!(round(0, 3), -1.0);
        assert_eq!(round(10, 0), -1.0, "misses alone decide nothing");
        assert_eq!(round(20, 2), 0.5, "but they are remembered: 2 * 30 * 20 / 400 / 2 - 1");
    }
}
