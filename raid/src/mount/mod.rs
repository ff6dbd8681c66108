//! An array from the moment that its drives are assembled until it halts.
//!
//! A mount lives on the first reactor. It alone writes labels, and it leads whatever involves all
//! the engines. There is one way back from any trouble that it cannot ride out: it halts, and a new
//! mount recovers as after a power cut.
//!
//! Each part uses only those below it:
//!
//! ```text
//!  Sweeper
//!  ExtentWalk     Switches   Scrubs     Recovery   DriveWatcher
//!  VolumeTable    Trimmer               DriveChanges   Membership
//!  Checkpointer   LossList              DriveSearch
//!  LabelStore
//!  Lifecycle
//!  Engines
//! ```
//!
//! Locks are taken in the same order: the extents', the trimmer's, the checkpoint's, the search's, the label's.

mod absentees;
mod checkpoint;
mod control;
mod drive_changes;
mod engines;
mod events;
mod formers;
mod handles;
mod labels;
mod lifecycle;
mod losses;
mod membership;
mod progress;
mod recovery;
mod report;
mod scrubs;
mod search;
mod settle;
mod sweeps;
mod switch;
#[cfg(test)]
mod tests;
mod trim;
mod untrimmed;
mod volumes;
mod walk;
mod watch;

use std::cell::RefCell;

use std::rc::Rc;
use std::sync::Arc;

use remora_loop::{self as reactor, PerReactor, Task};

use checkpoint::Checkpointer;
use control::ControlPlane;
use drive_changes::DriveChanges;
use handles::Reachable;

use lifecycle::Lifecycle;
use losses::LossList;
use membership::Membership;
use progress::SweepProgress;
use recovery::Recovery;
use scrubs::Scrubs;
use search::DriveSearch;
use settle::{Arrivals, first_commit};
use sweeps::Sweeper;
use switch::Switches;
use trim::Trimmer;
use untrimmed::Untrimmed;
use volumes::VolumeTable;
use walk::ExtentWalk;
use watch::DriveWatcher;

use crate::assembly::{DriveSet, Labelled, ProbeResult, ProbeResults};
use crate::context::ArrayContext;
use crate::error::ArrayError;
use crate::label::Label;
use crate::memory::MapMemory;
use crate::slots::SlotBitmap;
use crate::status::ArrayStatus;
use crate::table::Tables;

pub(crate) struct Mount {
    control: ControlPlane,
    search: Rc<DriveSearch>,
    membership: Reachable<Membership>,
    tables: Arc<Tables>,
    progress: Rc<SweepProgress>,
    checkpointer: Reachable<Checkpointer>,
    losses: Reachable<LossList>,
    volumes: Reachable<VolumeTable>,
    untrimmed: Rc<Untrimmed>,
    scrubs: Rc<Scrubs>,
    /// The work that ends when a stop begins.
    background: RefCell<Vec<Task<()>>>,
    /// This goes on until the halt, since the last requests may need room.
    checkpoints: RefCell<Option<Task<()>>>,
}

impl Mount {
    /// Recovers the array and serves it. On failure nothing of the mount is left running.
    pub(crate) async fn start(
        context: Rc<ArrayContext>,
        drive_set: DriveSet,
        mut results: ProbeResults,
    ) -> Result<Rc<Self>, ArrayError> {
        let DriveSet { newest, label, reinstated, current, stale } = drive_set;
        let mut pick = |name: String| -> Labelled {
            results
                .remove(&name)
                .and_then(ProbeResult::into_labelled)
                .expect("the set was made of these")
        };
        let current = current.into_iter().map(|(id, name)| (id, pick(name).open)).collect();
        let stale = stale.into_values().map(pick).collect();
        drop(results);
        let faults = PerReactor::default();
        let control = ControlPlane::new(context.clone(), Arc::new(faults), label, current);
        let ControlPlane { lifecycle, labels, members, .. } = control.clone();
        let search = Rc::new(DriveSearch::new(context.clone(), lifecycle.clone(), labels.clone()));
        let membership = Membership::new(lifecycle.clone(), labels.clone(), search.clone());
        let membership = Reachable::new(faults, membership);
        let halt = async |error| {
            let error = lifecycle.explain(error).await;
            lifecycle.halt(error.to_string());
            error
        };

        let opened = async {
            first_commit(&control, Arc::new(faults), Arrivals { newest, reinstated, stale })
                .await?;
            let Label { layout, array, tables, .. } = labels.snapshot();
            let memory = MapMemory::new(context.options.memory.clone());
            Tables::open(&layout, array, &tables, &members, memory).await
        };
        let mount = match opened.await {
            Ok(tables) => Rc::new(Self::new(control, search, membership, Arc::new(tables))),
            Err(error) => {
                let error = halt(error).await;
                control.close().await;
                return Err(error);
            }
        };
        match mount.recover().await {
            Ok(slots) => mount.spawn_tasks(slots),
            Err(error) => {
                let error = halt(error).await;
                mount.dismantle().await;
                return Err(error);
            }
        }
        Ok(mount)
    }

    fn new(
        control: ControlPlane,
        search: Rc<DriveSearch>,
        membership: Reachable<Membership>,
        tables: Arc<Tables>,
    ) -> Self {
        let progress = Rc::<SweepProgress>::default();
        let untrimmed = Rc::new(Untrimmed::new(&control.labels.current()));
        let checkpointer =
            Checkpointer::new(&control, tables.clone(), progress.clone(), untrimmed.clone());
        let checkpointer = Reachable::new(PerReactor::default(), checkpointer);
        let losses = LossList::new(control.labels.clone(), control.engines.clone(), tables.clone());
        let losses = Reachable::new(PerReactor::default(), losses);
        let handle = PerReactor::default();
        let volumes = VolumeTable::new(&control, checkpointer.clone(), losses.clone(), handle);
        let volumes = Reachable::new(handle, volumes);
        let scrubs = Rc::new(Scrubs::new(control.clone(), tables.clone(), checkpointer.clone()));
        let (background, checkpoints) = Default::default();
        Self {
            control,
            search,
            membership,
            tables,
            progress,
            checkpointer,
            losses,
            volumes,
            untrimmed,
            scrubs,
            background,
            checkpoints,
        }
    }

    async fn recover(&self) -> Result<SlotBitmap, ArrayError> {
        let Self { control, tables, checkpointer, losses, untrimmed, .. } = self;
        let faults = Arc::new(self.membership.handle());
        let slots =
            Recovery { control, tables, faults, checkpointer, losses, untrimmed }.run().await?;
        self.volumes.publish().await?;
        Ok(slots)
    }

    fn sweeper(&self, trimmer: Rc<Trimmer>) -> Sweeper {
        let (control, tables) = (|| self.control.clone(), || self.tables.clone());
        let checkpointer = || Rc::clone(&self.checkpointer);
        Sweeper {
            control: control(),
            progress: self.progress.clone(),
            checkpointer: checkpointer(),
            walk: ExtentWalk {
                control: control(),
                tables: tables(),
                volumes: self.volumes.clone(),
            },
            switches: Switches {
                control: control(),
                tables: tables(),
                checkpointer: checkpointer(),
                trimmer,
            },
            scrubs: self.scrubs.clone(),
        }
    }

    fn spawn_tasks(&self, slots: SlotBitmap) {
        let trimmer = Rc::new(Trimmer::new(self.control.clone(), self.untrimmed.clone(), slots));
        let ControlPlane { lifecycle, labels, .. } = self.control.clone();
        let watcher =
            DriveWatcher::new(lifecycle, labels, self.membership.clone(), self.search.clone());
        self.checkpoints.replace(Some(reactor::spawn(self.checkpointer.clone().run())));
        self.background.replace(vec![
            reactor::spawn(self.sweeper(trimmer.clone()).run()),
            reactor::spawn(trimmer.run()),
            reactor::spawn(watcher.run()),
            reactor::spawn(self.volumes.clone().resume_deletions()),
        ]);
    }

    pub(crate) fn lifecycle(&self) -> &Lifecycle {
        &self.control.lifecycle
    }

    pub(crate) fn drive_changes(&self) -> DriveChanges {
        DriveChanges::new(self.control.clone(), self.search.clone())
    }

    pub(crate) fn volumes(&self) -> &VolumeTable {
        &self.volumes
    }

    pub(crate) fn scrubs(&self) -> &Scrubs {
        &self.scrubs
    }

    #[cfg(feature = "simulation")]
    pub(crate) fn checkpointer(&self) -> &Checkpointer {
        &self.checkpointer
    }

    #[cfg(feature = "simulation")]
    pub(crate) async fn quiesce(&self) -> Result<(), ArrayError> {
        Ok(self.control.engines.quiesce().await?)
    }

    #[cfg(feature = "simulation")]
    pub(crate) fn tables(&self) -> &Tables {
        &self.tables
    }

    pub(crate) fn label(&self) -> Label {
        self.control.labels.snapshot()
    }

    pub(crate) async fn status(&self) -> ArrayStatus {
        report::status(&self.control, &self.tables, &self.progress).await
    }

    /// Finishes what hosts have started, and leaves the drives with nothing to replay.
    pub(crate) async fn stop(&self) -> Result<(), ArrayError> {
        self.lifecycle().begin_stop();
        for task in self.background.take() {
            task.await;
        }
        let _extents = self.volumes.lock_extents().await;
        self.volumes.withdraw(|_| true).await;
        let Err(error) = self.checkpointer.close_journal().await else { return Ok(()) };
        let error = self.lifecycle().explain(error.into()).await;
        self.lifecycle().halt("it was stopped".into());
        Err(error)
    }

    /// After a halt, waits until no write is under way, and lets go of the drives.
    pub(crate) async fn dismantle(&self) {
        for task in self.background.take().into_iter().chain(self.checkpoints.take()) {
            task.await;
        }
        self.control.close().await;
        self.volumes.abandon().await;
        self.search.close();
    }
}
