//! Rebuild, reshape and scrub: whose turn it is, and at what rate.

use std::rc::Rc;
use std::time::Duration;

use remora_block::BlockError;
use remora_loop::{self as reactor, Instant};

use super::checkpoint::Checkpointer;
use super::control::ControlPlane;
use super::progress::{Running, SweepProgress, in_label};
use super::scrubs::Scrubs;
use super::switch::Switches;
use super::walk::ExtentWalk;
use crate::engine::{CheckpointScope, SweepKind};
use crate::error::BlockResult;
use crate::format::Version;
use crate::label::{Label, Sweep};

/// How often progress is made durable. At most this much work is done twice after a crash.
const SAVE_INTERVAL: Duration = Duration::from_secs(2);
/// How long a sweep that has found no space waits before it tries again.
const SPACE_WAIT: Duration = Duration::from_secs(10);

pub(super) struct Sweeper {
    pub control: ControlPlane,
    pub progress: Rc<SweepProgress>,
    pub checkpointer: Rc<Checkpointer>,
    pub walk: ExtentWalk,
    pub switches: Switches,
    pub scrubs: Rc<Scrubs>,
}

/// The sweep whose turn it is, as the label has it.
fn due(label: &Label) -> Option<(SweepKind, Sweep)> {
    let mut sweeps =
        SweepKind::ALL.into_iter().filter_map(|kind| Some((kind, in_label(label, kind)?)));
    sweeps.find(|&(kind, _)| kind != SweepKind::Reshape || label.can_reshape())
}

impl Sweeper {
    pub(super) async fn run(self) {
        let ControlPlane { lifecycle, labels, .. } = &self.control;
        let mut last_saved = reactor::now();
        while lifecycle.is_working() {
            let Some((kind, saved)) = due(&labels.current()) else {
                lifecycle.changed().listen().await;
                last_saved = reactor::now();
                continue;
            };
            lifecycle.halt_on_error(self.step(kind, saved).await);
            if last_saved.elapsed() > SAVE_INTERVAL {
                lifecycle
                    .halt_on_error(self.checkpointer.checkpoint(CheckpointScope::Destaged).await);
                last_saved = reactor::now();
            }
        }
    }

    async fn step(&self, kind: SweepKind, saved: Sweep) -> BlockResult<()> {
        let labels = &self.control.labels;
        let layout = labels.current().layout.clone();
        if kind == SweepKind::Reshape && !layout.needs_sweep() {
            return self.switches.finish_step(saved).await;
        }
        let Some(Running { mut sweep, since }) = self.progress.running(&labels.current(), kind)
        else {
            // Writes that began without the new places must end first. Their versions then show a
            // drive that is catching up what it has missed.
            if kind != SweepKind::Scrub {
                self.switches.barrier(CheckpointScope::Destaged).await?;
            }
            self.progress
                .set(kind, Running { sweep: saved, since: (reactor::now(), saved.stripes) });
            return Ok(());
        };
        if sweep.next.0 >= layout.extents() {
            return match kind {
                SweepKind::Rebuild => self.switches.finish_rebuild(sweep).await,
                SweepKind::Reshape => self.switches.finish_step(sweep).await,
                SweepKind::Scrub => self.scrubs.finish(sweep).await,
            };
        }
        let changed_since = if kind == SweepKind::Rebuild {
            labels.current().rebuild_since()
        } else {
            Version::NEVER
        };
        let began = reactor::now();
        let swept = match self.walk.step(&mut sweep.next, kind, changed_since).await {
            Err(BlockError::NoSpace) => return self.wait_for_space().await,
            result => result?,
        };
        sweep.stripes += swept.stripes + swept.skipped_stripes;
        sweep.repaired_pages += swept.repaired_pages;
        sweep.lost_pages += swept.lost_pages;
        sweep.was_degraded |= kind == SweepKind::Scrub && !labels.current().is_redundant();
        self.progress.set(kind, Running { sweep, since });
        self.keep_to_rate(kind, began, swept.stripes * layout.geometry.stripe_bytes()).await;
        Ok(())
    }

    /// A reshape needs new space in its members' files. Hosts may not, so the array serves on.
    async fn wait_for_space(&self) -> BlockResult<()> {
        let ControlPlane { context, lifecycle, .. } = &self.control;
        tracing::warn!(
            array = context.name,
            "the file system under a drive is full, so the reshape waits"
        );
        reactor::timeout(SPACE_WAIT, lifecycle.changed().until(|| !lifecycle.is_working())).await;
        lifecycle.check_running()
    }

    /// Waits until `bytes` since `began` are within the rate limit, which may change meanwhile.
    async fn keep_to_rate(&self, kind: SweepKind, began: Instant, bytes: u64) {
        let ControlPlane { context, lifecycle, labels, .. } = &self.control;
        let goes_on =
            || lifecycle.is_working() && due(&labels.current()).is_some_and(|it| it.0 == kind);
        while let Some(limit) = context.rate_limit.get().filter(|_| goes_on()) {
            let left = Duration::from_secs_f64(bytes as f64 / limit.get() as f64)
                .saturating_sub(began.elapsed());
            if left.is_zero() {
                return;
            }
            reactor::sleep(left.min(Duration::from_millis(100))).await;
        }
    }
}
