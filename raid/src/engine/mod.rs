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
use std::rc::Rc;
use std::sync::Arc;

use remora_loop::{self as reactor, Task};

pub(crate) use admission::MAX_DIRTY_PAGES;
use destage::Destager;
use full_stripe::FullStripeWriter;
use journal::Journal;
pub(crate) use journal::{CheckpointRequests, CheckpointScope};
pub(crate) use losses::LossSink;
use losses::LossTracker;
use read::Reader;
use repair::Repairer;
pub(crate) use repair::SweepCounts;
use stripes::Stripes;
use sweep::Scrubber;
pub(crate) use sweep::SweepKind;
use write::Writer;

use crate::journal::Ring;
use crate::label::JournalState;
use crate::lost_pages::LostPages;
use crate::members::{FaultHandler, MemberDrive, Members};
use crate::sabotage::Sabotage;
use crate::slots::{SlotBitmap, SlotSupply};
use crate::table::Tables;

/// The most freed slots that a reactor keeps to itself.
const MAX_KEPT_SLOTS: usize = 256;

/// What a reactor needs to make its engine.
#[derive(Clone)]
pub(crate) struct EngineConfig {
    pub tables: Arc<Tables>,
    pub slots: SlotBitmap,
    pub drives: Vec<Option<MemberDrive>>,
    pub journal: JournalState,
    /// The budget of all the reactors' checksum caches together.
    pub checksum_pages: usize,
    pub lost: LostPages,
    pub faults: Arc<dyn FaultHandler>,
    pub checkpoints: Arc<dyn CheckpointRequests>,
    pub losses: Arc<dyn LossSink>,
    pub sabotage: Sabotage,
}

pub(crate) struct Engine {
    stripes: Rc<Stripes>,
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
        let (layout, lanes) = (&config.tables.layout, config.journal.tails.len());
        let ring = Ring::new(layout, &config.journal, reactor::id().0);
        // Half for writes under way, and half for slots kept after they were freed.
        let spare_slots = layout.geometry.reserve() / lanes / 2;
        let slots = Rc::new(SlotSupply::new(config.slots, spare_slots.min(MAX_KEPT_SLOTS)));
        let members = Members::new(config.faults, config.sabotage);
        members.set_drives(config.drives);

        let losses = LossTracker::new(config.lost, config.losses);
        let checksum_pages = (config.checksum_pages / lanes).max(2);
        let stripes = Rc::new(Stripes::new(members, config.tables, checksum_pages, losses));
        let repairer = Rc::new(Repairer::new(stripes.clone()));
        let journal = Rc::new(Journal::new(
            stripes.clone(),
            slots.clone(),
            (ring, lanes),
            spare_slots,
            config.checkpoints,
        ));
        let full =
            Rc::new(FullStripeWriter::new(stripes.clone(), journal.clone(), slots, spare_slots));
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
                full,
                repairer.clone(),
            )),
            scrubber: Scrubber::new(stripes.clone(), journal.clone(), repairer.clone()),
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
        self.members().set_drives(vec![None; self.stripes.geometry().drives]);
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
