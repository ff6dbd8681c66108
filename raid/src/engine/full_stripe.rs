//! Writing whole stripes: each to a free slot, so that the old one stays whole until the switch.

use std::rc::Rc;

use remora_drives::Durability;
use remora_loop::sync::Semaphore;
use remora_pages::{Page, Pages};
use smallvec::SmallVec;

use super::journal::Journal;
use super::stripes::Stripes;
use crate::error::BlockResult;
use crate::integrity::Checksum;
use crate::journal::Entry;
use crate::layout::Geometry;
use crate::members::Writes;
use crate::parity::xor;
use crate::slots::SlotSupply;
use crate::table::Mapping;
use crate::units::{Position, Slot, Stripe};

/// Everything that a stripe is to hold.
pub(super) struct Contents {
    pub stripe: Stripe,
    pub pages: Pages,
    /// They include the small writes before this position.
    pub covers: Position,
}

impl Contents {
    fn needs_slot(&self) -> bool {
        !self.pages.iter().all(Page::is_shared_zero)
    }
}

pub(super) struct FullStripeWriter {
    geometry: Geometry,
    stripes: Rc<Stripes>,
    journal: Rc<Journal>,
    slots: Rc<SlotSupply>,
    /// This reactor's part of the reserve, for stripes that are written and not yet mapped.
    spare_slots: Semaphore,
}

impl FullStripeWriter {
    pub(super) fn new(
        stripes: Rc<Stripes>,
        journal: Rc<Journal>,
        slots: Rc<SlotSupply>,
        spare_slots: usize,
    ) -> Self {
        let (geometry, spare_slots) = (stripes.geometry(), Semaphore::new(spare_slots));
        Self { geometry, stripes, journal, slots, spare_slots }
    }

    /// Writes locked stripes of one extent to free slots, and then commits them in the journal.
    /// One that is all zeros is unmapped instead. The caller has credit for a journal page for each.
    pub(super) async fn write(&self, stripes: &[Contents]) -> BlockResult<()> {
        let stored = stripes.iter().filter(|contents| contents.needs_slot());
        let _spare_slots = self.spare_slots.acquire(stored.clone().count()).await;
        let mut writes = Writes::default();
        let placed: SmallVec<[_; 2]> =
            stripes.iter().map(|contents| self.place(contents, &mut writes)).collect();
        let checksums = match stored.clone().next() {
            Some(first) => {
                self.stripes.checksums_of(self.geometry.extent_of(first.stripe)).await.map(Some)
            }
            None => Ok(None),
        };
        let _checksums =
            self.stripes.members().finish(writes).await.and(checksums).inspect_err(|_| {
                placed
                    .iter()
                    .filter_map(|(mapping, _)| mapping.slot())
                    .for_each(|slot| self.slots.give(slot));
            })?;

        let mut last = None;
        for (&Contents { stripe, covers, .. }, (mapping, checksums)) in stripes.iter().zip(placed) {
            last = Some(self.journal.lane().append(Entry::map_bytes(checksums.len()), 0, |_| {
                Entry::Map { stripe, mapping, covers, checksums }
            }));
        }
        self.journal.commit(last).await
    }

    /// Starts a stripe's writes, and works out its checksums while its pages are still near.
    fn place(&self, contents: &Contents, writes: &mut Writes) -> (Mapping, Vec<Checksum>) {
        if !contents.needs_slot() {
            return (Mapping::Unmapped, Vec::new());
        }
        let (pages, chunk_pages) = (&contents.pages, self.geometry.chunk_pages);
        let parity: Pages =
            (0..chunk_pages).map(|row| xor(pages[row..].iter().step_by(chunk_pages))).collect();
        let slot: Slot = self.slots.take();
        for (column, chunk) in pages.chunks(chunk_pages).chain([&parity[..]]).enumerate() {
            self.stripes.members().write(
                writes,
                self.stripes.tables().layout.locate(slot, 0, column),
                chunk,
                Durability::Durable,
            );
        }
        (Mapping::At(slot), pages.iter().map(Checksum::of).collect())
    }
}
