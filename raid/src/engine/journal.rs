//! An engine's use of its lane: admitting changes, applying them when they are durable, and letting
//! go of their records at a checkpoint.
//!
//! Memory changes only when a record is acknowledged, and in the journal's order. What hosts can
//! read is therefore always what recovery would come to.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use remora_block::BlockError;
use remora_loop::sync::{Event, Semaphore};
use remora_pages::Page;

use super::admission::{Admission, Decision, Fill, KEPT_BY_CHECKPOINT, cost};
use super::schedule::DestageSchedule;
use super::stripes::Stripes;
use crate::error::{ArrayError, BlockResult};
use crate::format::Version;
use crate::journal::{Entry, Lane, Record, Ring, Ticket};
use crate::layout::Geometry;
use crate::slots::SlotSupply;
use crate::units::{Address, Position, Sectors, Stripe};

/// Recovery holds the journal's entries in memory, and discards pack them densely. So a lane is due
/// for a checkpoint after this many, however few pages they take.
const ENTRIES_PER_CHECKPOINT: usize = 1 << 16;

/// Whoever makes checkpoints.
pub(crate) trait CheckpointRequests: Send + Sync {
    /// Asks for one that makes room.
    fn request(&self);
}

/// How much of the journal a checkpoint frees.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CheckpointScope {
    /// Only what is destaged already.
    Destaged,
    /// Enough for hosts to go on, in the lanes that are filling. The others are left alone.
    Most,
    /// All that is in it now.
    All,
}

pub(crate) struct Journal {
    geometry: Geometry,
    stripes: Rc<Stripes>,
    slots: Rc<SlotSupply>,
    lane: Lane,
    admission: Admission,
    /// Writes are admitted in the order in which they came.
    admission_lock: Semaphore,
    schedule: DestageSchedule,
    destage_wanted: Event,
    /// Room was made, the tail may have moved, or the engine has halted.
    progress: Event,
    checkpoints: Arc<dyn CheckpointRequests>,
    checkpoint_requested: Cell<bool>,
    /// How many more entries the lane takes before it is emptied.
    entries_left: Cell<usize>,
}

/// Journal pages set aside until this is dropped.
pub(super) struct Credit<'a> {
    journal: &'a Journal,
    pages: usize,
}

impl Drop for Credit<'_> {
    fn drop(&mut self) {
        self.journal.admission.return_credit(self.pages);
        self.journal.progress.notify();
    }
}

impl Journal {
    /// Whole-stripe writes may have `spare_slots` under way.
    pub(super) fn new(
        stripes: Rc<Stripes>,
        slots: Rc<SlotSupply>,
        ring: Ring,
        spare_slots: usize,
        checkpoints: Arc<dyn CheckpointRequests>,
    ) -> Self {
        let (geometry, admission) = (stripes.geometry(), Admission::new(ring.pages, spare_slots));
        Self {
            geometry,
            stripes,
            slots,
            lane: Lane::new(ring),
            schedule: DestageSchedule::new(admission.high_water(), geometry.stripe_pages()),
            admission,
            admission_lock: Semaphore::new(1),
            destage_wanted: Event::default(),
            progress: Event::default(),
            checkpoints,
            checkpoint_requested: Cell::new(false),
            entries_left: Cell::new(ENTRIES_PER_CHECKPOINT),
        }
    }

    pub(crate) fn lane(&self) -> &Lane {
        &self.lane
    }

    pub(super) fn admission(&self) -> &Admission {
        &self.admission
    }

    /// Waits for room for a small write of `pages` and for `stripes` whole ones.
    ///
    /// The caller must hold no stripe's lock: room may be made by destaging that very stripe.
    pub(super) async fn admit(&self, pages: usize, stripes: usize) -> BlockResult<Credit<'_>> {
        let _lock = self.admission_lock.acquire(1).await;
        loop {
            self.stripes.members().check_running()?;
            let fill = Fill {
                lane_pages: self.lane.capacity_pages(),
                used_pages: self.lane.used_pages(),
                dirty_pages: self.stripes.dirty().pages(),
            };
            match self.admission.decide(fill, pages, stripes) {
                _ if self.stripes.checksum_cache().is_full() => self.request_checkpoint(),
                Decision::Admit => return Ok(self.credit(cost(pages, stripes))),
                Decision::Wait => {}
                Decision::Checkpoint => self.request_checkpoint(),
            }
            self.progress.listen().await;
        }
    }

    /// Sets pages aside without asking, for one who has been admitted already.
    pub(super) fn credit(&self, pages: usize) -> Credit<'_> {
        self.admission.grant_credit(pages);
        Credit { journal: self, pages }
    }

    /// Journals some sectors of a page. The caller has made sure of room.
    pub(crate) fn append_write(&self, address: Address, sectors: Sectors, page: Page) -> Ticket {
        self.admission.write_appended();
        let page = Some(page).filter(|page| !page.is_shared_zero());
        self.lane.append(Entry::WRITE_BYTES, 1, |record| Entry::Write {
            address,
            sectors,
            source: page.map(|page| record.carry(page)),
        })
    }

    /// Waits until the entry, if there is one, is durable and applied.
    pub(crate) async fn commit(&self, last: Option<Ticket>) -> BlockResult<()> {
        match last {
            Some(ticket) => self.lane.wait(self.stripes.members(), ticket).await,
            None => Ok(()),
        }
    }

    /// Applies each record as it becomes durable, until one cannot be written.
    pub(super) async fn apply_records(&self) {
        let applied = self.lane.acknowledge(self.stripes.members(), |record| self.apply(record));
        if let Err(error) = applied.await {
            self.halt_array(error);
        }
    }

    /// Calls `begin` for each stripe whose destage is due, until the engine halts.
    pub(super) async fn schedule_destages(&self, begin: impl Fn(Stripe)) {
        let next = || self.schedule.next(&self.stripes.dirty());
        while self.stripes.members().check_running().is_ok() {
            if self.schedule.is_due(&self.stripes.dirty()) {
                std::iter::from_fn(next).for_each(&begin);
            }
            self.destage_wanted.listen().await;
        }
    }

    /// Makes a durable record's changes in memory. Their makers hold the checksums they need.
    fn apply(&self, record: &Record) {
        let (geometry, mut dirty) = (&self.geometry, self.stripes.dirty_mut());
        for entry in &record.entries {
            match *entry {
                Entry::Write { address, sectors, source } => {
                    let page = source.map_or_else(Page::zero, |source| record.page(source).clone());
                    let (stripe, nth) = geometry.stripe_of(address);
                    dirty.write(stripe, nth, sectors, page, record.position, source);
                    self.admission.write_applied();
                }
                Entry::Map { stripe, mapping, covers, ref checksums } => {
                    self.stripes
                        .tables()
                        .remap(stripe, mapping)
                        .slot()
                        .inspect(|&old| self.slots.give(old));
                    if !checksums.is_empty() {
                        self.stripes.checksum_cache().set(
                            geometry.extent_of(stripe),
                            geometry.start_of(stripe),
                            checksums,
                        );
                    }
                    dirty.retire(stripe, covers);
                }
                // The pages stay dirty until they have been written in place.
                Entry::Row { stripe, row, ref update, .. } => {
                    for cell in update.cells.iter().filter(|cell| cell.column < geometry.columns())
                    {
                        let address =
                            geometry.start_of(stripe) + geometry.page_at(row, cell.column);
                        self.stripes.checksum_cache().set(
                            geometry.extent_of(stripe),
                            address,
                            &[cell.checksum()],
                        );
                    }
                }
            }
        }
        drop(dirty);
        self.entries_left.update(|left| left.saturating_sub(record.entries.len()));
        self.made_progress();
    }

    /// Wakes whoever waits for room, and starts whatever makes it.
    pub(super) fn made_progress(&self) {
        self.progress.notify();
        if self.schedule.is_due(&self.stripes.dirty()) {
            self.destage_wanted.notify();
        }
        let lane_is_filling =
            self.lane.used_pages() > self.lane.capacity_pages() / 2 || self.entries_left.get() == 0;
        if lane_is_filling || self.stripes.checksum_cache().wants_saving() {
            self.request_checkpoint();
        }
    }

    fn request_checkpoint(&self) {
        if !self.checkpoint_requested.replace(true) {
            self.checkpoints.request();
        }
    }

    /// A lane that would soon ask for a checkpoint itself takes part in another's.
    fn joins_checkpoint(&self) -> bool {
        self.checkpoint_requested.get()
            || self.lane.used_pages() > self.lane.capacity_pages() / 16 * 7
    }

    /// Where replay would have to start if the tables were saved and the drives flushed now.
    fn tail(&self) -> Position {
        self.stripes.dirty().oldest().unwrap_or(self.lane.acknowledged())
    }

    /// This reactor's part of a checkpoint. Gives its lane's new tail.
    pub(crate) async fn save(
        &self,
        scope: CheckpointScope,
        version: Version,
    ) -> BlockResult<Position> {
        let goal = match scope {
            CheckpointScope::Most if !self.joins_checkpoint() => return Ok(self.lane.tail()),
            CheckpointScope::Destaged => Position(0),
            CheckpointScope::Most if self.entries_left.get() > 0 => Position(
                self.lane
                    .head()
                    .0
                    .saturating_sub((self.lane.capacity_pages() / KEPT_BY_CHECKPOINT) as u64),
            ),
            CheckpointScope::Most | CheckpointScope::All => {
                self.entries_left.set(ENTRIES_PER_CHECKPOINT);
                self.lane.head()
            }
        };
        self.schedule.clear_up_to(goal);
        self.destage_wanted.notify();
        while self.tail() < goal {
            self.stripes.members().check_running()?;
            self.progress.listen().await;
        }
        let tail = self.tail();
        self.stripes.checksum_cache().save(self.stripes.members(), version).await?;
        self.progress.notify();
        Ok(tail)
    }

    /// The checkpoint that [`Self::save`] was part of is durable.
    pub(crate) fn release(&self, tail: Position) {
        self.lane.release(tail);
        self.checkpoint_requested.set(false);
        self.made_progress();
    }

    pub(crate) fn has_unsaved_changes(&self) -> bool {
        self.lane.used_pages() > 0 || self.stripes.checksum_cache().is_dirty()
    }

    /// Fails every request, present and future.
    pub(crate) fn halt(&self) {
        self.stripes.members().halt();
        self.lane.abandon();
        self.progress.notify();
    }

    /// Halts the whole array, since work that no host waits for cannot be done.
    pub(super) fn halt_array(&self, error: BlockError) {
        self.stripes.members().halt_array(ArrayError::from(error).reason());
        self.halt();
    }
}
