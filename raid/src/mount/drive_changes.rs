//! An operator's commands on drives: add, fail, grow, replace and remove.

use std::rc::Rc;

use futures_util::future::join_all;
use uuid::Uuid;

use super::control::ControlPlane;
use super::labels::LabelLock;
use super::search::{DriveSearch, SearchLock};
use crate::create::{self, MAX_SPARES};
use crate::engine::Engine;
use crate::error::ArrayError;
use crate::label::{self, DriveRecord, Label, Standing};
use crate::open_drive::OpenDrive;
use crate::reshape;

pub(crate) struct DriveChanges {
    control: ControlPlane,
    search: Rc<DriveSearch>,
}

/// A drive that is open, and about to join as a spare.
struct Newcomer {
    open: OpenDrive,
    record: DriveRecord,
    /// Its identifier when it was in the array before.
    former: Option<Uuid>,
}

impl DriveChanges {
    pub(super) fn new(control: ControlPlane, search: Rc<DriveSearch>) -> Self {
        Self { control, search }
    }

    /// Adds a spare, which takes a vacant role at once.
    pub(crate) async fn add(&self, name: &str, force: bool) -> Result<(), ArrayError> {
        let (lock, label) = (self.search.lock().await, self.control.labels.snapshot());
        if label.drives.iter().any(|drive| drive.is_in() && drive.name == name) {
            return Ok(());
        } else if label.drives.iter().filter(|it| it.standing == Standing::Spare).count()
            >= MAX_SPARES
        {
            return Err(ArrayError::Full(format!("an array has at most {MAX_SPARES} spares")));
        }
        let new = self.open(&lock, name, force).await?;
        create::check_size(&new.open, label.least_spare_pages())?;
        let add = |label: &mut Label| {
            label.add_spare(new.record.clone(), new.former);
            Ok(())
        };
        self.commit(std::slice::from_ref(&new), add).await
    }

    pub(crate) async fn fail(&self, name: &str) -> Result<(), ArrayError> {
        let fail = |label: &mut Label| {
            let id = label.find_drive(name)?.id;
            if label.depends_on(id) {
                let short =
                    if label.layout.geometry.parity == 1 { "one member" } else { "two members" };
                let array = &label.name;
                return Err(ArrayError::Conflict(format!(
                    "array {array} is {short} short already, and would stop without {name}"
                )));
            }
            label.fail_by_command(id);
            Ok(())
        };
        self.control.labels.try_commit(fail).await
    }

    pub(crate) async fn grow(&self, names: &[String], force: bool) -> Result<(), ArrayError> {
        let (lock, mut newcomers) = (self.search.lock().await, Vec::new());
        for (nth, name) in names.iter().enumerate() {
            if names[..nth].contains(name) {
                return Err(ArrayError::invalid(format!("drive {name} is named twice")));
            }
            newcomers.extend(self.open_unless_in(&lock, name, force).await?);
        }
        let drives: Vec<OpenDrive> = self.control.labels.drives().values().cloned().collect();
        join_all(drives.iter().map(OpenDrive::refresh_pages)).await;
        let grow = |label: &mut Label| {
            newcomers.iter().for_each(|new| _ = label.take_in(new.record.clone(), new.former));
            let spares: Result<Vec<Uuid>, _> =
                names.iter().map(|it| find_spare(label, it)).collect();
            reshape::grow(label, &spares?)
        };
        self.commit(&newcomers, grow).await
    }

    pub(crate) async fn replace(
        &self,
        old: &str,
        new: &str,
        force: bool,
    ) -> Result<(), ArrayError> {
        let lock = self.search.lock().await;
        let old_id = self.control.labels.current().find_drive(old)?.id;
        let newcomer = self.open_unless_in(&lock, new, force).await?;
        let replace = |label: &mut Label| {
            // The new drive may be in the old one's bay, and then has its name.
            let old = label
                .drive(old_id)
                .cloned()
                .ok_or_else(|| ArrayError::NotFound(format!("drive {old} has gone")))?;
            newcomer.iter().for_each(|new| _ = label.take_in(new.record.clone(), new.former));
            label.drives.extend(label.drive(old_id).is_none().then_some(old));
            match find_spare(label, new)? {
                spare if spare == old_id => {
                    Err(ArrayError::invalid("a drive cannot replace itself"))
                }
                spare => reshape::replace(label, old_id, spare),
            }
        };
        self.commit(newcomer.as_slice(), replace).await
    }

    pub(crate) async fn remove(&self, name: &str) -> Result<(), ArrayError> {
        let reserves =
            self.control.engines.on_all(async |engine: Rc<Engine>| Ok(engine.reserve())).await?;
        let remove = |label: &mut Label| {
            reshape::remove(label, label.find_drive(name)?.id, reserves.iter().sum())
        };
        self.commit(&[], remove).await
    }

    async fn open(
        &self,
        lock: &SearchLock,
        name: &str,
        force: bool,
    ) -> Result<Newcomer, ArrayError> {
        let (open, former) = self.search.open_unused(lock, name, force).await?;
        Ok(Newcomer { record: create::new_record(&open, Standing::Spare), open, former })
    }

    async fn open_unless_in(
        &self,
        lock: &SearchLock,
        name: &str,
        force: bool,
    ) -> Result<Option<Newcomer>, ArrayError> {
        let label = self.control.labels.snapshot();
        if label.find_drive(name).is_ok_and(DriveRecord::is_in) {
            return Ok(None);
        }
        let new = self.open(lock, name, force).await?;
        create::check_size(&new.open, label.layout.empty_drive_pages() + 1).map(|()| Some(new))
    }

    /// Commits a change that takes in the `newcomers`. If it is refused, they are left untouched.
    async fn commit(
        &self,
        newcomers: &[Newcomer],
        change: impl Fn(&mut Label) -> Result<(), ArrayError>,
    ) -> Result<(), ArrayError> {
        let ControlPlane { context, lifecycle, labels, .. } = &self.control;
        let change = |label: &mut Label| {
            labels.note_drives(label);
            change(label)
        };
        let before = labels.snapshot();
        change(&mut before.clone())?;
        for Newcomer { open, .. } in newcomers {
            // After a halt the members are no longer held, and this could be one under another name.
            lifecycle.check_running()?;
            label::wipe(&open.queue, open.pages()).await.map_err(|error| open.failed(error))?;
        }
        let lock = labels.lock().await;
        lifecycle.check_running()?;
        let mut next = labels.snapshot();
        change(&mut next)?;
        self.give_present_label(&lock, newcomers).await?;
        newcomers.iter().for_each(|new| labels.attach(new.record.id, new.open.clone()));
        labels.commit_locked(&lock, next).await?;
        drop(lock);

        if !newcomers.is_empty() {
            context
                .unused_names(&before)
                .iter()
                .for_each(|name| context.prober.clear_obstacle(name));
        }
        let is_in =
            |new: &&Newcomer| labels.current().drive(new.record.id).is_some_and(DriveRecord::is_in);
        newcomers.iter().find(|new| !is_in(new)).map_or(Ok(()), |new| {
            Err(ArrayError::Conflict(format!(
                "drive {} failed as soon as it was added",
                new.record.name
            )))
        })
    }

    /// A label is written only after its parent is on every drive that it names. Otherwise a power
    /// cut could leave the array waiting for a drive that has no label to be known by.
    async fn give_present_label(
        &self,
        _lock: &LabelLock,
        newcomers: &[Newcomer],
    ) -> Result<(), ArrayError> {
        let body = label::encode(&self.control.labels.current());
        let write = async |Newcomer { open, record, .. }: &Newcomer| {
            let written = label::write(&open.queue, open.pages(), record.id, &body).await;
            written.map_err(|error| open.failed(error))
        };
        join_all(newcomers.iter().map(write)).await.into_iter().collect()
    }
}

fn find_spare(label: &Label, name: &str) -> Result<Uuid, ArrayError> {
    let drive = label.find_drive(name)?;
    match drive.standing {
        Standing::Spare => Ok(drive.id),
        _ => Err(ArrayError::Conflict(format!(
            "drive {name} is a member of array {} already",
            label.name
        ))),
    }
}
