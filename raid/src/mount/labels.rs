//! Committing labels.
//!
//! Every change is written twice, as two generations, before anything is done on the strength of
//! it. A drive that was left out can be at most one generation ahead of where the others started,
//! so it can then neither win nor tie. And a copy of a drive from before is two behind: stale.

use std::cell::{Ref, RefCell, RefMut};
use std::collections::BTreeMap;
use std::rc::Rc;

use remora_block::BlockError;
use remora_drives::DriveError;
use remora_loop::sync::{Permit, Semaphore};
use uuid::Uuid;

use super::engines::Engines;
use super::events::tell_changes;
use super::lifecycle::Lifecycle;
use crate::context::ArrayContext;
use crate::error::{ArrayError, BlockResult};
use crate::label::{self, DriveRecord, EjectReason, Label};
use crate::lost_pages::LostPages;
use crate::members::{MemberDrive, Members};
use crate::open_drive::OpenDrive;

pub(super) type OpenDrives = BTreeMap<Uuid, OpenDrive>;

/// While it is held, the label and the members do not change.
pub(super) struct LabelLock {
    _permit: Permit,
}

/// The committed label, and the drives that get the next.
pub(super) struct LabelStore {
    context: Rc<ArrayContext>,
    lifecycle: Rc<Lifecycle>,
    engines: Rc<Engines>,
    members: Rc<Members>,
    label: RefCell<Label>,
    drives: RefCell<OpenDrives>,
    /// Ahead of the label: every commit records them.
    lost: RefCell<LostPages>,
    lock: Semaphore,
}

impl LabelStore {
    pub(super) fn new(
        context: Rc<ArrayContext>,
        lifecycle: Rc<Lifecycle>,
        engines: Rc<Engines>,
        members: Rc<Members>,
        label: Label,
        drives: OpenDrives,
    ) -> Self {
        let (lost, lock) = (RefCell::new(label.lost_pages()), Semaphore::new(1));
        let (label, drives) = (RefCell::new(label), RefCell::new(drives));
        Self { context, lifecycle, engines, members, label, drives, lost, lock }
    }

    pub(super) fn current(&self) -> Ref<'_, Label> {
        self.label.borrow()
    }

    pub(super) fn snapshot(&self) -> Label {
        self.current().clone()
    }

    pub(super) fn drives(&self) -> Ref<'_, OpenDrives> {
        self.drives.borrow()
    }

    pub(super) fn drive(&self, id: Uuid) -> Option<OpenDrive> {
        self.drives().get(&id).cloned()
    }

    /// Has the drive written to, from the commit that takes it in.
    pub(super) fn attach(&self, id: Uuid, drive: OpenDrive) {
        self.drives.borrow_mut().insert(id, drive);
    }

    pub(super) fn lost(&self) -> Ref<'_, LostPages> {
        self.lost.borrow()
    }

    pub(super) fn lost_mut(&self) -> RefMut<'_, LostPages> {
        self.lost.borrow_mut()
    }

    pub(super) async fn lock(&self) -> LabelLock {
        LabelLock { _permit: self.lock.acquire(1).await }
    }

    /// After a halt, waits until no write is under way, and lets go of the drives.
    pub(super) async fn close(&self) {
        let _lock = self.lock().await;
        self.members.drain().await;
        self.members.set_drives(vec![None; self.current().geometry.drives]);
        self.drives.take();
    }

    /// Makes a change durable on every drive. A drive that cannot take it is left out.
    pub(super) async fn commit(&self, change: impl FnOnce(&mut Label)) -> BlockResult<()> {
        let infallible = |label: &mut Label| {
            change(label);
            Ok(())
        };
        self.try_commit(infallible).await.map_err(|_| BlockError::Unavailable)
    }

    /// As [`Self::commit`], for a change that may be refused. Nothing is written then.
    pub(super) async fn try_commit(
        &self,
        change: impl FnOnce(&mut Label) -> Result<(), ArrayError>,
    ) -> Result<(), ArrayError> {
        let lock = self.lock().await;
        self.lifecycle.check_running()?;
        let mut next = self.snapshot();
        change(&mut next)?;
        Ok(self.commit_locked(&lock, next).await?)
    }

    /// Commits a successor of the current label.
    pub(super) async fn commit_locked(
        &self,
        _lock: &LabelLock,
        mut next: Label,
    ) -> BlockResult<()> {
        let standings = |label: &Label| {
            label.drives.iter().map(|drive| (drive.id, drive.standing.clone())).collect::<Vec<_>>()
        };
        let before = standings(&self.label.borrow());
        next.fill_vacancy();
        next.lost = Some(self.lost.borrow().for_label());
        for record in &mut next.drives {
            if let Some(open) = self.drives.borrow().get(&record.id) {
                record.seen_as(open.name(), open.drive.info());
                self.context.prober.clear_obstacle(open.name());
            }
        }
        let mut rounds = 2;
        while rounds > 0 {
            next.generation = next.generation.next();
            let failures = self.write_label(&next).await?;
            rounds = if failures.is_empty() { rounds - 1 } else { 2 };
            failures.into_iter().try_for_each(|(id, error)| self.eject(&mut next, id, error))?;
            next.fill_vacancy();
        }
        self.context.own_labels.note_committed(next.generation);
        tell_changes(&self.label.replace(next), &self.label.borrow(), &self.context.prober);
        self.drives
            .borrow_mut()
            .retain(|&id, _| self.label.borrow().drive(id).is_some_and(DriveRecord::is_in));
        if standings(&self.label.borrow()) != before {
            self.announce_members().await?;
        }
        self.lifecycle.changed().notify();
        Ok(())
    }

    /// Writes `label` to those of its drives that are open, and gives the ones that failed.
    pub(super) async fn write_label(&self, label: &Label) -> BlockResult<Vec<(Uuid, DriveError)>> {
        self.write_label_to(label, DriveRecord::is_in).await
    }

    pub(super) async fn write_label_to(
        &self,
        label: &Label,
        is_chosen: impl Fn(&DriveRecord) -> bool,
    ) -> BlockResult<Vec<(Uuid, DriveError)>> {
        self.lifecycle.check_running()?;
        self.context.own_labels.note_written(label.generation);
        let body = serde_json::to_vec(label).expect("a label is plain data");
        let start = |&DriveRecord { id, .. }| {
            let drive = self.drives.borrow().get(&id)?.clone();
            Some((
                id,
                label::write(&drive.queue, drive.pages(), id, label.generation.sequence, &body),
            ))
        };
        let writes: Vec<_> =
            label.drives.iter().filter(|it| is_chosen(it)).filter_map(start).collect();
        let mut failures = Vec::new();
        for (id, write) in writes {
            failures.extend(write.await.err().map(|error| (id, error)));
        }
        Ok(failures)
    }

    /// Takes a faulty drive out of `label`, or halts if the array cannot do without it.
    pub(super) fn eject(&self, label: &mut Label, id: Uuid, error: DriveError) -> BlockResult<()> {
        let name = label.drive(id).map_or("", |drive| &drive.name);
        if error == DriveError::NoSpace && label.drive(id).is_some_and(DriveRecord::is_member) {
            self.lifecycle.halt(format!("drive {name}: {error}"));
        } else if label.depends_on(id) {
            self.lifecycle
                .halt(format!("drive {name}: {error}, and another member is missing already"));
        } else {
            label.eject(id, EjectReason::Error(error));
        }
        self.lifecycle.check_running()
    }

    /// The drives in their roles, as the committed label has them.
    pub(super) fn member_drives(&self) -> Vec<Option<MemberDrive>> {
        let (label, open) = (self.label.borrow(), self.drives.borrow());
        let mut by_role = vec![None; label.geometry.drives];
        for (record, role) in
            label.drives.iter().filter_map(|record| Some((record, record.role()?)))
        {
            let member = |OpenDrive { drive, .. }: &OpenDrive| MemberDrive {
                id: record.id,
                drive: drive.clone(),
                readable: record.is_member(),
            };
            by_role[role.0] = open.get(&record.id).map(member);
        }
        by_role
    }

    pub(super) async fn announce_members(&self) -> BlockResult<()> {
        let by_role = self.member_drives();
        self.members.set_drives(by_role.clone());
        self.context.changed.notify();
        self.engines.tell_all(move |engine| engine.members().set_drives(by_role)).await
    }
}
