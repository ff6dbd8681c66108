//! Committing labels.
//!
//! Every change is written twice, as two generations, before anything is done on the strength of
//! it. A drive that was left out can be at most one generation ahead of where the others started,
//! so it can then neither win nor tie. And a copy of a drive from before is two behind: stale.

use std::cell::{Ref, RefCell, RefMut};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use remora_block::BlockError;
use remora_drives::DriveError;
use remora_loop::sync::{Permit, Semaphore};
use uuid::Uuid;

use super::engines::Engines;
use super::events::tell_changes;
use super::lifecycle::Lifecycle;
use crate::catalogue::CatalogueWriter;
use crate::context::ArrayContext;
use crate::error::{ArrayError, BlockResult};
use crate::label::{self, DriveRecord, EjectReason, Label};
use crate::layout::MAX_ROLES;
use crate::lost_pages::LostPages;
use crate::members::{MemberDrive, MemberSet, Members};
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
    /// None until the first commit, before which a drive that is away may have a label that names
    /// the other half of the catalogue.
    catalogue: RefCell<Option<CatalogueWriter>>,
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
        Self {
            context,
            lifecycle,
            engines,
            members,
            label,
            drives,
            lost,
            catalogue: RefCell::default(),
            lock,
        }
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
        self.members.clear();
        self.drives.take();
    }

    /// Has the next commit write every copy of the catalogue afresh.
    pub(super) fn renew_catalogue(&self) {
        self.catalogue.borrow_mut().iter_mut().for_each(CatalogueWriter::start_afresh);
    }

    /// Notes in `label` where its open drives are now, and what they are.
    pub(super) fn note_drives(&self, label: &mut Label) {
        for record in &mut label.drives {
            if let Some(open) = self.drives.borrow().get(&record.id) {
                record.seen_as(open.name(), open.drive.info(), open.pages());
                self.context.prober.clear_obstacle(open.name());
            }
        }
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
        self.note_drives(&mut next);
        next.assign_roles();
        next.lost = Some(self.lost.borrow().for_label());
        let mut failures = self.write_catalogue(&mut next).await?;
        let mut rounds = 2;
        while rounds > 0 {
            failures.into_iter().try_for_each(|(id, error)| self.eject(&mut next, id, error))?;
            next.assign_roles();
            next.generation = next.generation.next();
            failures = self.write_label(&next).await?;
            rounds = if failures.is_empty() { rounds - 1 } else { 2 };
        }
        self.context.own_labels.note_committed(next.generation);
        self.catalogue.borrow_mut().get_or_insert_default();
        self.take_effect(next).await
    }

    /// Gives the drives on which that failed.
    async fn write_catalogue(&self, next: &mut Label) -> BlockResult<Vec<(Uuid, DriveError)>> {
        self.lifecycle.check_running()?;
        let update = match &mut *self.catalogue.borrow_mut() {
            Some(writer) if !next.is_format_1 => writer.prepare(&self.current(), next),
            _ => None,
        };
        let Some(update) = update else { return Ok(Vec::new()) };
        let mut drives = self.drives().clone();
        drives.retain(|&id, _| next.drive(id).is_some_and(DriveRecord::is_in));
        self.members.counters.wrote_to_drive(update.pages.len() * drives.len());
        Ok(update.write(drives).await)
    }

    /// Acts on a label that has been committed.
    async fn take_effect(&self, label: Label) -> BlockResult<()> {
        let standings = |it: &Label| {
            it.drives.iter().map(|it| (it.id, it.standing.clone())).collect::<Vec<_>>()
        };
        let before = self.label.replace(label.clone());
        tell_changes(&before, &label, &self.context.prober);
        let has_left = |&id: &Uuid, _: &mut _| !label.drive(id).is_some_and(DriveRecord::is_in);
        let left: Vec<_> = self.drives.borrow_mut().extract_if(.., has_left).collect();
        if standings(&label) != standings(&before) || !Arc::ptr_eq(&label.layout, &before.layout) {
            self.announce_members().await?;
        }
        for (_, removed) in left.iter().filter(|(id, _)| label.drive(*id).is_none()) {
            // If this fails, it takes `--force` to use the drive elsewhere. That is all.
            label::wipe(&removed.queue, removed.pages()).await.ok();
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
        let body = label::encode(label);
        let start = |&DriveRecord { id, .. }| {
            let drive = self.drive(id)?;
            self.members.counters.wrote_to_drive(body.pages_per_drive());
            Some((id, label::write(&drive.queue, drive.pages(), id, &body)))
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
        if error == DriveError::NoSpace && label.holders().any(|drive| drive.id == id) {
            self.lifecycle.halt(format!("drive {name}: {error}"));
        } else if label.depends_on(id) {
            let others = if label.layout.geometry.parity == 1 {
                "another member is"
            } else {
                "two other members are"
            };
            self.lifecycle.halt(format!("drive {name}: {error}, and {others} missing already"));
        } else {
            label.eject(id, EjectReason::Error(error));
        }
        self.lifecycle.check_running()
    }

    /// The drives in their roles, as the committed label has them.
    pub(super) fn member_set(&self) -> MemberSet {
        let (label, open) = (self.label.borrow(), self.drives.borrow());
        let mut by_role = vec![None; MAX_ROLES];
        for (record, role) in
            label.drives.iter().filter_map(|record| Some((record, record.role()?)))
        {
            let member = |OpenDrive { drive, .. }: &OpenDrive| MemberDrive {
                id: record.id,
                drive: drive.clone(),
                readable: record.is_member(),
                is_returning: record.missed_since.is_some(),
            };
            by_role[role.0] = open.get(&record.id).map(member);
        }
        MemberSet { layout: label.layout.clone(), drives: by_role }
    }

    pub(super) async fn announce_members(&self) -> BlockResult<()> {
        let members = self.member_set();
        self.members.set(members.clone());
        self.context.changed.notify();
        self.engines.tell_all(move |engine| engine.set_members(members)).await
    }
}
