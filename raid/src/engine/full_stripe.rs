//! Writing whole stripes: each to a free slot, so that the old one stays whole until the switch.

use std::rc::Rc;
use std::time::Duration;

use remora_drives::Durability;
use remora_loop::sync::Semaphore;
use remora_pages::{Page, Pages};
use smallvec::SmallVec;

use super::journal::Journal;
use super::stripes::Stripes;
use crate::erasure;
use crate::error::BlockResult;
use crate::integrity::Checksum;
use crate::journal::Entry;
use crate::layout::Geometry;
use crate::members::Writes;

use crate::slots::SlotSupply;
use crate::table::Mapping;
use crate::units::{Position, Slot, Stripe};

/// How long a write waits before it looks for a free slot again.
const SLOT_PAUSE: Duration = Duration::from_micros(20);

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
        let mut placed = SmallVec::<[_; 2]>::new();
        for contents in stripes {
            placed.push(match contents.needs_slot() {
                true => self.place(contents, self.take_slot().await?, &mut writes),
                false => (Mapping::Unmapped, Vec::new()),
            });
        }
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
            let bytes = Entry::map_bytes(checksums.len(), checksums.iter().flatten().count());
            last = Some(self.journal.lane().append(bytes, 0, |_| Entry::Map {
                stripe,
                mapping,
                covers,
                checksums,
            }));
        }
        self.journal.commit(last).await
    }

    /// It fails only if the engine has halted.
    async fn take_slot(&self) -> BlockResult<Slot> {
        loop {
            if let Some(slot) = self.slots.take() {
                return Ok(slot);
            }
            self.stripes.members().check_running()?;
            remora_loop::sleep(SLOT_PAUSE).await;
        }
    }

    /// Starts a stripe's writes, and works out its checksums while its pages are still near.
    fn place(
        &self,
        Contents { pages, .. }: &Contents,
        slot: Slot,
        writes: &mut Writes,
    ) -> (Mapping, Vec<Option<Checksum>>) {
        let Geometry { chunk_pages, parity, .. } = self.geometry;
        let mut parities = [Pages::new(), Pages::new()];
        for row in 0..chunk_pages {
            let of_row = erasure::encode(parity, pages[row..].iter().step_by(chunk_pages));
            parities.iter_mut().zip(of_row).for_each(|(chunk, page)| chunk.push(page));
        }
        // The parity of a row of unwritten pages is the shared page of zeros too.
        let is_stored = |page: &Page| !self.stripes.leaves_unwritten(page);
        let chunks = pages.chunks(chunk_pages).chain(parities[..parity].iter().map(|it| &it[..]));
        for (column, chunk) in chunks.enumerate() {
            let (members, mut row) = (self.stripes.members(), 0);
            for run in chunk.chunk_by(|page, next| is_stored(page) == is_stored(next)) {
                if is_stored(&run[0]) {
                    members.write(
                        writes,
                        members.locate(slot, row, column),
                        run,
                        Durability::Durable,
                    );
                }
                row += run.len();
            }
        }
        (
            Mapping::At(slot),
            pages.iter().map(|it| is_stored(it).then(|| Checksum::of(it))).collect(),
        )
    }
}
