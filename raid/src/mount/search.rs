//! Opening drives that are not in the array: to add one, to readmit one, or to read a former member.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use remora_loop as reactor;
use remora_loop::sync::Semaphore;

use super::formers::{FormerMembers, TIME_LIMIT};
use super::labels::LabelStore;
use super::lifecycle::Lifecycle;
use crate::assembly::{Labelled, Obstacle, ProbeResult};
use crate::context::ArrayContext;
use crate::create::{self, MAX_SPARES};
use crate::error::{ArrayError, BlockResult};
use crate::label::{self, DriveRecord, Standing};
use crate::layout::Layout;
use crate::members::Place;
use crate::open_drive::{Access, OpenDrive};
use crate::stale::{self, Salvaged};

/// How long a search waits for its probes. What takes longer is taken up by a later one.
const SEARCH_WAIT: Duration = Duration::from_millis(500);

pub(crate) struct DriveSearch {
    context: Rc<ArrayContext>,
    lifecycle: Rc<Lifecycle>,
    labels: Rc<LabelStore>,
    formers: FormerMembers,
    /// How large a drive must be.
    drive_pages: u64,
    /// Keeps two from opening one drive.
    lock: Semaphore,
}

impl DriveSearch {
    pub(super) fn new(
        context: Rc<ArrayContext>,
        lifecycle: Rc<Lifecycle>,
        labels: Rc<LabelStore>,
    ) -> Self {
        let drive_pages = Layout::new(labels.current().geometry).drive_pages();
        let formers = FormerMembers::new(context.clone());
        Self { context, lifecycle, labels, formers, drive_pages, lock: Semaphore::new(1) }
    }

    pub(super) fn close(&self) {
        self.formers.close_all();
    }

    /// Adds a spare, which takes a vacant role at once.
    pub(crate) async fn add_drive(&self, name: &str, force: bool) -> Result<(), ArrayError> {
        let _lock = self.lock.acquire(1).await;
        let label = self.labels.snapshot();
        if label.drives.iter().any(|drive| drive.is_in() && drive.name == name) {
            return Ok(());
        } else if label.drives.iter().filter(|drive| drive.standing == Standing::Spare).count()
            >= MAX_SPARES
        {
            return Err(ArrayError::Full(format!("an array has at most {MAX_SPARES} spares")));
        }
        // The array itself may have the drive open, to look at it or to borrow from it.
        let prober = &self.context.prober;
        prober.found.until(|| !prober.is_probing(name)).await;
        prober.take();
        self.formers.close_all();
        let open = OpenDrive::open(&*self.context.opener, name, Access::ReadWrite).await?;
        create::check_size(&open, self.drive_pages)?;
        // Its own former drives are the array's to reuse.
        let former = create::check_unused(&open, Some(label.array), force).await?;
        // After a halt the members are no longer held, and this could be one under another name.
        self.lifecycle.check_running()?;
        label::wipe(&open.queue, open.pages()).await.map_err(|error| open.failed(error))?;

        let id = label::new_id();
        self.labels
            .commit(|label| {
                label.add_spare(id, name, former);
                self.labels.attach(id, open);
            })
            .await?;
        self.context.unused_names(&label).iter().for_each(|name| prober.clear_obstacle(name));
        match self.labels.current().drive(id) {
            Some(drive) if drive.is_in() => Ok(()),
            _ => Err(ArrayError::Conflict(format!("drive {name} failed as soon as it was added"))),
        }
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
        };
        if !is_awaited || drive.open.pages() < self.drive_pages {
            return Ok(());
        }
        self.labels
            .commit(|label| {
                if label.readmit(drive.id) {
                    self.labels.attach(drive.id, drive.open);
                }
            })
            .await
    }

    /// See [`Members::read_stale`](crate::members::Members::read_stale).
    pub(super) async fn read_stale(
        &self,
        (role, first): Place,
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
