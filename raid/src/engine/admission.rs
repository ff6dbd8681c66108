//! Back-pressure: a write starts only when the journal is sure to have room for all it leads to.
//!
//! Destaging is what frees the journal, yet it needs journal space itself. So that it never has to
//! wait, each dirty page keeps [`DESTAGE_COST`] pages set aside.
//!
//! # Why admission cannot deadlock
//!
//! A write that waits holds no stripe's lock, and those admitted before it end without waiting
//! here. Three things then take up the lane, and each is bounded as a share of it:
//!
//! | What | Shrinks by | To at most |
//! |---|---|---|
//! | Records | A checkpoint, which the waiting write asks for | 1 / [`KEPT_BY_CHECKPOINT`] = 4/16 |
//! | What dirty pages set aside | Destaging, which never waits here | 4 x 1/8 x 1/2 = 4/16 |
//! | The write itself | Being cut into bursts | 6 x 1/8 x 1/2 = 6/16 |
//!
//! That is 14/16, so the write fits in the end. In memory, a burst and what destaging leaves are
//! each half of the dirty limit. Both sums are checked when this file is compiled.

use std::cell::Cell;

/// The most pages that a reactor keeps waiting to be destaged.
pub(crate) const MAX_DIRTY_PAGES: usize = 4096;
/// The most that destaging a page adds to the journal: a header, two parities, and the merged page.
pub(super) const DESTAGE_COST: usize = 4;

/// The most that a page adds from its write to its destage.
pub(crate) const PAGE_COST: usize = WRITE_COST + DESTAGE_COST;
/// The most that writing it adds: a header, and the page.
const WRITE_COST: usize = 2;

/// A checkpoint that makes room leaves one part in this many of the lane in use.
pub(super) const KEPT_BY_CHECKPOINT: usize = 4;
/// The dirty limit is one part in this many of the lane.
const LANE_PER_DIRTY_LIMIT: usize = 8;
/// Destaging leaves one part in this many of the dirty limit waiting.
const KEPT_BY_DESTAGING: usize = 2;
/// A burst is one part in this many of the dirty limit.
const BURSTS_PER_DIRTY_LIMIT: usize = 2;

const _: () = {
    let lane = 1 << 10;
    let dirty_limit = lane / LANE_PER_DIRTY_LIMIT;
    let (kept, burst) = (dirty_limit / KEPT_BY_DESTAGING, dirty_limit / BURSTS_PER_DIRTY_LIMIT);
    assert!(lane / KEPT_BY_CHECKPOINT + kept * DESTAGE_COST + cost(burst, 0) <= lane);
    assert!(kept + burst <= dirty_limit);
};

pub(super) struct Admission {
    dirty_limit: usize,
    /// The most pages of a small write, and the most whole stripes, that are admitted at once.
    burst_pages: usize,
    burst_stripes: usize,
    /// Journal pages set aside for entries that are not yet made.
    credited: Cell<usize>,
    /// Pages of small writes whose records are not yet acknowledged.
    unapplied: Cell<usize>,
}

/// How full a reactor's part of the array is.
#[derive(Clone, Copy)]
pub(super) struct Fill {
    pub lane_pages: usize,
    pub used_pages: usize,
    pub dirty_pages: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Decision {
    Admit,
    /// Destaging, or a credit that is given back, will make room.
    Wait,
    Checkpoint,
}

/// The most journal pages that a small write of `pages`, and `stripes` whole ones, lead to.
pub(super) const fn cost(pages: usize, stripes: usize) -> usize {
    pages * PAGE_COST + stripes
}

impl Admission {
    pub(super) fn new(lane_pages: usize, spare_slots: usize) -> Self {
        let dirty_limit = (lane_pages / LANE_PER_DIRTY_LIMIT).min(MAX_DIRTY_PAGES);
        let burst_pages = dirty_limit / BURSTS_PER_DIRTY_LIMIT;
        let (credited, unapplied) = Default::default();
        Self {
            dirty_limit,
            burst_pages,
            burst_stripes: burst_pages.min(spare_slots),
            credited,
            unapplied,
        }
    }

    pub(super) fn burst_pages(&self) -> usize {
        self.burst_pages
    }

    pub(super) fn burst_stripes(&self) -> usize {
        self.burst_stripes
    }

    /// With more dirty pages than this waiting, destaging must begin.
    pub(super) fn high_water(&self) -> usize {
        self.dirty_limit / KEPT_BY_DESTAGING
    }

    pub(super) fn grant_credit(&self, pages: usize) {
        self.credited.update(|credited| credited + pages);
    }

    pub(super) fn return_credit(&self, pages: usize) {
        self.credited.update(|credited| credited.checked_sub(pages).expect("it was granted"));
    }

    pub(super) fn write_appended(&self) {
        self.unapplied.update(|pages| pages + 1);
    }

    pub(super) fn write_applied(&self) {
        self.unapplied.update(|pages| pages - 1);
    }

    pub(super) fn decide(&self, fill: Fill, pages: usize, stripes: usize) -> Decision {
        let dirty = fill.dirty_pages + self.unapplied.get();
        let set_aside = dirty * DESTAGE_COST + self.credited.get();
        let lane_is_full = fill.used_pages + set_aside + cost(pages, stripes) > fill.lane_pages;
        let memory_is_full = pages > 0 && dirty + pages > self.dirty_limit;
        if lane_is_full && fill.used_pages > fill.lane_pages / KEPT_BY_CHECKPOINT {
            Decision::Checkpoint
        } else if lane_is_full || memory_is_full {
            Decision::Wait
        } else {
            Decision::Admit
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_burst_fits_once_checkpoint_and_destaging_are_done() {
        for lane_pages in crate::units::index(crate::layout::MIN_LANE_PAGES)..=1 << 16 {
            let admission = Admission::new(lane_pages, usize::MAX);
            let Admission { dirty_limit, burst_pages, burst_stripes, .. } = admission;
            let fill =
                Fill { lane_pages, used_pages: lane_pages / 4, dirty_pages: dirty_limit / 2 };
            assert!(burst_pages > 0 && burst_stripes > 0 && dirty_limit <= MAX_DIRTY_PAGES);
            assert_eq!(admission.decide(fill, burst_pages, 0), Decision::Admit, "{lane_pages}");
            assert_eq!(admission.decide(fill, 0, burst_stripes), Decision::Admit, "{lane_pages}");
        }
        assert_eq!(Admission::new(1000, 3).burst_stripes, 3, "each needs a slot");
    }

    #[test]
    fn a_write_waits_for_whatever_will_make_room() {
        use Decision::*;
        // The dirty limit is 100. A page costs six, and a stripe one.
        for (used_pages, dirty_pages, credited, (pages, stripes), expected) in [
            (794, 0, 0, (1, 0), Admit),
            (795, 0, 0, (1, 0), Checkpoint),
            (799, 0, 0, (0, 1), Admit),
            (754, 10, 0, (1, 0), Admit),
            (755, 10, 0, (1, 0), Checkpoint),
            (201, 0, 600, (1, 0), Checkpoint),
            (200, 0, 600, (1, 0), Wait),
            (0, 99, 0, (1, 0), Admit),
            (0, 100, 0, (1, 0), Wait),
            (0, 101, 0, (0, 1), Admit),
        ] {
            let admission = Admission::new(800, 8);
            admission.credited.set(credited);
            let fill = Fill { lane_pages: 800, used_pages, dirty_pages };
            let case = (used_pages, dirty_pages, credited);
            assert_eq!(admission.decide(fill, pages, stripes), expected, "{case:?}");
        }
    }

    /// Every step takes the most that it may, and checkpoints come only when they are asked for.
    #[test]
    fn destaging_always_finds_room_in_the_lane() {
        let mut random = fastrand::Rng::with_seed(1);
        for lane_pages in [48, 65, 100, 1000] {
            let admission = Admission::new(lane_pages, 8);
            let mut fill = Fill { lane_pages, used_pages: 0, dirty_pages: 0 };
            let mut checkpoints = 0;
            for _ in 0..20_000 {
                let pages = random.usize(1..=admission.burst_pages);
                match (random.u8(..8), admission.decide(fill, pages, 0)) {
                    (0..2, Decision::Admit) => {
                        (0..pages).for_each(|_| admission.write_appended());
                        fill.used_pages += 2 * pages;
                    }
                    (2..5, _) if admission.unapplied.get() > 0 => {
                        admission.write_applied();
                        fill.dirty_pages += 1;
                    }
                    (5..7, _) if fill.dirty_pages > 0 => {
                        fill.dirty_pages -= 1;
                        fill.used_pages += 4;
                    }
                    (7, Decision::Checkpoint) if random.u8(..20) == 0 => {
                        fill.used_pages = lane_pages / 4;
                        checkpoints += 1;
                    }
                    _ => {}
                }
                let pending = fill.dirty_pages + admission.unapplied.get();
                assert!(fill.used_pages + 4 * pending <= lane_pages);
                assert!(pending <= admission.dirty_limit);
            }
            assert!(checkpoints > 5, "the lane never filled");
        }
    }
}
