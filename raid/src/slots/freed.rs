//! Slots that have been freed, and not yet trimmed.

use std::ops::Range;

use rangemap::RangeSet;

use crate::lost_pages::merge;

/// The most ranges that memory holds, and that a label lists.
const MAX_RANGES: usize = 1 << 12;
const MAX_LISTED_RANGES: usize = 64;

/// It may hold other slots as well, since only those that are free get trimmed.
#[derive(Clone, Debug, Default)]
pub(crate) struct FreedSlots(RangeSet<u64>);

impl FreedSlots {
    pub(crate) fn add(&mut self, slots: Range<u64>) {
        self.0.insert(slots);
        if self.0.len() > MAX_RANGES {
            self.0 = self.merged(MAX_RANGES / 2).into_iter().collect();
        }
    }

    pub(crate) fn append(&mut self, more: Self) {
        more.0.into_iter().for_each(|slots| self.add(slots));
    }

    pub(crate) fn remove(&mut self, slots: Range<u64>) {
        self.0.remove(slots);
    }

    pub(crate) fn first(&self) -> Option<Range<u64>> {
        self.0.first().cloned()
    }

    pub(crate) fn for_label(&self) -> Vec<(u64, u64)> {
        self.merged(MAX_LISTED_RANGES).into_iter().map(|slots| (slots.start, slots.end)).collect()
    }

    fn merged(&self, most: usize) -> Vec<Range<u64>> {
        merge(self.0.iter().cloned().collect(), most)
    }
}

impl FromIterator<Range<u64>> for FreedSlots {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut freed = Self::default();
        ranges.into_iter().for_each(|slots| freed.add(slots));
        freed
    }
}
