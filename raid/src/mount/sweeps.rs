//! Rebuild and scrub: going through the extents in order, each on the reactor that owns it.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use remora_loop::{self as reactor, Instant, ReactorId};

use super::checkpoint::Checkpointer;
use super::control::ControlPlane;
use super::engines::Engines;
use super::events::tell_of_scrub;
use super::labels::LabelStore;
use super::lifecycle::Lifecycle;
use super::progress::{Running, SweepProgress, in_label};
use super::volumes::VolumeTable;
use crate::context::ArrayContext;
use crate::engine::{CheckpointScope, Engine, SweepCounts, SweepKind};
use crate::error::{ArrayError, BlockResult};
use crate::label::{self, Found, Label, Standing, Sweep};
use crate::members::Members;
use crate::status::ScrubResult;
use crate::table::Tables;
use crate::units::Extent;

/// How often progress is made durable. At most this much work is done twice after a crash.
const SAVE_INTERVAL: Duration = Duration::from_secs(2);
/// The most extents that one step looks at, so that an empty array does not hog the reactor.
const EXTENTS_PER_LOOK: u64 = 1024;

pub(crate) struct Sweeper {
    context: Rc<ArrayContext>,
    lifecycle: Rc<Lifecycle>,
    labels: Rc<LabelStore>,
    engines: Rc<Engines>,
    members: Rc<Members>,
    tables: Arc<Tables>,
    progress: Rc<SweepProgress>,
    checkpointer: Rc<Checkpointer>,
    volumes: Rc<VolumeTable>,
}

impl Sweeper {
    pub(super) fn new(
        control: &ControlPlane,
        tables: Arc<Tables>,
        progress: Rc<SweepProgress>,
        checkpointer: Rc<Checkpointer>,
        volumes: Rc<VolumeTable>,
    ) -> Self {
        let ControlPlane { context, lifecycle, labels, engines, members } = control.clone();
        Self {
            context,
            lifecycle,
            labels,
            engines,
            members,
            tables,
            progress,
            checkpointer,
            volumes,
        }
    }

    /// Starts a scrub, unless one is under way. It waits for a rebuild to end.
    pub(crate) async fn start_scrub(&self) -> Result<(), ArrayError> {
        // Any commit writes all four copies anew, so this is the moment to count.
        let repaired_pages = self.count_damaged_labels().await;
        self.members.counters.repaired_metadata(repaired_pages);
        let start = |label: &mut Label| {
            label.scrub = label.scrub.or(Some(Sweep { repaired_pages, ..label.new_sweep() }))
        };
        Ok(self.labels.commit(start).await?)
    }

    pub(super) async fn run(self: Rc<Self>) {
        let mut last_saved = reactor::now();
        while self.lifecycle.is_working() {
            let due = [SweepKind::Rebuild, SweepKind::Scrub]
                .into_iter()
                .find_map(|kind| Some((kind, in_label(&self.labels.current(), kind)?)));
            let Some((kind, saved)) = due else {
                self.lifecycle.changed().listen().await;
                last_saved = reactor::now();
                continue;
            };
            self.lifecycle.halt_on_error(self.step(kind, saved).await);
            if last_saved.elapsed() > SAVE_INTERVAL {
                self.lifecycle
                    .halt_on_error(self.checkpointer.checkpoint(CheckpointScope::Destaged).await);
                last_saved = reactor::now();
            }
        }
    }

    async fn step(&self, kind: SweepKind, saved: Sweep) -> BlockResult<()> {
        let running = self.progress.running(&self.labels.current(), kind);
        let Some(Running { mut sweep, since }) = running else {
            // Once every engine knows the new member, wait out the writes that began without it.
            drop(self.labels.lock().await);
            let quiesce = async |engine: Rc<Engine>| {
                engine.stripes().quiesce().await;
                Ok(())
            };
            self.engines.on_all(quiesce).await?;
            self.progress
                .set(kind, Running { sweep: saved, since: (reactor::now(), saved.stripes) });
            return Ok(());
        };
        let geometry = self.tables.layout.geometry;
        if sweep.next.0 >= geometry.extents {
            return match kind {
                SweepKind::Rebuild => self.finish_rebuild(sweep).await,
                SweepKind::Scrub => self.finish_scrub(sweep).await,
            };
        }
        let began = reactor::now();
        let swept = self.sweep_next_extents(&mut sweep.next, kind).await?;
        sweep.stripes += swept.stripes;
        sweep.repaired_pages += swept.repaired_pages;
        sweep.lost_pages += swept.lost_pages;
        sweep.was_degraded |= kind == SweepKind::Scrub && !self.labels.current().is_redundant();
        self.progress.set(kind, Running { sweep, since });
        self.keep_to_rate(began, swept.stripes * geometry.stripe_bytes()).await;
        Ok(())
    }

    /// Sweeps about one extent on each reactor, and moves `next` past them.
    async fn sweep_next_extents(
        &self,
        next: &mut Extent,
        kind: SweepKind,
    ) -> BlockResult<SweepCounts> {
        let _lock = self.volumes.lock_extents().await;
        let end = self.labels.current().geometry.extents.min(next.0 + EXTENTS_PER_LOOK);
        let extent_pages = self.labels.current().geometry.extent_pages() as u64;
        let pages_of = |Extent(nth)| nth * extent_pages..(nth + 1) * extent_pages;
        let mut by_owner = BTreeMap::<ReactorId, Extent>::new();
        while next.0 < end {
            if self.tables.is_in_use(*next) {
                let owner = self.volumes.owner_of(*next);
                if by_owner.contains_key(&owner) {
                    break;
                }
                by_owner.insert(owner, *next);
            } else if self.labels.lost().overlaps(&pages_of(*next)) {
                // Ranges were merged across it.
                self.labels.lost_mut().remove(pages_of(*next));
            }
            next.0 += 1;
        }
        let start = |(owner, extent)| {
            self.engines.on(owner, async move |engine| engine.scrubber().sweep(extent, kind).await)
        };
        let mut swept = SweepCounts::default();
        for call in by_owner.into_iter().map(start).collect::<Vec<_>>() {
            swept += call.await?;
        }
        reactor::yield_now().await;
        Ok(swept)
    }

    /// Waits until `bytes` since `began` are within the rate limit, which may change meanwhile.
    async fn keep_to_rate(&self, began: Instant, bytes: u64) {
        while let Some(limit) =
            self.context.rate_limit.get().filter(|_| self.lifecycle.is_working())
        {
            let left = Duration::from_secs_f64(bytes as f64 / limit.get() as f64)
                .saturating_sub(began.elapsed());
            if left.is_zero() {
                return;
            }
            reactor::sleep(left.min(Duration::from_millis(100))).await;
        }
    }

    /// Gives map, directories and journal their copies on the new member, and then trusts it.
    async fn finish_rebuild(&self, sweep: Sweep) -> BlockResult<()> {
        let lock = self.checkpointer.lock().await;
        self.tables.mark_all_dirty();
        self.checkpointer.checkpoint_locked(&lock, CheckpointScope::All).await?;
        self.labels
            .commit(|label| {
                if label.rebuild.take_if(|rebuild| rebuild.began == sweep.began).is_some() {
                    for drive in &mut label.drives {
                        if let Standing::Rebuilding(role) = drive.standing {
                            (drive.standing, drive.former_role) = (Standing::Member(role), None);
                        }
                    }
                }
            })
            .await?;
        if sweep.lost_pages > 0 {
            tracing::error!(
                array = self.context.name,
                pages = sweep.lost_pages,
                "the rebuild met pages that are damaged beyond repair"
            );
        }
        Ok(())
    }

    /// Checks the map and the directories. Emptying the journal leaves nothing in it to check.
    async fn finish_scrub(&self, sweep: Sweep) -> BlockResult<()> {
        let lock = self.checkpointer.lock().await;
        let repaired_before = self.members.counters.repairs.get().metadata_pages;
        self.tables.scrub(&self.members).await?;
        let repaired_pages = sweep.repaired_pages
            + self.members.counters.repairs.get().metadata_pages
            - repaired_before;
        self.checkpointer.checkpoint_locked(&lock, CheckpointScope::All).await?;
        let result = ScrubResult {
            finished_at: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs()),
            checked_bytes: sweep.stripes * self.labels.current().geometry.stripe_bytes(),
            repaired_pages,
            unrepairable_pages: sweep.lost_pages,
            degraded: sweep.was_degraded || !self.labels.current().is_redundant(),
        };
        self.labels
            .commit(|label| {
                (label.scrub, label.last_scrub) = (None, Some(result));
                label
                    .drives
                    .iter_mut()
                    .filter(|drive| drive.is_member())
                    .for_each(|drive| drive.dropouts = 0);
            })
            .await?;
        tell_of_scrub(&self.context.name, result);
        self.context.changed.notify();
        Ok(())
    }

    async fn count_damaged_labels(&self) -> u64 {
        let _lock = self.labels.lock().await;
        let drives: Vec<_> = self.labels.drives().values().cloned().collect();
        let found =
            join_all(drives.iter().map(|drive| label::read(&drive.queue, drive.pages()))).await;
        let damaged = |found| match found {
            Ok(Found::Label { damaged, .. }) => damaged,
            _ => 4,
        };
        found.into_iter().map(damaged).sum()
    }
}
