//! Checkpoints: bringing the tables up to date, so that the journal can let go of its records.
//!
//! Hosts go on meanwhile. The tables may thus catch changes from beyond the new tails, which is
//! harmless: those are durable in the journal, and replay sets them again.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use remora_loop::sync::{Permit, Semaphore};
use remora_loop::{self as reactor, PerReactor, ReactorId};

use super::control::ControlPlane;
use super::engines::Engines;
use super::labels::LabelStore;
use super::lifecycle::Lifecycle;
use super::progress::SweepProgress;
use super::untrimmed::Untrimmed;
use crate::engine::{CheckpointRequests, CheckpointScope, Engine};
use crate::error::BlockResult;
use crate::format::Version;
use crate::label::JournalState;
use crate::members::Members;
use crate::table::Tables;

/// After so long without a write, the journal is emptied.
const IDLE_TIME: Duration = Duration::from_secs(5);

/// While it is held, nobody else makes a checkpoint.
pub(super) struct CheckpointLock {
    _permit: Permit,
}

pub(crate) struct Checkpointer {
    lifecycle: Rc<Lifecycle>,
    labels: Rc<LabelStore>,
    engines: Rc<Engines>,
    members: Rc<Members>,
    tables: Arc<Tables>,
    progress: Rc<SweepProgress>,
    untrimmed: Rc<Untrimmed>,
    /// The journal that the engines write. The label's may be an older one.
    journal: RefCell<JournalState>,
    is_wanted: Cell<bool>,
    lock: Semaphore,
}

impl CheckpointRequests for PerReactor<Checkpointer> {
    fn request(&self) {
        drop(self.call(ReactorId::FIRST, async |checkpointer| {
            checkpointer.is_wanted.set(true);
            checkpointer.lifecycle.changed().notify();
        }));
    }
}

impl Checkpointer {
    pub(super) fn new(
        control: &ControlPlane,
        tables: Arc<Tables>,
        progress: Rc<SweepProgress>,
        untrimmed: Rc<Untrimmed>,
    ) -> Self {
        let ControlPlane { lifecycle, labels, engines, members, .. } = control.clone();
        let (journal, is_wanted, lock) = (RefCell::default(), Cell::new(false), Semaphore::new(1));
        Self {
            lifecycle,
            labels,
            engines,
            members,
            tables,
            progress,
            untrimmed,
            journal,
            is_wanted,
            lock,
        }
    }

    /// New engines have been started, with this journal.
    pub(super) fn set_journal(&self, journal: JournalState) {
        self.journal.replace(journal);
    }

    pub(super) async fn lock(&self) -> CheckpointLock {
        CheckpointLock { _permit: self.lock.acquire(1).await }
    }

    /// Empties the journal for good, and records that there is nothing to replay.
    pub(super) async fn close_journal(&self) -> BlockResult<()> {
        let lock = self.lock().await;
        self.engines.tell_all(|engine| engine.slots().release_kept()).await?;
        self.checkpoint_locked(&lock, CheckpointScope::All).await?;
        let is_empty = async |engine: Rc<Engine>| Ok(engine.journal().lane().used_pages() == 0);
        if !self.engines.on_all(is_empty).await?.contains(&false) {
            self.labels.commit(|label| label.journal.tails.clear()).await?;
        }
        // Still under the lock: one more checkpoint would give the label its lanes back.
        self.lifecycle.halt("it was stopped".into());
        Ok(())
    }

    pub(super) async fn run(self: Rc<Self>) {
        let mut heads_before = Vec::new();
        while self.lifecycle.check_running().is_ok() {
            let wanted = self
                .lifecycle
                .changed()
                .until(|| self.is_wanted.get() || self.lifecycle.check_running().is_err());
            if reactor::timeout(IDLE_TIME, wanted).await.is_some() {
                self.lifecycle.halt_on_error(self.checkpoint(CheckpointScope::Most).await);
                continue;
            }
            let lanes = self
                .engines
                .on_all(async |engine| {
                    Ok((engine.journal().lane().head(), engine.journal().has_unsaved_changes()))
                })
                .await;
            let (heads, unsaved): (Vec<_>, Vec<_>) = lanes.unwrap_or_default().into_iter().unzip();
            if heads == heads_before && (unsaved.contains(&true) || self.tables.is_dirty()) {
                self.lifecycle.halt_on_error(self.checkpoint(CheckpointScope::All).await);
            }
            heads_before = heads;
        }
    }

    pub(crate) async fn checkpoint(&self, scope: CheckpointScope) -> BlockResult<()> {
        let lock = self.lock().await;
        self.checkpoint_locked(&lock, scope).await
    }

    pub(super) async fn checkpoint_locked(
        &self,
        _lock: &CheckpointLock,
        scope: CheckpointScope,
    ) -> BlockResult<()> {
        self.lifecycle.check_running()?;
        self.is_wanted.set(false);
        // Every start commits a label first, so no version is ever used twice.
        let version = Version::of(self.labels.current().generation.sequence + 1);
        // As of now, so that the flushes below cover all that they claim. A sweep leaves checksums to
        // be saved by every lane, so its progress counts only if they all take part.
        let sweeps = (scope != CheckpointScope::Most).then(|| (*self.progress).clone());
        let saved = async {
            let tails = self
                .engines
                .on_all(async move |engine| engine.journal().save(scope, version).await)
                .await?;
            self.untrimmed.gather(&self.engines).await?;
            self.tables.save(&self.members, version).await.map(|()| tails)
        };
        // Pages that were taken for clean may not have been written, so there is no second try.
        let tails = saved.await.inspect_err(|&error| self.lifecycle.halt_on_error(Err(error)))?;
        self.labels
            .commit(|label| {
                label.journal = JournalState { tails: tails.clone(), ..*self.journal.borrow() };
                (label.checkpoint, label.tables) = (version, self.tables.top_versions());
                label.untrimmed = self.untrimmed.for_label();
                sweeps.inspect(|sweeps| sweeps.record(label));
            })
            .await?;
        self.engines.tell_all(move |engine| engine.journal().release(tails[reactor::id().0])).await
    }
}
