//! Marginal utility: what one more page is worth to each list. It is measured under every policy.

pub mod aggregator;
pub mod balance;
pub mod hit_curve;

use self::balance::Balance;
use self::hit_curve::HitCurve;
use crate::contents::read::{Lookup, Read};
use crate::directory::Directory;
use crate::directory::track::{Key, ListId, Mask, Track, count};

/// Feeds reads and evictions to the forecast and to SARC's adaptation.
pub struct Utility {
    hit_curve: HitCurve,
    balance: Balance,
}

impl Utility {
    pub fn new(hit_curve: HitCurve, balance: Balance) -> Self {
        Self { hit_curve, balance }
    }

    /// That of a cache's only shard.
    #[cfg(test)]
    pub fn example(capacity_pages: u64, adaptation: balance::Adaptation) -> Self {
        let (shard, aggregator) = (remora_loop::ReactorId::FIRST, aggregator::Aggregator::new(1));
        let balance = Balance::new(capacity_pages, adaptation, shard, aggregator.into());
        Self::new(HitCurve::new(capacity_pages), balance)
    }

    pub fn hit_curve(&self) -> &HitCurve {
        &self.hit_curve
    }

    pub fn balance(&self) -> &Balance {
        &self.balance
    }

    /// Counts a read. Returns whether that ended a period, and so halved the counts.
    #[inline]
    pub fn count_read(&mut self) -> bool {
        self.hit_curve.count_read()
    }

    /// Learns from a read, before it moves anything, what the bottoms of the lists are worth.
    #[inline]
    pub fn observe(&mut self, read: &Read, lookup: Lookup, directory: &Directory) {
        let Some(index) = lookup.known.filter(|_| !lookup.missing) else {
            return self.observe_miss(read, directory);
        };
        let track = &directory[index];
        // Read-ahead would hit in a smaller cache too.
        if !lookup.guessed && self.hit_curve.samples_hit() && track.list() != ListId::Hinted {
            self.hit_curve.hit(directory.depth(track), directory.list(track.list()).pages);
        }
        self.balance.hit(track, directory);
    }

    fn observe_miss(&mut self, read: &Read, directory: &Directory) {
        let mut missing = read.tracks().map(|(key, mask)| (key, directory.missing(key, mask)));
        if let Some((key, mask)) = missing.find(|&(_, mask)| mask != 0)
            && let Some(found) = self.hit_curve.miss(key, mask)
        {
            self.balance.ghost_hit(&found, directory.list(ListId::Sequential).pages);
        }
    }

    /// Counts a miss that the policy takes for part of a stream.
    pub fn sequential_miss(&mut self) {
        self.balance.sequential_miss();
    }

    /// Learns from a track that is being read ahead whether SEQ had let go of it.
    pub fn reading_ahead(&mut self, key: Key, pages: Mask) {
        if let Some(found) = self.hit_curve.fetched_again(key, pages) {
            self.balance.refetched(&found);
        }
    }

    /// Learns from a track that is about to be evicted.
    #[inline]
    pub fn evicting(&mut self, track: &Track, directory: &Directory) {
        let (list, freed) = (track.list(), count(track.held));
        if matches!(list, ListId::Random | ListId::Sequential) {
            self.hit_curve.evicted(track.key, track.held, list);
        }
        let from_sequential = if list == ListId::Sequential { freed } else { 0 };
        self.balance.evicted(freed, directory.list(ListId::Sequential).pages - from_sequential);
    }
}

#[cfg(test)]
mod tests {
    use super::balance::Adaptation;
    use super::*;
    use crate::contents::volumes::Volumes;
    use crate::contents::{Contents, Promotion};

    /// What has been learnt once a track has left `list` and is missed.
    fn after_missing_what_left(list: ListId, adaptation: Adaptation) -> Utility {
        let mut contents = Contents::new(256, Volumes::example(1));
        let (mut utility, read) = (Utility::example(256, adaptation), Read::example(0..8));
        contents.touch(&read, None, list, Promotion::Never);
        let index = contents.directory().list(list).oldest;
        utility.evicting(&contents.directory()[index], contents.directory());
        contents.evict(index);

        utility.count_read();
        utility.observe(&read, Lookup::of(&read, contents.directory()), contents.directory());
        utility
    }

    #[test]
    fn a_larger_cache_would_have_hit_what_was_evicted_unless_it_was_spent() {
        let hits_at_twice = |list| {
            let utility = after_missing_what_left(list, Adaptation::Published);
            utility.hit_curve().forecast(256).hits_at_twice
        };
        assert_eq!(
            [ListId::Random, ListId::Sequential, ListId::Spent].map(hits_at_twice),
            [1, 1, 0]
        );
    }

    #[test]
    fn a_ghost_of_random_shrinks_seq_only_if_damped() {
        let adapt = |how| after_missing_what_left(ListId::Random, how).balance().adapt();
        assert_eq!([Adaptation::Damped, Adaptation::Published].map(adapt), [-1.0, 0.0]);
    }
}
