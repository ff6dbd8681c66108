//! Counting how often things happen, in bounded memory.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use remora_loop::{self as reactor, Instant};

const MAX_KEYS: usize = 1 << 16;

/// Counts that all start again after a period. Keys are kept only as hashes, since hosts choose them.
pub(crate) struct Tally {
    period: Duration,
    began: Instant,
    counts: HashMap<u64, u32>,
}

impl Tally {
    pub fn new(period: Duration) -> Self {
        Self { period, began: reactor::now(), counts: HashMap::new() }
    }

    /// Counts `key` once more, and gives its count. With no room for it, that is `u32::MAX`.
    pub fn add(&mut self, key: impl Hash) -> u32 {
        if self.counts.is_empty() || self.began.elapsed() >= self.period {
            *self = Self::new(self.period);
        }
        let key = self.counts.hasher().hash_one(key);
        if self.counts.len() == MAX_KEYS && !self.counts.contains_key(&key) {
            return u32::MAX;
        }
        *self.counts.entry(key).and_modify(|count| *count = count.saturating_add(1)).or_insert(1)
    }

    pub fn get(&self, key: impl Hash) -> u32 {
        self.counts.get(&self.counts.hasher().hash_one(key)).copied().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use remora_loop::Simulation;

    use super::*;

    #[test]
    fn counts_are_bounded_and_start_again() {
        Simulation::new(1, 0).block_on(async {
            let mut tally = Tally::new(Duration::from_secs(60));
            assert!((0..MAX_KEYS).all(|key| tally.add(key) == 1));
            assert_eq!((tally.add(MAX_KEYS), tally.add(0usize)), (u32::MAX, 2));
            reactor::sleep(Duration::from_secs(60)).await;
            assert_eq!((tally.add(MAX_KEYS), tally.get(0usize)), (1, 0));
        });
    }
}
