//! The slots that are taken, as all reactors share them.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeSet;

use crate::bitmap::{Bitmap, mask, ones};
use crate::flags::Claims;
use crate::layout::Layout;
use crate::table::{Mapping, Tables};
use crate::units::Slot;

/// A bit for each slot, set if it is taken. Clones are the same bitmap.
#[derive(Clone, Default)]
pub(crate) struct SlotBitmap(Arc<Bitmap<Claims>>);

impl SlotBitmap {
    /// Marks the slots that the map uses.
    ///
    /// Faults past the budget can leave two stripes at one slot. Both are then marked lost, or
    /// rewriting one would hand out the other's slot.
    pub(crate) async fn of(tables: &Tables, layout: &Layout) -> Self {
        let (bitmap, mut contested) = (Self::default(), BTreeSet::new());
        let take = |_, mapping: Mapping| {
            let Some(slot) = mapping.slot() else { return };
            if layout.group_of(slot).is_none() || !bitmap.take(slot) {
                contested.insert(slot);
            }
        };
        tables.for_each_mapped(take).await;
        if contested.is_empty() {
            return bitmap;
        }
        let give_up = |stripe, mapping: Mapping| {
            if mapping.slot().is_some_and(|slot| contested.contains(&slot)) {
                tables.remap(stripe, Mapping::Lost);
            }
        };
        tables.for_each_mapped(give_up).await;
        Box::pin(Self::of(tables, layout)).await
    }

    fn take(&self, slot: Slot) -> bool {
        let (word, bit) = self.0.bit(slot.0);
        word.take_all(bit) != 0
    }

    /// Takes the first of these slots that is free.
    pub(super) fn take_first(&self, slots: &Range<u64>) -> Option<Slot> {
        words(slots).find_map(|nth| {
            Some(Slot(nth * 64 + u64::from(self.0.word(nth).take_lowest(mask(nth, slots))?)))
        })
    }

    /// Takes all of these slots that are free, and gives them.
    pub(crate) fn take_all(&self, slots: &Range<u64>) -> RangeSet<u64> {
        let take = |nth: u64| {
            let taken = ones(self.0.word(nth).take_all(mask(nth, slots)));
            taken.map(move |bit| nth * 64 + bit as u64)
        };
        words(slots).flat_map(take).map(|slot| slot..slot + 1).collect()
    }

    /// The first of these slots that is taken. It takes no time to pass over what never was.
    pub(crate) fn first_taken(&self, slots: &Range<u64>) -> Option<u64> {
        let mut words =
            self.0.words_from(slots.start / 64).take_while(|(nth, _)| nth * 64 < slots.end);
        words.find_map(|(nth, word)| {
            Some(nth * 64 + ones(word.taken() & mask(nth, slots)).next()? as u64)
        })
    }

    pub(crate) fn free(&self, slots: &Range<u64>) {
        for nth in words(slots) {
            assert!(self.0.word(nth).free(mask(nth, slots)), "a slot of {slots:?} was freed twice");
        }
    }
}

fn words(slots: &Range<u64>) -> Range<u64> {
    slots.start / 64..slots.end.div_ceil(64)
}
