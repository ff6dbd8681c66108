//! Replaying the journal, and starting the engines. Power may fail again at any step.

use std::sync::Arc;

use remora_loop as reactor;

use super::absentees::HOW_TO_ACCEPT;
use super::checkpoint::Checkpointer;
use super::control::ControlPlane;
use super::handles::Reachable;
use super::losses::LossList;
use super::untrimmed::Untrimmed;
use crate::catalogue;
use crate::engine::{CheckpointScope, Engine, EngineConfig, PAGE_COST};
use crate::error::ArrayError;
use crate::journal::{Ring, Scan};
use crate::label::{DriveRecord, JournalState, Label, format1};
use crate::layout::Layout;
use crate::members::FaultHandler;
use crate::replay::Replay;
use crate::slots::SlotBitmap;
use crate::table::Tables;
use crate::units::index;

/// The lane that takes over the small writes has so many pages for each, if there is room.
const LANE_PAGES_PER_WRITE: u64 = 8;

pub(super) struct Recovery<'a> {
    pub control: &'a ControlPlane,
    pub tables: &'a Arc<Tables>,
    pub faults: Arc<dyn FaultHandler>,
    pub checkpointer: &'a Reachable<Checkpointer>,
    pub losses: &'a Reachable<LossList>,
    pub untrimmed: &'a Untrimmed,
}

impl Recovery<'_> {
    /// Leaves an engine running on every reactor, with an empty journal that the label names.
    /// Gives the slots that they share.
    pub(super) async fn run(&self) -> Result<SlotBitmap, ArrayError> {
        let ControlPlane { context, labels, engines, .. } = self.control;
        let old = labels.current().journal.clone();
        if !old.tails.is_empty() {
            self.replay(&old).await?;
        }
        if labels.current().is_format_1 && !context.options.test.keeps_format_1 {
            self.migrate().await?;
        }

        let layout = labels.current().layout.clone();
        let slots = SlotBitmap::of(self.tables, &layout).await;
        self.losses.list_lost_tables().await;
        let journal =
            JournalState::new(&layout, reactor::secret_random(), old.second_half, reactor::count());
        self.start_engines(journal.clone(), slots.clone()).await;
        labels.commit(|label| label.journal = journal).await?;
        engines.tell_all(Engine::start_destaging).await?;
        Ok(slots)
    }

    /// Leaves the drives with nothing to replay.
    ///
    /// The old journal stays in force until all that is left of it has been copied to the other
    /// half. From there it is destaged like any small write, by one engine that owns everything.
    async fn replay(&self, old: &JournalState) -> Result<(), ArrayError> {
        let ControlPlane { context, labels, engines, .. } = self.control;
        let layout = labels.current().layout.clone();
        let (replay, dirty_pages) = self.read_journal(&layout, old).await?;
        self.untrimmed.add(replay.update_map(self.tables).await);

        let journal = old.beside(
            &layout,
            reactor::secret_random(),
            dirty_pages as u64 * LANE_PAGES_PER_WRITE,
        );
        self.start_engines(journal, SlotBitmap::of(self.tables, &layout).await).await;
        let engine = engines.first()?;
        // A member that lacks the last stripe it acknowledged may lack more. A copy of it that was
        // taken since the last checkpoint would, and its label cannot show that.
        let mut is_suspect = false;
        for stripe in replay.finish(&engine).await? {
            is_suspect |= engine.scrubber().scrub_stripe(stripe).await?.repaired_pages > 0;
        }
        if is_suspect {
            labels.commit(|label| label.scrub = label.scrub.or(Some(label.new_sweep()))).await?;
        }
        self.checkpointer.checkpoint(CheckpointScope::Destaged).await?;
        if dirty_pages > 0 {
            engine.start_destaging();
            self.checkpointer.checkpoint(CheckpointScope::All).await?;
        }
        context.add_repairs(engines.stop().await);
        Ok(())
    }

    /// What the journal adds up to, and how many pages of that are still to be destaged.
    async fn read_journal(
        &self,
        layout: &Layout,
        old: &JournalState,
    ) -> Result<(Replay, usize), ArrayError> {
        let (members, mut replay, mut journal_entries) =
            (&self.control.members, Replay::new(layout.geometry), 0);
        for (lane, &tail) in old.tails.iter().enumerate() {
            let ring = Ring::new(layout, old, lane);
            let scan = Scan::of(members, &ring, layout, tail).await?;
            if scan.has_unknown_loss {
                self.give_up_records("part of the journal has no copy left").await?;
            }
            let history = scan.finish(members, &ring).await?;
            journal_entries += history.len();
            replay.add_lane(ring, tail, history).await;
        }
        // Admission keeps to less, so only the loss of destages' records can leave more than this.
        let room_pages = index(layout.journal_half_pages(old.groups)) / PAGE_COST;
        if replay.dirty_pages().await > room_pages {
            self.give_up_records("too much of the journal is damaged").await?;
            replay.keep_newest(room_pages);
        }
        let small_write_pages = replay.dirty_pages().await;
        tracing::warn!(
            event = "unclean_stop",
            array = self.control.context.name,
            journal_entries,
            stripes = replay.stripes(),
            small_write_pages,
            "the array was not stopped cleanly, and its journal is replayed"
        );
        Ok((replay, small_write_pages))
    }

    /// Recovery goes on only if the operator has said that it may.
    async fn give_up_records(&self, why: &str) -> Result<(), ArrayError> {
        let ControlPlane { context, labels, .. } = self.control;
        if !context.accepts_journal_loss.get() {
            return Err(ArrayError::Unavailable(format!("{why}; {HOW_TO_ACCEPT}")));
        }
        tracing::error!(array = context.name, why, "going on without part of the journal");
        // Those records were also the only word of what a drive that was away has missed, and of
        // writes that may have reached just one of a moving piece's places.
        let start_over = |label: &mut Label| {
            let sweep = label.new_sweep();
            label.drives.iter_mut().for_each(DriveRecord::forget_progress);
            label.rebuild = label.rebuild.and(Some(sweep));
            label.reshape.iter_mut().for_each(|reshape| reshape.sweep = sweep);
        };
        labels.commit(start_over).await?;
        Ok(labels.announce_members().await?)
    }

    /// Makes an array of format 1, whose journal has been replayed, one of format 2.
    async fn migrate(&self) -> Result<(), ArrayError> {
        self.control.labels.commit(|label| label.journal.tails.clear()).await?;
        let migrate = |label: &mut Label| {
            format1::migrate(label);
            catalogue::check_room(label)
        };
        self.control.labels.try_commit(migrate).await
    }

    /// Starts an engine on the first reactors, one for each lane of this empty journal.
    async fn start_engines(&self, journal: JournalState, slots: SlotBitmap) {
        let ControlPlane { context, labels, engines, .. } = self.control;
        // So that the members do not change between being listed and being told of changes.
        let _lock = labels.lock().await;
        let config = EngineConfig {
            tables: self.tables.clone(),
            slots,
            members: labels.member_set(),
            features: labels.current().features.clone(),
            journal: journal.clone(),
            checksum_pages: context.checksum_pages.get(),
            lost: labels.lost().clone(),
            faults: self.faults.clone(),
            checkpoints: Arc::new(self.checkpointer.handle()),
            losses: Arc::new(self.losses.handle()),
            sabotage: context.options.sabotage,
            test: context.options.test,
        };
        engines.start(config).await;
        self.checkpointer.set_journal(journal);
    }
}
