//! Watching the drives, so that one which dies or returns is noticed without any host's help.

use std::rc::Rc;
use std::time::Duration;

use remora_drives::DriveError;
use remora_loop as reactor;
use uuid::Uuid;

use super::labels::LabelStore;
use super::lifecycle::Lifecycle;
use super::membership::Membership;
use super::search::DriveSearch;
use crate::error::BlockResult;
use crate::label::{self, DriveRecord, EjectReason};

/// How often each drive is read.
const WATCH_INTERVAL: Duration = Duration::from_millis(1500);
/// Once in so many of those, each is written, and absent drives are looked for even if unneeded.
const WATCHES_PER_ROUND: u64 = 7;

pub(super) struct DriveWatcher {
    lifecycle: Rc<Lifecycle>,
    labels: Rc<LabelStore>,
    membership: Rc<Membership>,
    search: Rc<DriveSearch>,
}

impl DriveWatcher {
    pub(super) fn new(
        lifecycle: Rc<Lifecycle>,
        labels: Rc<LabelStore>,
        membership: Rc<Membership>,
        search: Rc<DriveSearch>,
    ) -> Self {
        Self { lifecycle, labels, membership, search }
    }

    pub(super) async fn run(self) {
        let mut last_written = self.labels.current().generation;
        for watch in 1u64.. {
            let stopped = self.lifecycle.changed().until(|| !self.lifecycle.is_working());
            if reactor::timeout(WATCH_INTERVAL, stopped).await.is_some() {
                return;
            }
            let ends_round = watch.is_multiple_of(WATCHES_PER_ROUND);
            self.lifecycle.halt_on_error(self.probe_reads().await);
            if ends_round {
                // A commit has written to them all anyway.
                if self.labels.current().generation == last_written {
                    self.lifecycle.halt_on_error(self.probe_writes().await);
                }
                last_written = self.labels.current().generation;
            }
            let is_due = ends_round || self.labels.current().vacancies().next().is_some();
            self.lifecycle.halt_on_error(self.search.search(is_due).await);
        }
    }

    async fn probe_reads(&self) -> BlockResult<()> {
        let drives: Vec<Uuid> = self.labels.drives().keys().copied().collect();
        let mut failures = self.membership.read_each(drives).await;
        let is_lost = |it: &mut (_, _)| matches!(it.1, DriveError::Gone | DriveError::TimedOut);
        self.membership.exclude(failures.extract_if(.., is_lost).collect()).await?;
        for (id, _) in failures {
            self.fail_if_unreadable(id).await?;
        }
        Ok(())
    }

    /// One bad page does not make a bad drive. One whose labels cannot be read anywhere, even when
    /// they have just been written, would not be found at the next start.
    async fn fail_if_unreadable(&self, id: Uuid) -> BlockResult<()> {
        let is_unreadable = async || {
            let drive = self.labels.drive(id);
            let Some(drive) = drive.filter(|_| !self.labels.current().depends_on(id)) else {
                return false;
            };
            matches!(label::read(&drive.queue, drive.pages()).await, Err(DriveError::Medium))
        };
        if !is_unreadable().await {
            return Ok(());
        }
        self.labels.commit(|_| {}).await?;
        if !is_unreadable().await {
            return Ok(());
        }
        self.labels
            .commit(|label| {
                if label.drive(id).is_some_and(DriveRecord::is_in) && !label.depends_on(id) {
                    label.eject(id, EjectReason::Unreadable);
                }
            })
            .await
    }

    /// Writes the label again as it is, which no power cut can harm. A drive that refuses it is
    /// taken out, unless that would halt an array which nobody is writing to.
    async fn probe_writes(&self) -> BlockResult<()> {
        let lock = self.labels.lock().await;
        let mut failures = self.labels.write_label(&self.labels.snapshot()).await?;
        drop(lock);
        failures.retain(|&(id, error)| match error {
            DriveError::NoSpace => false,
            DriveError::Medium => !self.labels.current().depends_on(id),
            DriveError::Gone | DriveError::TimedOut => true,
        });
        self.membership.exclude(failures).await
    }
}
