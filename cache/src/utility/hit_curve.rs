//! What a little more memory, or a little less, would do to the hit rate.
//!
//! Hits are counted by their depth in their list. Evicted tracks leave ghosts, and misses on those
//! are counted by how much longer the list would have had to be.

use crate::directory::segments::Segments;
use crate::directory::track::{Key, ListId, Mask, mix, short_count};

/// A list, and the ghosts beyond it, are each cut into this many bands.
const BANDS: usize = 8;

/// One read in this many has its depth measured.
const HIT_SAMPLING: u64 = 4;

/// Big caches keep ghosts for a sample of the tracks, which needs no more than this many.
const MAX_GHOSTS: u64 = 1 << 16;

const WAYS: usize = 4;

#[derive(Clone, Copy, Default)]
struct Ghost {
    /// Bits of the key's hash that did not choose the bucket.
    tag: u16,
    /// Empty in an unused ghost.
    pages: Mask,
    sequential: bool,
    stamp: u32,
}

/// The ghosts that have fallen from one list, as if it went on.
#[derive(Default)]
struct GhostList {
    /// Advances with each page.
    clock: u32,
    segments: Segments,
}

/// A track that is wanted again after its eviction.
pub struct GhostHit {
    pub list: ListId,
    /// How much longer that list would have had to be.
    pub beyond_pages: u64,
    /// How many tracks this one stands for.
    pub weight: u64,
}

pub struct HitCurve {
    capacity_pages: u64,
    ghosts: Box<[[Ghost; WAYS]]>,
    /// One track in this many, a power of two, leaves a ghost.
    ghost_sampling: u64,
    /// From RANDOM and from SEQ.
    lists: [GhostList; 2],
    /// Every count below is halved when this runs out, so that the past fades.
    period_left: u64,
    reads: u64,
    misses: u64,
    hits: [u64; BANDS],
    ghost_hits: [u64; BANDS],
}

/// Recent reads, and how many of them hit or would have in other sizes.
pub struct Forecast {
    pub reads: u64,
    pub hits_at_half: u64,
    pub hits: u64,
    pub hits_at_twice: u64,
}

impl HitCurve {
    pub fn new(capacity_pages: u64) -> Self {
        let wanted = (2 * capacity_pages).max(16);
        let ghost_sampling = wanted.div_ceil(MAX_GHOSTS).next_power_of_two();
        let buckets = usize::try_from(wanted / ghost_sampling).unwrap_or(0) / WAYS;
        Self {
            capacity_pages: capacity_pages.max(1),
            ghosts: vec![[Ghost::default(); WAYS]; buckets].into(),
            ghost_sampling,
            lists: Default::default(),
            period_left: period(capacity_pages),
            reads: 0,
            misses: 0,
            hits: [0; BANDS],
            ghost_hits: [0; BANDS],
        }
    }

    /// Counts a read. Returns whether that ended a period, and so halved the counts.
    #[inline]
    pub fn count_read(&mut self) -> bool {
        self.reads += 1;
        self.period_left -= 1;
        if self.period_left > 0 {
            return false;
        }
        self.period_left = period(self.capacity_pages);
        let counts = self.hits.iter_mut().chain(&mut self.ghost_hits);
        counts.chain([&mut self.reads, &mut self.misses]).for_each(|count| *count /= 2);
        true
    }

    /// Whether this read is one of those whose depth is measured.
    #[inline]
    pub fn samples_hit(&self) -> bool {
        mix(self.period_left).is_multiple_of(HIT_SAMPLING)
    }

    pub fn hit(&mut self, depth_pages: u64, list_pages: u64) {
        self.hits[band(depth_pages, list_pages).min(BANDS - 1)] += HIT_SAMPLING;
    }

    /// Counts a miss on `pages` of a track, and says what a ghost knew of them.
    pub fn miss(&mut self, key: Key, pages: Mask) -> Option<GhostHit> {
        self.misses += 1;
        let found = self.fetched_again(key, pages)?;
        self.ghost_hits[band(found.beyond_pages, self.capacity_pages).min(BANDS - 1)] +=
            found.weight;
        Some(found)
    }

    /// Takes `pages` from their ghost, if they would have stayed in a list one cache longer.
    pub fn fetched_again(&mut self, key: Key, pages: Mask) -> Option<GhostHit> {
        let (bucket, tag) = self.locate(key)?;
        let mut ghosts = self.ghosts[bucket].iter_mut();
        let ghost = ghosts.find(|ghost| ghost.tag == tag && ghost.pages & pages != 0)?;
        let ghost_list = &mut self.lists[usize::from(ghost.sequential)];
        let weight = self.ghost_sampling;
        let beyond_pages = ghost_list.segments.depth(ghost.stamp, ghost_list.clock) * weight;
        ghost_list.segments.remove(ghost.stamp, short_count(ghost.pages & pages));
        ghost.pages &= !pages;
        let list = if ghost.sequential { ListId::Sequential } else { ListId::Random };
        (beyond_pages < self.capacity_pages).then_some(GhostHit { list, beyond_pages, weight })
    }

    /// Leaves a ghost of a track that RANDOM or SEQ has lost.
    pub fn evicted(&mut self, key: Key, pages: Mask, list: ListId) {
        let Some((bucket, tag)) = self.locate(key) else { return };
        let sequential = list == ListId::Sequential;
        let ghost_list = &mut self.lists[usize::from(sequential)];
        let stamp = ghost_list.clock;
        ghost_list.clock = stamp.wrapping_add(short_count(pages));
        let depth_limit = self.capacity_pages / self.ghost_sampling;
        ghost_list.segments.push_endless(stamp, short_count(pages), depth_limit);
        let staleness = |ghost: &&mut Ghost| match ghost.pages {
            0 => u32::MAX,
            _ => self.lists[usize::from(ghost.sequential)].clock.wrapping_sub(ghost.stamp),
        };
        if let Some(ghost) = self.ghosts[bucket].iter_mut().max_by_key(staleness) {
            *ghost = Ghost { tag, pages, sequential, stamp };
        }
    }

    /// The recent hits that one page earns the lists, which now hold `list_pages`. It takes the
    /// best average over any distance, so as to see a working set that nearly fits.
    pub fn hits_per_page(&self, list_pages: u64) -> f64 {
        let per_band = |pages: u64| pages.max(1) as f64 / BANDS as f64;
        let mut best = self.hits[BANDS - 1] as f64 / per_band(list_pages);
        let (mut hits, mut pages) = (0, 0.0);
        for band in self.ghost_hits {
            (hits, pages) = (hits + band, pages + per_band(self.capacity_pages));
            best = best.max(hits as f64 / pages);
        }
        best
    }

    /// The forecast for lists that now hold `list_pages`.
    pub fn forecast(&self, list_pages: u64) -> Forecast {
        let hits = self.reads.saturating_sub(self.misses);
        let kept = band(self.capacity_pages / 2, list_pages).min(BANDS);
        let lost: u64 = self.hits[kept..].iter().sum();
        let gained: u64 = self.ghost_hits.iter().sum();
        Forecast {
            reads: self.reads,
            hits_at_half: hits.saturating_sub(lost),
            hits,
            hits_at_twice: (hits + gained).min(self.reads),
        }
    }

    /// Asks the processor for the place of a track's ghost.
    #[inline]
    pub fn cpu_prefetch(&self, key: Key) {
        self.locate(key).inspect(|&(bucket, _)| remora_pages::prefetch(&self.ghosts[bucket]));
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&*self.ghosts)
    }

    #[allow(clippy::cast_possible_truncation, reason = "each use takes its own bits of the hash")]
    fn locate(&self, key: Key) -> Option<(usize, u16)> {
        let hash = key.hash();
        ((hash >> 48) & (self.ghost_sampling - 1) == 0)
            .then(|| (hash as u32 as usize % self.ghosts.len(), (hash >> 32) as u16))
    }
}

fn period(capacity_pages: u64) -> u64 {
    (2 * capacity_pages).max(4096)
}

fn band(pages: u64, whole_pages: u64) -> usize {
    usize::try_from(pages * BANDS as u64 / whole_pages.max(1)).unwrap_or(BANDS)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::directory::track::VolumeIndex;

    #[test]
    fn a_ghost_answers_once_for_each_of_its_pages() {
        let (mut hit_curve, key) = (HitCurve::new(1024), Key::of(VolumeIndex(0), 80));
        hit_curve.evicted(key, 0b11, ListId::Sequential);
        assert!(hit_curve.miss(key, 0b100).is_none());
        assert_eq!(hit_curve.miss(key, 0b01).map(|hit| hit.list), Some(ListId::Sequential));
        assert!(hit_curve.miss(key, 0b01).is_none());
        assert!(hit_curve.miss(key, 0b10).is_some());
    }
}
