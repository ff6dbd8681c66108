//! What the journal adds up to for all the stripes.

use std::collections::BTreeMap;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::change::{Change, Data, Fragment};
use crate::engine::Engine;
use crate::error::BlockResult;
use crate::journal::{Entry, Footprint, Replayed, Ring};
use crate::layout::Geometry;
use crate::slots::FreedSlots;
use crate::table::{Mapping, Tables};
use crate::units::{Address, Position, Slot, Stripe};

const STRIPES_AT_ONCE: usize = 64;

/// How many entries or stripes are gone through before other arrays' tasks get to run.
const STEPS_PER_TURN: usize = 1 << 7;

pub(crate) struct Replay {
    geometry: Geometry,
    changes: BTreeMap<Stripe, Change>,
    /// Of each lane, the stripe that was last written whole.
    last_stripes: Vec<Stripe>,
}

async fn pause_at(step: usize) {
    if step % STEPS_PER_TURN == STEPS_PER_TURN - 1 {
        remora_loop::yield_now().await;
    }
}

impl Replay {
    pub(crate) fn new(geometry: Geometry) -> Self {
        Self { geometry, changes: BTreeMap::new(), last_stripes: Vec::new() }
    }

    /// Takes in the history of the lane that starts at `tail`.
    pub(crate) async fn add_lane(&mut self, ring: Ring, tail: Position, history: Vec<Replayed>) {
        let mut last_stripe = None;
        for (nth, step) in history.into_iter().enumerate() {
            if let Replayed::Entry(_, Entry::Map { stripe, mapping: Mapping::At(_), .. }) = step {
                last_stripe = Some(stripe);
            }
            self.add(ring, tail, step);
            pause_at(nth).await;
        }
        self.last_stripes.extend(last_stripe);
    }

    fn add(&mut self, ring: Ring, tail: Position, step: Replayed) {
        let geometry = self.geometry;
        match step {
            Replayed::Entry(position, Entry::Write { address, sectors, source }) => {
                let data = source.map_or(Data::Zeros, Data::Journal);
                self.write(ring, address, Fragment { position, sectors, data });
            }
            Replayed::Lost(position, Footprint::Sectors(address, sectors)) => {
                self.write(ring, address, Fragment { position, sectors, data: Data::Lost });
            }
            Replayed::Entry(_, Entry::Map { stripe, mapping, covers, checksums }) => {
                self.change(ring, stripe).remap(mapping, covers, checksums);
            }
            Replayed::Lost(position, Footprint::Stripe(stripe)) => {
                self.change(ring, stripe).remap(Mapping::Lost, position + 1, Vec::new());
            }
            Replayed::Entry(_, Entry::Row { stripe, slot, row, covers, update }) => {
                self.change(ring, stripe).update_row(&geometry, tail, (slot, row), covers, update);
            }
        }
    }

    fn change(&mut self, ring: Ring, stripe: Stripe) -> &mut Change {
        self.changes.entry(stripe).or_insert_with(|| Change::new(ring))
    }

    fn write(&mut self, ring: Ring, address: Address, fragment: Fragment) {
        let (stripe, nth) = self.geometry.stripe_of(address);
        self.change(ring, stripe).write(nth, fragment);
    }

    /// Brings the map up to date. That comes first, since the free slots follow from it. Gives the
    /// slots that stripes have left.
    pub(crate) async fn update_map(&self, tables: &Tables) -> FreedSlots {
        let mut freed = FreedSlots::default();
        for (nth, (&stripe, change)) in self.changes.iter().enumerate() {
            let mapping = change.mapping().unwrap_or_else(|| tables.mapping(stripe));
            // Even with no change, that part of the map is in memory from now on, as after a write.
            let old = tables.remap(stripe, mapping);
            if let Some(Slot(slot)) = old.slot().filter(|_| old != mapping) {
                freed.add(slot..slot + 1);
            }
            pause_at(nth).await;
        }
        freed
    }

    /// What the journal has for a stripe.
    pub(crate) fn of(&self, stripe: Stripe) -> Option<&Change> {
        self.changes.get(&stripe)
    }

    /// How many stripes it changes.
    pub(crate) fn stripes(&self) -> usize {
        self.changes.len()
    }

    /// How many pages are still to be destaged.
    pub(crate) async fn dirty_pages(&self) -> usize {
        let mut pages = 0;
        for (nth, change) in self.changes.values().enumerate() {
            pages += change.dirty_pages().len();
            pause_at(nth).await;
        }
        pages
    }

    /// Forgets the small writes to all but this many pages. The oldest go, since they are the
    /// likeliest to have been destaged.
    pub(crate) fn keep_newest(&mut self, pages: usize) {
        let mut by_age = Vec::new();
        for (&stripe, change) in &self.changes {
            by_age.extend(change.dirty_pages().map(|(nth, newest)| (newest, stripe, nth)));
        }
        by_age.sort_unstable();
        for (_, stripe, nth) in by_age.into_iter().rev().skip(pages) {
            self.changes.entry(stripe).and_modify(|change| change.forget_page(nth));
        }
    }

    /// Puts every change on the drives, or into the engine's own journal. Gives the stripe of each
    /// lane that was last written whole.
    pub(crate) async fn finish(self, engine: &Engine) -> BlockResult<Vec<Stripe>> {
        let finish = async |(nth, (stripe, change)): (usize, (Stripe, Change))| {
            pause_at(nth).await;
            change.finish(engine, stripe).await
        };
        let changes = stream::iter(self.changes.into_iter().enumerate());
        changes.map(finish).buffered(STRIPES_AT_ONCE).try_collect::<()>().await?;
        Ok(self.last_stripes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::label::JournalState;
    use crate::plan;
    use crate::units::Sectors;

    #[test]
    fn the_pages_that_were_written_last_are_kept() {
        let layout = plan::smallest(4096);
        let (ring, geometry) =
            (Ring::new(&layout, &JournalState::new(&layout, 1, false, 1), 0), layout.geometry);
        let mut replay = Replay::new(geometry);
        for (page, position) in [7, 2, 9, 7, 3].into_iter().zip(0..) {
            let write = Entry::Write { address: Address(page), sectors: Sectors(1), source: None };
            replay.add(ring, Position(0), Replayed::Entry(Position(position), write));
        }
        replay.keep_newest(2);
        let kept = replay.changes.iter().flat_map(|(&stripe, change)| {
            change.dirty_pages().map(move |(nth, _)| geometry.start_of(stripe) + nth)
        });
        assert_eq!(kept.collect::<Vec<_>>(), [Address(3), Address(7)]);
    }
}
