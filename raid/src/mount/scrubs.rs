//! Starting, stopping and finishing a scrub.

use std::rc::Rc;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::future::join_all;

use super::checkpoint::Checkpointer;
use super::control::ControlPlane;
use super::events::tell_of_scrub;
use crate::engine::CheckpointScope;
use crate::error::{ArrayError, BlockResult};
use crate::label::{self, Found, Label, Sweep};
use crate::status::ScrubResult;
use crate::table::Tables;

pub(crate) struct Scrubs {
    control: ControlPlane,
    tables: Arc<Tables>,
    checkpointer: Rc<Checkpointer>,
}

impl Scrubs {
    pub(super) fn new(
        control: ControlPlane,
        tables: Arc<Tables>,
        checkpointer: Rc<Checkpointer>,
    ) -> Self {
        Self { control, tables, checkpointer }
    }

    /// Starts a scrub, unless one is under way. It waits for a rebuild or a reshape to end.
    pub(crate) async fn start(&self) -> Result<(), ArrayError> {
        let ControlPlane { labels, members, .. } = &self.control;
        // Any commit writes all four copies anew, so this is the moment to count.
        let repaired_pages = self.count_damaged_labels().await;
        members.counters.repaired_metadata(repaired_pages);
        let start = |label: &mut Label| {
            labels.renew_catalogue();
            label.scrub = label.scrub.or(Some(Sweep { repaired_pages, ..label.new_sweep() }));
        };
        Ok(labels.commit(start).await?)
    }

    pub(crate) async fn stop(&self) -> Result<(), ArrayError> {
        let mut stopped = None;
        let stop = |label: &mut Label| {
            stopped = label.scrub.take();
            if stopped.is_some_and(|scrub| scrub.lists_old_losses) {
                let why =
                    "this scrub must end, to name the pages that an earlier release found lost";
                return Err(ArrayError::Conflict(why.into()));
            }
            Ok(())
        };
        self.control.labels.try_commit(stop).await?;
        if stopped.is_some() {
            tracing::info!(
                event = "scrub_stopped",
                array = self.control.context.name,
                "the scrub was stopped"
            );
            self.control.context.changed.notify();
        }
        Ok(())
    }

    /// Checks the map and the directories. Emptying the journal leaves nothing in it to check.
    pub(super) async fn finish(&self, sweep: Sweep) -> BlockResult<()> {
        let ControlPlane { context, labels, members, .. } = &self.control;
        let lock = self.checkpointer.lock().await;
        let repaired = || members.counters.repairs.get().metadata_pages;
        let repaired_before = repaired();
        self.tables.scrub(members).await?;
        let repaired_pages = sweep.repaired_pages + repaired() - repaired_before;
        self.checkpointer.checkpoint_locked(&lock, CheckpointScope::All).await?;
        let result = ScrubResult {
            finished_at: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs()),
            checked_bytes: sweep.stripes * self.tables.geometry.stripe_bytes(),
            repaired_pages,
            unrepairable_pages: sweep.lost_pages,
            degraded: sweep.was_degraded || !labels.current().is_redundant(),
        };
        let finish = |label: &mut Label| {
            label.scrub.take_if(|scrub| scrub.began == sweep.began);
            label.last_scrub = Some(result);
            label.drives.iter_mut().filter(|it| it.is_member()).for_each(|it| it.dropouts = 0);
        };
        labels.commit(finish).await?;
        tell_of_scrub(&context.name, result);
        context.changed.notify();
        Ok(())
    }

    async fn count_damaged_labels(&self) -> u64 {
        let _lock = self.control.labels.lock().await;
        let drives: Vec<_> = self.control.labels.drives().values().cloned().collect();
        let found =
            join_all(drives.iter().map(|drive| label::read(&drive.queue, drive.pages()))).await;
        let damaged = |found| match found {
            Ok(Found::Label { damaged, .. }) => damaged,
            _ => 4,
        };
        found.into_iter().map(damaged).sum()
    }
}
