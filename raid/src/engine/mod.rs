//! One reactor's share of a running array: the data path for the extents that it owns.
//!
//! Each part uses only those below it:
//!
//! ```text
//!  Reader     Writer     Destager     Scrubber
//!             FullStripeWriter   RowUpdater
//!  Repairer   Journal (Admission, DestageSchedule)
//!  Stripes (Dirty, StripeLocks, LossTracker)
//! ```

mod admission;
mod destage;
mod dirty;
mod full_stripe;
mod journal;
mod locks;
mod losses;
mod pace;
mod read;
mod repair;
mod row_update;
mod schedule;
mod stripes;
mod sweep;
#[cfg(test)]
mod tests;
mod write;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use remora_loop::{self as reactor, Task};

pub(crate) use admission::{MAX_DIRTY_PAGES, PAGE_COST};
use destage::Destager;
use full_stripe::FullStripeWriter;
use journal::Journal;
pub(crate) use journal::{CheckpointRequests, CheckpointScope};
pub(crate) use losses::LossSink;
use losses::LossTracker;
use read::Reader;
use repair::Repairer;
pub(crate) use repair::SweepCounts;
use row_update::WriteHoleGuard;
use stripes::Stripes;
use sweep::Scrubber;
pub(crate) use sweep::SweepKind;
use write::Writer;

use crate::format::Feature;
use crate::journal::Ring;
use crate::label::JournalState;
use crate::lost_pages::LostPages;
use crate::members::{FaultHandler, MemberSet, Members};
use crate::sabotage::{Sabotage, TestSettings};
use crate::slots::{SlotBitmap, SlotSupply};
use crate::table::Tables;
use crate::units::index;

/// The most freed slots that a reactor keeps to itself.
const MAX_KEPT_SLOTS: usize = 256;

/// The most stripes that a reactor has written and not yet mapped.
const MAX_SPARE_SLOTS: u64 = 1024;

/// How many slots of a reserve each of so many engines may have under way, and how many it may keep.
fn share_of_reserve(reserve: u64, lanes: usize) -> (usize, usize) {
    let spare_slots = index((reserve / lanes as u64 / 2).min(MAX_SPARE_SLOTS));
    (spare_slots, spare_slots.min(MAX_KEPT_SLOTS))
}

/// What a reactor needs to make its engine.
#[derive(Clone)]
pub(crate) struct EngineConfig {
    pub tables: Arc<Tables>,
    pub slots: SlotBitmap,
    pub members: MemberSet,
    pub features: BTreeSet<Feature>,
    pub journal: JournalState,
    /// The budget of all the reactors' checksum caches together.
    pub checksum_pages: usize,
    pub lost: LostPages,
    pub faults: Arc<dyn FaultHandler>,
    pub checkpoints: Arc<dyn CheckpointRequests>,
    pub losses: Arc<dyn LossSink>,
    pub sabotage: Sabotage,
    pub test: TestSettings,
}

impl EngineConfig {
    fn write_hole_guard(&self) -> WriteHoleGuard {
        match self.features.contains(&Feature::ParityFirst) {
            _ if self.sabotage == Sabotage::NoParityRecord => WriteHoleGuard::None,
            true if self.test.no_parity_order => WriteHoleGuard::UnorderedIntent,
            true => WriteHoleGuard::ParityFirst,
            false => WriteHoleGuard::JournalledParity,
        }
    }
}

pub(crate) struct Engine {
    stripes: Rc<Stripes>,
    slots: Rc<SlotSupply>,
    /// How many slots of the reserve it counts on.
    reserve: usize,
    journal: Rc<Journal>,
    repairer: Rc<Repairer>,
    reader: Reader,
    writer: Writer,
    destager: Rc<Destager>,
    scrubber: Scrubber,
    tasks: RefCell<Vec<Task<()>>>,
}

impl Engine {
    /// Starts this reactor's engine and its journal, but not yet its destaging.
    pub(crate) fn start(config: EngineConfig) -> Self {
        let (layout, lanes) = (config.members.layout.clone(), config.journal.tails.len());
        let (ring, guard) =
            (Ring::new(&layout, &config.journal, reactor::id().0), config.write_hole_guard());
        let (spare_slots, kept_slots) = share_of_reserve(layout.reserve(), lanes);
        let slots = Rc::new(SlotSupply::new(config.slots, &layout, kept_slots));
        let members = Members::new(config.faults, layout, config.sabotage);
        members.set(config.members);

        let losses = LossTracker::new(config.lost, config.losses);
        let checksum_pages = (config.checksum_pages / lanes).max(2);
        let marks_unwritten = config.features.contains(&Feature::UnwrittenPages);
        let stripes =
            Rc::new(Stripes::new(members, config.tables, checksum_pages, losses, marks_unwritten));
        let repairer = Rc::new(Repairer::new(stripes.clone()));
        let journal = Rc::new(Journal::new(
            stripes.clone(),
            slots.clone(),
            ring,
            spare_slots,
            config.checkpoints,
        ));
        let full = Rc::new(FullStripeWriter::new(
            stripes.clone(),
            journal.clone(),
            slots.clone(),
            spare_slots,
        ));
        let (sender, members, applier) = (journal.clone(), stripes.clone(), journal.clone());
        let tasks = vec![
            reactor::spawn(async move { sender.lane().send(members.members()).await }),
            reactor::spawn(async move { applier.apply_records().await }),
        ];
        Self {
            reader: Reader::new(stripes.clone(), repairer.clone()),
            writer: Writer::new(stripes.clone(), journal.clone(), full.clone(), repairer.clone()),
            destager: Rc::new(Destager::new(
                stripes.clone(),
                journal.clone(),
                full.clone(),
                repairer.clone(),
                guard,
            )),
            scrubber: Scrubber::new(stripes.clone(), journal.clone(), repairer.clone(), full),
            reserve: spare_slots + kept_slots,
            slots,
            tasks: RefCell::new(tasks),
            stripes,
            journal,
            repairer,
        }
    }

    pub(crate) fn start_destaging(&self) {
        self.tasks.borrow_mut().push(reactor::spawn(self.destager.clone().run()));
    }

    /// Halts, waits until the drives have none of its commands, and lets go of them.
    pub(crate) async fn stop(&self) {
        self.journal.halt();
        self.members().drain().await;
        self.tasks.take();
        // Requests that are still unwinding must not keep the drives from being opened again.
        self.members().clear();
    }

    pub(crate) fn set_members(&self, members: MemberSet) {
        self.slots.set_layout(&members.layout);
        self.members().set(members);
    }

    pub(crate) fn slots(&self) -> &SlotSupply {
        &self.slots
    }

    /// How many slots of the array's reserve it counts on.
    pub(crate) fn reserve(&self) -> u64 {
        self.reserve as u64
    }

    pub(crate) fn members(&self) -> &Members {
        self.stripes.members()
    }

    pub(crate) fn stripes(&self) -> &Stripes {
        &self.stripes
    }

    pub(crate) fn journal(&self) -> &Journal {
        &self.journal
    }

    pub(crate) fn repairer(&self) -> &Repairer {
        &self.repairer
    }

    pub(crate) fn reader(&self) -> &Reader {
        &self.reader
    }

    pub(crate) fn writer(&self) -> &Writer {
        &self.writer
    }

    pub(crate) fn scrubber(&self) -> &Scrubber {
        &self.scrubber
    }
}
