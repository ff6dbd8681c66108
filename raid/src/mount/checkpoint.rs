//! Checkpoints: bringing the tables up to date, so that the journal can let go of its records.
//!
//! Hosts go on meanwhile. The tables may thus catch changes from beyond the new tails, which is
//! harmless: those are durable in the journal, and replay sets them again.

use std::rc::Rc;
use std::time::Duration;

use remora_reactor as reactor;

use super::Mount;
use crate::engine::{Engine, Reach};
use crate::error::BlockResult;
use crate::label::JournalState;
use crate::table::Version;

/// After so long without a write, the journal is emptied.
const IDLE_TIME: Duration = Duration::from_secs(5);

impl Mount {
    pub(super) async fn checkpoint_as_needed(self: Rc<Self>) {
        let mut heads_before = Vec::new();
        while self.check_running().is_ok() {
            let wanted = self
                .changed
                .until(|| self.checkpoint_wanted.get() || self.check_running().is_err());
            if reactor::timeout(IDLE_TIME, wanted).await.is_some() {
                self.halt_on_error(self.checkpoint(Reach::Most).await);
                continue;
            }
            let lanes = self
                .on_engines(async |engine| Ok((engine.lane.head(), engine.has_unsaved_changes())))
                .await;
            let (heads, unsaved): (Vec<_>, Vec<_>) = lanes.unwrap_or_default().into_iter().unzip();
            if heads == heads_before && (unsaved.contains(&true) || self.tables().is_dirty()) {
                self.halt_on_error(self.checkpoint(Reach::All).await);
            }
            heads_before = heads;
        }
    }

    pub(crate) async fn checkpoint(&self, reach: Reach) -> BlockResult<()> {
        let _turn = self.checkpoint_turn.acquire(1).await;
        self.checkpoint_in_turn(reach).await
    }

    pub(super) async fn checkpoint_in_turn(&self, reach: Reach) -> BlockResult<()> {
        self.check_running()?;
        self.checkpoint_wanted.set(false);
        // Every start commits a label first, so no version is ever used twice.
        let version = Version::of(self.label.borrow().generation.sequence + 1);
        // As of now, so that the flushes below cover all that they claim.
        let sweeps = self.sweeps.snapshot();
        let saved = async {
            let tails =
                self.on_engines(async move |engine| engine.save(reach, version).await).await?;
            self.tables().save(&self.members, version).await.map(|()| tails)
        };
        // Pages that were taken for clean may not have been written, so there is no second try.
        let tails = saved.await.inspect_err(|&error| self.halt_on_error(Err(error)))?;
        self.commit(|label| {
            label.journal = JournalState { tails: tails.clone(), ..*self.journal.borrow() };
            label.tables = self.tables().top_version();
            sweeps.record(label);
        })
        .await?;
        let release = async move |engine: Rc<Engine>| {
            engine.release(tails[reactor::id().0]);
            Ok(())
        };
        self.on_engines(release).await.map(drop)
    }
}
