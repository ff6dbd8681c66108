//! Drives that leave, come back, and are added.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use remora_drives::DriveError;
use remora_reactor as reactor;
use uuid::Uuid;

use super::Mount;
use crate::assembly::{self, Attached, Probe};
use crate::create::{self, MAX_SPARES};
use crate::error::{ArrayError, BlockResult};
use crate::label::{self, Departure, DriveRecord, Label, Standing};

/// How often the drives are checked on, so that one that goes is noticed without any host's help.
const WATCH_INTERVAL: Duration = Duration::from_millis(1500);
/// An absent drive is looked for each time while it is needed, and otherwise once in so many.
const WATCHES_PER_SEARCH: u64 = 7;

/// Makes an absent drive a spare, the first in line for a vacant role.
pub(super) fn readmit(label: &mut Label, id: Uuid, name: &str) -> bool {
    let place =
        label.drives.iter().position(|drive| drive.id == id && drive.standing == Standing::Absent);
    let record = place.map(|place| DriveRecord {
        name: name.into(),
        standing: Standing::Spare,
        ..label.drives.remove(place)
    });
    record.map(|record| label.drives.push(record)).is_some()
}

impl Mount {
    /// Takes out a drive on which a command failed.
    pub(super) async fn exclude(&self, id: Uuid, error: DriveError) -> BlockResult<()> {
        let _turn = self.label_turn.acquire(1).await;
        self.check_running()?;
        let mut next = self.label();
        if !next.drive(id).is_some_and(DriveRecord::is_in) {
            return Ok(());
        }
        self.dismiss(&mut next, id, error)?;
        // If the others have gone with it, none of them has missed anything. A label that reached
        // one of them would only cost this drive a rebuild.
        let others = next.drives.iter().filter(|drive| drive.is_member()).map(|drive| drive.id);
        for (other, error) in self.find_unresponsive(others).await {
            self.dismiss(&mut next, other, error)?;
        }
        self.commit_in_turn(next).await
    }

    /// Starts a read on each of these attached drives, and gives those that are gone or stall.
    fn find_unresponsive<I: Iterator<Item = Uuid>>(
        &self,
        drives: I,
    ) -> impl Future<Output = Vec<(Uuid, DriveError)>> + use<I> {
        let attached = self.attached.borrow();
        let reads: Vec<_> = drives.map(|id| (id, attached[&id].queue.read(0, 1))).collect();
        async move {
            let mut unresponsive = Vec::new();
            for (id, read) in reads {
                if let Err(error @ (DriveError::Gone | DriveError::TimedOut)) = read.await {
                    unresponsive.push((id, error));
                }
            }
            unresponsive
        }
    }

    pub(super) async fn watch_drives(self: Rc<Self>) {
        for round in 1u64.. {
            let stopped = self.changed.until(|| !self.is_working());
            if reactor::timeout(WATCH_INTERVAL, stopped).await.is_some() {
                return;
            }
            let drives: Vec<Uuid> = self.attached.borrow().keys().copied().collect();
            for (id, error) in self.find_unresponsive(drives.into_iter()).await {
                self.halt_on_error(self.exclude(id, error).await);
            }
            if self.label.borrow().vacancy().is_some() || round.is_multiple_of(WATCHES_PER_SEARCH) {
                self.halt_on_error(self.readmit_absentees().await);
            }
        }
    }

    async fn readmit_absentees(&self) -> BlockResult<()> {
        let _turn = self.search_turn.acquire(1).await;
        self.check_running()?;
        let label = self.label();
        let absent = || label.drives.iter().filter(|drive| drive.standing == Standing::Absent);
        if absent().next().is_none() {
            return Ok(());
        }
        let mut names: Vec<&String> =
            absent().map(|drive| &drive.name).chain(self.home.spec.names()).collect();
        names.sort();
        names.dedup();
        names.retain(|&name| {
            self.attached.borrow().values().all(|attached| attached.name() != name)
        });
        for probe in
            join_all(names.into_iter().map(|name| assembly::probe(&*self.home.opener, name))).await
        {
            if let Ok(Probe::Labelled(found)) = probe
                && found.label.array == label.array
                && absent().any(|drive| drive.id == found.id)
                && found.attached.pages() >= self.tables().layout.drive_pages()
            {
                let (id, attached) = (found.id, found.attached);
                self.commit(|label| {
                    if readmit(label, id, attached.name()) {
                        self.attached.borrow_mut().insert(id, attached);
                    }
                })
                .await?;
            }
        }
        Ok(())
    }

    /// Adds a spare, which takes a vacant role at once.
    pub(crate) async fn add_drive(&self, name: &str, force: bool) -> Result<(), ArrayError> {
        let _turn = self.search_turn.acquire(1).await;
        let label = self.label();
        if label.drives.iter().any(|drive| drive.is_in() && drive.name == name) {
            return Ok(());
        } else if label.drives.iter().filter(|drive| drive.standing == Standing::Spare).count()
            >= MAX_SPARES
        {
            return Err(ArrayError::Full(format!("an array has at most {MAX_SPARES} spares")));
        }
        let attached = Attached::open(&*self.home.opener, name).await?;
        create::check_size(&attached, self.tables().layout.drive_pages())?;
        // Its own former drives are the array's to reuse.
        let former = create::check_unused(&attached, Some(label.array), force).await?;
        // After a halt the members are no longer held, and this could be one under another name.
        self.check_running()?;
        label::wipe(&attached.queue, attached.pages())
            .await
            .map_err(|error| attached.failed(error))?;

        let id = label::new_id();
        self.commit(|label| {
            label
                .drives
                .retain(|drive| drive.is_in() || (drive.name != name && Some(drive.id) != former));
            label.drives.push(DriveRecord::new(id, name, Standing::Spare));
            self.attached.borrow_mut().insert(id, attached);
        })
        .await?;
        match self.label.borrow().drive(id) {
            Some(drive) if drive.is_in() => Ok(()),
            _ => Err(ArrayError::Conflict(format!("drive {name} failed as soon as it was added"))),
        }
    }

    pub(crate) async fn fail_drive(&self, name: &str) -> Result<(), ArrayError> {
        self.try_commit(|label| {
            let named = label
                .drives
                .iter()
                .filter(|drive| drive.name == name || drive.id.to_string() == name);
            let Some(id) = named.max_by_key(|drive| drive.is_in()).map(|drive| drive.id) else {
                let names: Vec<&str> = label.drives.iter().map(|drive| &*drive.name).collect();
                return Err(ArrayError::NotFound(format!(
                    "array {} has no drive {name}; it has {}",
                    label.name,
                    names.join(", ")
                )));
            };
            if label.depends_on(id) {
                let array = &label.name;
                return Err(ArrayError::Conflict(format!(
                    "array {array} is one member short already, and would stop without {name}"
                )));
            }
            label.dismiss(id, Departure::Command);
            Ok(())
        })
        .await
    }
}
