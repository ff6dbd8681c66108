//! An array from the moment that its drives are assembled until it halts.
//!
//! A mount lives on the first reactor. It alone writes labels, and it leads whatever involves all
//! the engines. There is one way back from any trouble that it cannot ride out: it halts, and a new
//! mount recovers as after a power cut.
//!
//! Each part uses only those below it:
//!
//! ```text
//!  Sweeper      Recovery       DriveWatcher
//!  VolumeTable                 Membership
//!  Checkpointer   LossList     DriveSearch
//!  LabelStore
//!  Lifecycle
//!  Engines
//! ```
//!
//! Locks are taken in the same order: the extents', the checkpoint's, the search's, the label's.

mod checkpoint;
mod control;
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
mod search;
mod settle;
mod sweeps;
#[cfg(test)]
mod tests;
mod volumes;
mod watch;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use remora_loop::{self as reactor, PerReactor, Task};
use uuid::Uuid;

use checkpoint::Checkpointer;
use control::ControlPlane;
use handles::Reachable;
use labels::OpenDrives;
use lifecycle::Lifecycle;
use losses::LossList;
use membership::Membership;
use progress::SweepProgress;
use recovery::Recovery;
use search::DriveSearch;
use settle::{Arrivals, FirstCommit};
use sweeps::Sweeper;
use volumes::VolumeTable;
use watch::DriveWatcher;

use crate::assembly::{DriveSet, ProbeResult, ProbeResults};
use crate::context::ArrayContext;
use crate::error::ArrayError;
use crate::label::Label;
use crate::layout::Layout;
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
    sweeper: Rc<Sweeper>,
    /// The work that ends when a stop begins.
    background: RefCell<Vec<Task<()>>>,
    /// This goes on until the halt, since the last requests may need room.
    checkpoints: RefCell<Option<Task<()>>>,
}

/// The open drives that have these names.
fn pick(results: &ProbeResults, names: BTreeMap<Uuid, String>) -> OpenDrives {
    let open = |name: &String| results.get(name).and_then(ProbeResult::open_drive).cloned();
    names.iter().map(|(&id, name)| (id, open(name).expect("the set was made of these"))).collect()
}

impl Mount {
    /// Recovers the array and serves it. On failure nothing of the mount is left running.
    pub(crate) async fn start(
        context: Rc<ArrayContext>,
        drive_set: DriveSet,
        results: ProbeResults,
    ) -> Result<Rc<Self>, ArrayError> {
        let DriveSet { newest, label, reinstated, current, stale } = drive_set;
        let (current, stale) = (pick(&results, current), pick(&results, stale));
        drop(results);
        let faults = PerReactor::default();
        let control = ControlPlane::new(context.clone(), Arc::new(faults), label, current);
        let ControlPlane { lifecycle, labels, members, .. } = control.clone();
        let search = Rc::new(DriveSearch::new(context, lifecycle.clone(), labels.clone()));
        let membership = Membership::new(lifecycle.clone(), labels.clone(), search.clone());
        let membership = Reachable::new(faults, membership);
        let halt = async |error| {
            let error = lifecycle.explain(error).await;
            lifecycle.halt(error.to_string());
            error
        };

        let opened = async {
            FirstCommit::run(&control, Arc::new(faults), Arrivals { newest, reinstated, stale })
                .await?;
            let Label { geometry, array, tables, .. } = labels.snapshot();
            Tables::open(Layout::new(geometry), array, tables, &members).await
        };
        let mount = match opened.await {
            Ok(tables) => Rc::new(Self::new(control, search, membership, Arc::new(tables))),
            Err(error) => {
                let error = halt(error).await;
                control.close().await;
                return Err(error);
            }
        };
        if let Err(error) = mount.recover().await {
            let error = halt(error).await;
            mount.dismantle().await;
            return Err(error);
        }
        mount.spawn_tasks();
        Ok(mount)
    }

    fn new(
        control: ControlPlane,
        search: Rc<DriveSearch>,
        membership: Reachable<Membership>,
        tables: Arc<Tables>,
    ) -> Self {
        let progress = Rc::<SweepProgress>::default();
        let checkpointer = Checkpointer::new(&control, tables.clone(), progress.clone());
        let checkpointer = Reachable::new(PerReactor::default(), checkpointer);
        let losses = LossList::new(control.labels.clone(), control.engines.clone(), tables.clone());
        let losses = Reachable::new(PerReactor::default(), losses);
        let handle = PerReactor::default();
        let volumes = VolumeTable::new(&control, checkpointer.clone(), losses.clone(), handle);
        let volumes = Reachable::new(handle, volumes);
        let sweeper = Rc::new(Sweeper::new(
            &control,
            tables.clone(),
            progress.clone(),
            checkpointer.clone(),
            volumes.clone(),
        ));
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
            sweeper,
            background,
            checkpoints,
        }
    }

    async fn recover(&self) -> Result<(), ArrayError> {
        let (tables, faults) = (self.tables.clone(), Arc::new(self.membership.handle()));
        Recovery::new(&self.control, tables, faults, &self.checkpointer, &self.losses)
            .run()
            .await?;
        Ok(self.volumes.publish().await?)
    }

    fn spawn_tasks(&self) {
        let ControlPlane { lifecycle, labels, .. } = self.control.clone();
        let watcher =
            DriveWatcher::new(lifecycle, labels, self.membership.clone(), self.search.clone());
        self.checkpoints.replace(Some(reactor::spawn(self.checkpointer.clone().run())));
        self.background.replace(vec![
            reactor::spawn(self.sweeper.clone().run()),
            reactor::spawn(watcher.run()),
            reactor::spawn(self.volumes.clone().resume_deletions()),
        ]);
    }

    pub(crate) fn lifecycle(&self) -> &Lifecycle {
        &self.control.lifecycle
    }

    pub(crate) fn search(&self) -> &DriveSearch {
        &self.search
    }

    pub(crate) fn membership(&self) -> &Membership {
        &self.membership
    }

    pub(crate) fn volumes(&self) -> &VolumeTable {
        &self.volumes
    }

    pub(crate) fn sweeper(&self) -> &Sweeper {
        &self.sweeper
    }

    #[cfg(feature = "simulation")]
    pub(crate) fn checkpointer(&self) -> &Checkpointer {
        &self.checkpointer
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
