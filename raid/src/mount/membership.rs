//! Drives that leave the array.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use remora_drives::DriveError;
use remora_loop::{self as reactor, Instant, LocalFuture, PerReactor, ReactorId};
use uuid::Uuid;

use super::handles::call_mount;
use super::labels::LabelStore;
use super::lifecycle::Lifecycle;
use super::search::DriveSearch;
use crate::error::BlockResult;
use crate::label::{DriveRecord, Label};
use crate::layout::Place;
use crate::members::FaultHandler;
use crate::stale::Salvaged;

/// If no drive answers a read within this time, what they share has stalled.
const SHARED_STALL: Duration = Duration::from_secs(1);

pub(super) struct Membership {
    lifecycle: Rc<Lifecycle>,
    labels: Rc<LabelStore>,
    search: Rc<DriveSearch>,
    /// The failures that have been reported, and not yet judged.
    accused: RefCell<Vec<(Uuid, DriveError)>>,
    /// When a stall last ended in which no drive answered.
    last_shared_stall: Cell<Option<Instant>>,
}

impl FaultHandler for PerReactor<Membership> {
    fn exclude(&self, failures: Vec<(Uuid, DriveError)>) -> LocalFuture<BlockResult<()>> {
        call_mount(*self, async move |it| it.exclude(failures).await)
    }

    fn read_stale(&self, place: Place, count: usize) -> LocalFuture<BlockResult<Vec<Salvaged>>> {
        call_mount(*self, async move |it| it.search.read_stale(place, count).await)
    }

    fn halt(&self, reason: String) {
        drop(self.call(ReactorId::FIRST, async |it| it.lifecycle.halt(reason)));
    }
}

impl Membership {
    pub(super) fn new(
        lifecycle: Rc<Lifecycle>,
        labels: Rc<LabelStore>,
        search: Rc<DriveSearch>,
    ) -> Self {
        Self {
            lifecycle,
            labels,
            search,
            accused: RefCell::default(),
            last_shared_stall: Cell::new(None),
        }
    }

    /// Takes out drives on which commands have failed.
    ///
    /// Drives that fail together are judged together. If they are too many to do without, the array
    /// halts and none is blamed: what they share is at fault, and none of them has missed anything.
    pub(super) async fn exclude(&self, failures: Vec<(Uuid, DriveError)>) -> BlockResult<()> {
        if failures.is_empty() {
            return Ok(());
        }
        self.accused.borrow_mut().extend(failures);
        let lock = self.labels.lock().await;
        self.lifecycle.check_running()?;
        let mut next = self.labels.snapshot();
        let ejected = self.eject_accused(&mut next)?;
        if ejected.is_empty() {
            return Ok(());
        }
        let began = reactor::now();
        let others = next.drives.iter().filter(|drive| drive.is_member()).map(|drive| drive.id);
        let mut failures = self.read_each(others.collect()).await;
        failures.retain(|(_, error)| matches!(error, DriveError::Gone | DriveError::TimedOut));
        self.accused.borrow_mut().extend(failures);
        self.eject_accused(&mut next)?;
        let was_shared = self.last_shared_stall.get().is_some_and(|end| began - end < SHARED_STALL);
        if was_shared && self.have_recovered(&ejected).await {
            self.lifecycle.halt("its drives stalled together".into());
        }
        self.lifecycle.check_running()?;
        self.labels.commit_locked(&lock, next).await
    }

    /// Gives those that were still in the array.
    fn eject_accused(&self, label: &mut Label) -> BlockResult<Vec<(Uuid, DriveError)>> {
        let mut ejected = Vec::new();
        for (id, error) in self.accused.take() {
            if label.drive(id).is_some_and(DriveRecord::is_in) {
                self.labels.eject(label, id, error)?;
                ejected.push((id, error));
            }
        }
        Ok(ejected)
    }

    /// Whether these drives had only stalled, and now answer at once.
    async fn have_recovered(&self, drives: &[(Uuid, DriveError)]) -> bool {
        drives.iter().all(|&(_, error)| error == DriveError::TimedOut)
            && reactor::timeout(
                SHARED_STALL,
                self.read_each(drives.iter().map(|it| it.0).collect()),
            )
            .await
            .is_some_and(|failures| failures.is_empty())
    }

    /// Reads from each of these open drives, and gives those on which that fails.
    pub(super) async fn read_each(&self, drives: Vec<Uuid>) -> Vec<(Uuid, DriveError)> {
        let start = |id| {
            let read = self.labels.drives()[&id].queue.read(0, 1);
            async move { read.await.err().map(|error| (id, error)) }
        };
        let mut reads: FuturesUnordered<_> = drives.into_iter().map(start).collect();
        let (began, first) = (reactor::now(), reads.next().await);
        if began.elapsed() > SHARED_STALL {
            self.last_shared_stall.set(Some(reactor::now()));
        }
        let rest: Vec<_> = reads.collect().await;
        first.into_iter().chain(rest).flatten().collect()
    }
}
