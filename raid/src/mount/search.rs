//! Opening drives that are not in the array: to add one, to readmit one, or to read a former member.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use remora_loop as reactor;
use remora_loop::sync::{Permit, Semaphore};
use uuid::Uuid;

use super::formers::{FormerMembers, TIME_LIMIT};
use super::labels::LabelStore;
use super::lifecycle::Lifecycle;
use crate::assembly::{Labelled, Obstacle, ProbeResult};
use crate::context::ArrayContext;
use crate::create;
use crate::error::{ArrayError, BlockResult};
use crate::label::{DriveRecord, Standing};
use crate::layout::Place;
use crate::open_drive::{Access, OpenDrive};
use crate::stale::{self, Salvaged};

/// How long a search waits for its probes. What takes longer is taken up by a later one.
const SEARCH_WAIT: Duration = Duration::from_millis(500);

/// While it is held, the array opens no other drive.
pub(super) struct SearchLock {
    _permit: Permit,
}

pub(super) struct DriveSearch {
    context: Rc<ArrayContext>,
    lifecycle: Rc<Lifecycle>,
    labels: Rc<LabelStore>,
    formers: FormerMembers,

    /// Keeps two from opening one drive.
    lock: Semaphore,
}

impl DriveSearch {
    pub(super) fn new(
        context: Rc<ArrayContext>,
        lifecycle: Rc<Lifecycle>,
        labels: Rc<LabelStore>,
    ) -> Self {
        let formers = FormerMembers::new(context.clone());
        Self { context, lifecycle, labels, formers, lock: Semaphore::new(1) }
    }

    pub(super) fn close(&self) {
        self.formers.close_all();
    }

    pub(super) async fn lock(&self) -> SearchLock {
        SearchLock { _permit: self.lock.acquire(1).await }
    }

    /// Opens a drive that is to join, unless it holds something. If it was this array's before, its
    /// identifier then is given too.
    pub(super) async fn open_unused(
        &self,
        _lock: &SearchLock,
        name: &str,
        force: bool,
    ) -> Result<(OpenDrive, Option<Uuid>), ArrayError> {
        // The array itself may have the drive open, to look at it or to borrow from it.
        let prober = &self.context.prober;
        prober.found.until(|| !prober.is_probing(name)).await;
        prober.take();
        self.formers.close_all();
        let open = OpenDrive::open(&*self.context.opener, name, Access::ReadWrite).await?;
        let array = self.labels.current().array;
        let former = create::check_unused(&open, Some(array), force).await?;
        Ok((open, former))
    }

    /// Readmits the absent drives that have been found, and looks for others if that `is_due`.
    pub(super) async fn search(&self, is_due: bool) -> BlockResult<()> {
        // An operator's `drive add` may have the lock for as long as its drive takes to open.
        let Some(_lock) = reactor::timeout(SEARCH_WAIT, self.lock.acquire(1)).await else {
            return Ok(());
        };
        self.lifecycle.check_running()?;
        self.formers.close_idle();
        let prober = &self.context.prober;
        let mut names = self.names_to_probe(is_due);
        names.retain(|name| !prober.is_probing(name));
        names.iter().for_each(|name| prober.probe(name));
        let have_answered = || names.iter().all(|name| !prober.is_probing(name));
        reactor::timeout(SEARCH_WAIT, prober.found.until(have_answered)).await;
        for result in prober.take().into_values() {
            if let ProbeResult::Labelled(drive) = result {
                self.readmit(drive).await?;
            }
        }
        Ok(())
    }

    fn names_to_probe(&self, is_due: bool) -> BTreeSet<String> {
        let label = self.labels.current();
        let (prober, spec) = (&self.context.prober, self.context.spec.borrow());
        // A configured name that the label lacks may be another name of a member, or have been one.
        let is_unknown = |name: &&String| label.drives.iter().all(|drive| drive.name != **name);
        let may_be_alias = |name: &&String| match prober.obstacle(name) {
            None | Some(Obstacle::Alias) => true,
            Some(Obstacle::Foreign(_)) => is_due,
            Some(Obstacle::Because(_)) => false,
        };
        let mut names: BTreeSet<_> =
            spec.names().filter(is_unknown).filter(may_be_alias).cloned().collect();
        for drive in label.drives.iter().filter(|it| is_due && it.standing == Standing::Absent) {
            self.formers.close(drive.id);
            names.extend(spec.names().chain([&drive.name]).cloned().chain(prober.sightings()));
        }
        names.retain(|name| self.labels.drives().values().all(|it| it.name() != name));
        names
    }

    async fn readmit(&self, drive: Labelled) -> BlockResult<()> {
        let is_awaited = {
            let label = self.labels.current();
            drive.label.array == label.array
                && label.drive(drive.id).is_some_and(|it| it.standing == Standing::Absent)
                && !label.has_diverged(drive.id, &drive.label)
        };
        if !is_awaited || !drive.is_large_enough() {
            return Ok(());
        }
        self.labels
            .commit(|label| {
                if label.readmit(drive.id, &drive.label) {
                    self.labels.attach(drive.id, drive.open);
                }
            })
            .await
    }

    /// See [`Members::read_stale`](crate::members::Members::read_stale).
    pub(super) async fn read_stale(
        &self,
        Place { role, page: first, .. }: Place,
        count: usize,
    ) -> BlockResult<Vec<Salvaged>> {
        let may_have_it = |drive: &&DriveRecord| {
            drive.standing == Standing::Rebuilding(role) || drive.former_role == Some(role)
        };
        let drives: Vec<_> =
            self.labels.current().drives.iter().filter(may_have_it).cloned().collect();
        let mut offers = Vec::new();
        for drive in drives {
            let open = self.labels.drive(drive.id);
            offers.extend(match open {
                Some(it) => stale::salvage(&it.queue, it.pages(), first, count).await.ok(),
                None => self.read_former(&drive, first, count).await,
            });
        }
        self.lifecycle.check_running().map(|()| offers)
    }

    async fn read_former(&self, drive: &DriveRecord, first: u64, count: usize) -> Option<Salvaged> {
        let _lock = reactor::timeout(TIME_LIMIT, self.lock.acquire(1)).await?;
        self.lifecycle.check_running().ok()?;
        let pages = self.formers.read(drive, first, count).await;
        if self.lifecycle.is_halted() {
            self.close();
        }
        pages
    }
}
