//! Replaying the journal, and starting the engines. Power may fail again at any step.

use std::rc::Rc;
use std::sync::Arc;

use remora_loop as reactor;

use super::checkpoint::Checkpointer;
use super::control::ControlPlane;
use super::engines::Engines;
use super::handles::Reachable;
use super::labels::LabelStore;
use super::losses::LossList;
use super::settle::HOW_TO_ACCEPT;
use crate::context::ArrayContext;
use crate::engine::{CheckpointScope, Engine, EngineConfig};
use crate::error::ArrayError;
use crate::journal::{Ring, Scan};
use crate::label::{JournalState, Label};
use crate::members::{FaultHandler, Members};
use crate::replay::Replay;
use crate::slots::SlotBitmap;
use crate::table::Tables;
use crate::units::{Position, index};

pub(super) struct Recovery<'a> {
    context: Rc<ArrayContext>,
    labels: Rc<LabelStore>,
    engines: Rc<Engines>,
    members: Rc<Members>,
    tables: Arc<Tables>,
    faults: Arc<dyn FaultHandler>,
    checkpointer: &'a Reachable<Checkpointer>,
    losses: &'a Reachable<LossList>,
}

impl<'a> Recovery<'a> {
    pub(super) fn new(
        control: &ControlPlane,
        tables: Arc<Tables>,
        faults: Arc<dyn FaultHandler>,
        checkpointer: &'a Reachable<Checkpointer>,
        losses: &'a Reachable<LossList>,
    ) -> Self {
        let ControlPlane { context, labels, engines, members, .. } = control.clone();
        Self { context, labels, engines, members, tables, faults, checkpointer, losses }
    }

    /// Leaves an engine running on every reactor, with an empty journal that the label names.
    pub(super) async fn run(&self) -> Result<(), ArrayError> {
        let old = self.labels.current().journal.clone();
        let is_suspect = !old.tails.is_empty() && self.replay(&old).await?;

        let slots = SlotBitmap::of(&self.tables).await;
        self.losses.list_lost_tables().await;
        let journal = self.start_engines(reactor::count(), old.second_half, slots).await;
        let begin = |label: &mut Label| {
            label.journal = journal;
            if is_suspect && label.scrub.is_none() {
                label.scrub = Some(label.new_sweep());
            }
        };
        self.labels.commit(begin).await?;
        Ok(self.engines.tell_all(Engine::start_destaging).await?)
    }

    /// Leaves the drives with nothing to replay, and says whether they need a scrub.
    ///
    /// The old journal stays in force until all that is left of it has been copied to the other
    /// half. From there it is destaged like any small write, by one engine that owns everything.
    async fn replay(&self, old: &JournalState) -> Result<bool, ArrayError> {
        let (tables, mut replay) = (&*self.tables, Replay::new(self.tables.layout.geometry));
        let mut journal_entries = 0;
        for (lane, &tail) in old.tails.iter().enumerate() {
            let ring = Ring::new(&tables.layout, old, lane);
            let scan = Scan::of(&self.members, &ring, &tables.layout.geometry, tail).await?;
            if scan.has_unknown_loss {
                self.give_up_records("part of the journal has no copy left")?;
            }
            let history = scan.finish(&self.members, &ring).await?;
            journal_entries += history.len();
            replay.add_lane(ring, tail, history);
        }
        // Admission keeps to less, so only the loss of destages' records can leave more than this.
        let room_pages = index(tables.layout.geometry.journal_pages) / 5;
        if replay.dirty_pages() > room_pages {
            self.give_up_records("too much of the journal is damaged")?;
            replay.keep_newest(room_pages);
        }
        replay.update_map(tables);
        tracing::warn!(
            event = "unclean_stop",
            array = self.context.name,
            journal_entries,
            stripes = replay.stripes(),
            small_write_pages = replay.dirty_pages(),
            "the array was not stopped cleanly, and its journal is replayed"
        );

        self.start_engines(1, !old.second_half, SlotBitmap::of(tables).await).await;
        let engine = self.engines.first()?;
        replay.finish(&engine, tables).await?;
        // A member that lacks the last stripe it acknowledged may lack more. A copy of it that was
        // taken since the last checkpoint would, and its label cannot show that.
        let mut is_suspect = false;
        for &stripe in &replay.last_stripes {
            is_suspect |= engine.scrubber().scrub_stripe(stripe).await?.repaired_pages > 0;
        }
        self.checkpointer.checkpoint(CheckpointScope::Destaged).await?;
        if replay.dirty_pages() > 0 {
            engine.start_destaging();
            self.checkpointer.checkpoint(CheckpointScope::All).await?;
        }
        self.context.add_repairs(self.engines.stop().await);
        Ok(is_suspect)
    }

    /// Recovery goes on only if the operator has said that it may.
    fn give_up_records(&self, why: &str) -> Result<(), ArrayError> {
        if !self.context.accepts_journal_loss.get() {
            return Err(ArrayError::Unavailable(format!("{why}; {HOW_TO_ACCEPT}")));
        }
        tracing::error!(array = self.context.name, why, "going on without part of the journal");
        Ok(())
    }

    /// Starts an engine on each of the first `lanes` reactors, with a new and empty journal.
    async fn start_engines(
        &self,
        lanes: usize,
        second_half: bool,
        slots: SlotBitmap,
    ) -> JournalState {
        // So that the members do not change between being listed and being told of changes.
        let _lock = self.labels.lock().await;
        let journal = JournalState {
            epoch: reactor::secret_random(),
            second_half,
            tails: vec![Position(0); lanes],
        };
        let config = EngineConfig {
            tables: self.tables.clone(),
            slots,
            drives: self.labels.member_drives(),
            journal: journal.clone(),
            checksum_pages: self.context.checksum_pages.get(),
            lost: self.labels.lost().clone(),
            faults: self.faults.clone(),
            checkpoints: Arc::new(self.checkpointer.handle()),
            losses: Arc::new(self.losses.handle()),
            sabotage: self.context.options.sabotage,
        };
        self.engines.start(config).await;
        self.checkpointer.set_journal(journal.clone());
        journal
    }
}
