//! When to destage, and which stripe. It waits until memory or the journal runs short, so that
//! neighbours can gather.

use std::cell::Cell;

use super::admission::MAX_DIRTY_PAGES;
use super::dirty::Dirty;
use crate::units::{Position, Stripe};

const MAX_DESTAGES: usize = 64;
/// Destaged together, so that their rows share a journal record even when writes come one by one.
/// More would lower the mean wait further, but raise the tail: the next write waits behind them.
const BATCH_PAGES: usize = 8;

pub(super) struct DestageSchedule {
    /// Destaging begins with more dirty pages than the first waiting, and ends at the second.
    high_water: usize,
    low_water: usize,
    most_at_once: usize,
    /// Dirty stripes from before this position hold up a checkpoint.
    deadline: Cell<Position>,
}

impl DestageSchedule {
    pub(super) fn new(high_water: usize, stripe_pages: usize) -> Self {
        Self {
            high_water,
            low_water: high_water - BATCH_PAGES.min(high_water / 4),
            most_at_once: (MAX_DIRTY_PAGES / 2 / stripe_pages).min(MAX_DESTAGES),
            deadline: Cell::default(),
        }
    }

    /// Has every stripe destaged that depends on a record before `position`.
    pub(super) fn clear_up_to(&self, position: Position) {
        self.deadline.set(position);
    }

    pub(super) fn is_due(&self, dirty: &Dirty) -> bool {
        self.oldest_beyond(dirty, self.high_water).is_some()
    }

    /// The next stripe of a batch that [is due](Self::is_due).
    pub(super) fn next(&self, dirty: &Dirty) -> Option<Stripe> {
        self.oldest_beyond(dirty, self.low_water)
    }

    /// The oldest stripe, if the journal needs it gone or more than `kept_pages` are waiting.
    fn oldest_beyond(&self, dirty: &Dirty, kept_pages: usize) -> Option<Stripe> {
        let (oldest, stripe) = dirty.next()?;
        let is_due = oldest < self.deadline.get() || dirty.waiting_pages() > kept_pages;
        (is_due && dirty.destages_under_way() < self.most_at_once).then_some(stripe)
    }
}

#[cfg(test)]
mod tests {
    use remora_pages::Page;

    use super::*;
    use crate::units::Sectors;

    /// One dirty page in each of so many stripes, written in their order.
    fn dirty_stripes(count: u64) -> Dirty {
        let mut dirty = Dirty::default();
        for nth in 0..count {
            dirty.write(Stripe(nth), 0, Sectors::ALL, Page::zero(), Position(nth), None);
        }
        dirty
    }

    fn batch(schedule: &DestageSchedule, mut dirty: Dirty) -> usize {
        while schedule.next(&dirty).is_some() {
            dirty.begin_destage();
        }
        dirty.destages_under_way()
    }

    #[test]
    fn a_batch_begins_above_the_high_water_and_goes_below_it() {
        let schedule = DestageSchedule::new(100, 32);
        assert!(!schedule.is_due(&dirty_stripes(100)) && schedule.is_due(&dirty_stripes(101)));
        assert_eq!(batch(&schedule, dirty_stripes(101)), BATCH_PAGES + 1);
        assert_eq!(batch(&schedule, dirty_stripes(1000)), MAX_DESTAGES);
    }

    #[test]
    fn a_checkpoint_gets_just_the_stripes_that_hold_it_up() {
        let schedule = DestageSchedule::new(100, 32);
        schedule.clear_up_to(Position(3));
        assert_eq!(batch(&schedule, dirty_stripes(10)), 3);
    }
}
