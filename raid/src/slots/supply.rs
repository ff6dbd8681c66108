//! One reactor's supply of free slots.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use super::freed::FreedSlots;
use super::taken::SlotBitmap;
use crate::layout::Layout;
use crate::units::Slot;

/// How many slots one search looks at. That takes some microseconds.
const SLOTS_PER_SEARCH: u64 = 1 << 18;

/// The slots of one group, and where the search for a free one goes on.
struct Cursor {
    slots: Range<u64>,
    next: u64,
}

/// Groups take turns, so that all drives have work. In each the lowest slots go first, so that
/// files under the drives stay sparse.
///
/// An overwrite takes one slot and gives one back, so it is served from a few that the reactor
/// keeps to itself, and touches nothing shared.
pub(crate) struct SlotSupply {
    bitmap: SlotBitmap,
    groups: RefCell<Vec<Cursor>>,
    turn: Cell<usize>,
    kept: RefCell<Vec<Slot>>,
    most_kept: usize,
    freed: RefCell<FreedSlots>,
}

impl SlotSupply {
    pub(crate) fn new(bitmap: SlotBitmap, layout: &Layout, most_kept: usize) -> Self {
        let (groups, turn, kept, freed) = Default::default();
        let supply = Self { bitmap, groups, turn, kept, most_kept, freed };
        supply.set_layout(layout);
        supply
    }

    /// From now on slots come only from the groups that are open in this layout.
    pub(crate) fn set_layout(&self, layout: &Layout) {
        if !self.groups.borrow().iter().map(|group| group.slots.clone()).eq(layout.open_slots()) {
            self.release_kept();
            let cursors = layout.open_slots().map(|slots| Cursor { next: slots.start, slots });
            self.groups.replace(cursors.collect());
        }
    }

    /// A free slot. The reserve sees to it that there is one, but it may take several calls to
    /// find, or be in the middle of a trim.
    pub(crate) fn take(&self) -> Option<Slot> {
        if let Some(slot) = self.kept.borrow_mut().pop() {
            return Some(slot);
        }
        let mut groups = self.groups.borrow_mut();
        if groups.iter().all(|group| group.next == group.slots.end) {
            groups.iter_mut().for_each(|group| group.next = group.slots.start);
        }
        let mut left = SLOTS_PER_SEARCH;
        (0..groups.len()).find_map(|_| {
            self.turn.update(|turn| (turn + 1) % groups.len());
            let group = &mut groups[self.turn.get()];
            let searched = group.next..group.slots.end.min(group.next + left);
            let found = self.bitmap.take_first(&searched);
            left -= searched.end - searched.start;
            group.next = found.map_or(searched.end, |slot| slot.0 + 1);
            found
        })
    }

    /// Frees a slot that no durable record maps any more.
    pub(crate) fn give(&self, slot: Slot) {
        let mut kept = self.kept.borrow_mut();
        if kept.len() < self.most_kept && self.group_of(slot).is_some() {
            kept.push(slot);
        } else {
            self.release(slot);
        }
    }

    /// Lets others have the slots that were kept.
    pub(crate) fn release_kept(&self) {
        self.kept.take().into_iter().for_each(|slot| self.release(slot));
    }

    /// The slots that have gone back to all reactors since the last call.
    pub(crate) fn take_freed(&self) -> FreedSlots {
        self.freed.take()
    }

    fn release(&self, slot: Slot) {
        self.bitmap.free(&(slot.0..slot.0 + 1));
        self.freed.borrow_mut().add(slot.0..slot.0 + 1);
        if let Some(place) = self.group_of(slot) {
            let next = &mut self.groups.borrow_mut()[place].next;
            if next.checked_sub(slot.0).is_some_and(|way_back| way_back < SLOTS_PER_SEARCH) {
                *next = slot.0;
            }
        }
    }

    fn group_of(&self, Slot(slot): Slot) -> Option<usize> {
        let groups = self.groups.borrow();
        let place = groups.partition_point(|group| group.slots.end <= slot);
        groups.get(place).is_some_and(|group| group.slots.contains(&slot)).then_some(place)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::layout::Geometry;
    use crate::plan::{self, MIN_DRIVE_PAGES};
    use crate::units::Role;

    fn layout() -> Layout {
        let sizes = (0..4).map(|role| (Role(role), MIN_DRIVE_PAGES)).collect();
        plan::create(Geometry::new(3, 1, 32 << 10).unwrap(), &sizes).unwrap()
    }

    #[test]
    fn every_slot_is_handed_out_once_and_then_none_is() {
        let layout = layout();
        let supply = SlotSupply::new(SlotBitmap::default(), &layout, 2);
        let taken: Vec<Slot> = std::iter::from_fn(|| supply.take()).collect();
        let in_order: BTreeSet<u64> = taken.iter().map(|slot| slot.0).collect();
        assert!(in_order.into_iter().eq(layout.open_slots().flatten()));
        assert_eq!(taken.len() as u64, layout.open_slot_count());
        assert_ne!(layout.group_of(taken[0]), layout.group_of(taken[1]), "groups take turns");

        taken[..3].iter().for_each(|&slot| supply.give(slot));
        assert_eq!(supply.take_freed().first(), Some(taken[2].0..taken[2].0 + 1));
        assert_eq!(std::iter::from_fn(|| supply.take()).count(), 3);
    }

    #[test]
    fn a_group_that_drains_gives_no_slot_not_even_one_that_was_kept() {
        let mut layout = layout();
        let supply = SlotSupply::new(SlotBitmap::default(), &layout, 8);
        let taken: Vec<Slot> = (0..16).map(|_| supply.take().unwrap()).collect();
        taken[..8].iter().for_each(|&slot| supply.give(slot));
        layout.groups[0].draining = true;
        supply.set_layout(&layout);
        taken[8..].iter().for_each(|&slot| supply.give(slot));

        let left: Vec<Slot> = std::iter::from_fn(|| supply.take()).collect();
        assert_eq!(left.len() as u64, layout.open_slot_count());
        assert!(left.into_iter().all(|slot| !layout.group_of(slot).unwrap().0.draining));
    }
}
