//! One reactor's way to the array's members.
//!
//! A write that a member fails counts as done only once that member's exclusion is durable in the
//! labels. So callers need not care whether the array is degraded, or is just becoming so.

use std::cell::{Cell, Ref, RefCell};
use std::sync::Arc;

use remora_block::BlockError;
use remora_drives::{Drive, DriveError, Durability, Io, Queue};
use remora_loop::LocalFuture;
use remora_pages::{Page, Pages};
use smallvec::SmallVec;
use uuid::Uuid;

use crate::counters::{Counters, Counts};
use crate::error::BlockResult;
use crate::layout::{Layout, Mirror, Place};
use crate::sabotage::Sabotage;
use crate::stale::{self, Salvaged};
use crate::units::{Role, Slot};

/// Who is in the array and where things lie, as every reactor is told of it.
#[derive(Clone)]
pub(crate) struct MemberSet {
    pub layout: Arc<Layout>,
    /// By role.
    pub drives: Vec<Option<MemberDrive>>,
}

/// The drive in a role.
#[derive(Clone)]
pub(crate) struct MemberDrive {
    pub id: Uuid,
    pub drive: Arc<dyn Drive>,
    /// False while it is being rebuilt.
    pub readable: bool,
    /// It is being rebuilt, but had this role before, and most of its pages are still right.
    pub is_returning: bool,
}

struct Member {
    shared: MemberDrive,
    queue: Queue,
}

/// Whoever decides who is in the array. Its calls start at once, on any reactor.
pub(crate) trait FaultHandler: Send + Sync {
    /// Resolves once the labels say that these drives are out. An error means that the array halted.
    fn exclude(&self, failures: Vec<(Uuid, DriveError)>) -> LocalFuture<BlockResult<()>>;

    /// See [`Members::read_stale`].
    fn read_stale(&self, place: Place, count: usize) -> LocalFuture<BlockResult<Vec<Salvaged>>>;

    /// Halts the whole array.
    fn halt(&self, reason: String);
}

/// Who deals with faults, and knows of stale drives.
enum Faults {
    Handler(Arc<dyn FaultHandler>),
    /// Nobody: the array is read-only. These are its stale drives.
    ReadOnly(RefCell<Vec<(Role, Member)>>),
}

pub(crate) struct Members {
    faults: Faults,
    pub(crate) sabotage: Sabotage,
    pub(crate) counters: Counters,
    layout: RefCell<Arc<Layout>>,
    by_role: RefCell<Vec<Option<Member>>>,
    changes: Cell<u64>,
    halted: Cell<bool>,
}

/// Writes under way, for [`Members::finish`].
#[derive(Default)]
#[must_use = "a write has not happened until it is finished"]
pub(crate) struct Writes(SmallVec<[(Uuid, Io<()>); 4]>);

impl Members {
    /// With no drive yet.
    pub(crate) fn new(
        handler: Arc<dyn FaultHandler>,
        layout: Arc<Layout>,
        sabotage: Sabotage,
    ) -> Self {
        let (counters, by_role, changes, halted) = Default::default();
        let layout = RefCell::new(layout);
        Self {
            faults: Faults::Handler(handler),
            sabotage,
            counters,
            layout,
            by_role,
            changes,
            halted,
        }
    }

    /// Members of which any number may be missing, and that are never written to.
    pub(crate) fn read_only(
        MemberSet { layout, drives }: MemberSet,
        stale: Vec<(Role, MemberDrive)>,
    ) -> Self {
        let join = |shared: MemberDrive| {
            let queue = shared.drive.open_queue().ok()?;
            queue.tolerate_slow_errors(true);
            Some(Member { shared, queue })
        };
        let stale = stale.into_iter().filter_map(|(role, shared)| Some((role, join(shared)?)));
        let (sabotage, counters, changes, halted) = Default::default();
        Self {
            faults: Faults::ReadOnly(RefCell::new(stale.collect())),
            layout: RefCell::new(layout),
            by_role: RefCell::new(drives.into_iter().map(|shared| join(shared?)).collect()),
            sabotage,
            counters,
            changes,
            halted,
        }
    }

    pub(crate) fn is_read_only(&self) -> bool {
        matches!(self.faults, Faults::ReadOnly(_))
    }

    /// Resolves once the drives that have failed these commands are out of the array.
    async fn exclude(&self, failures: Vec<(Uuid, DriveError)>) -> BlockResult<()> {
        let stale = match &self.faults {
            Faults::Handler(handler) => return handler.exclude(failures).await,
            Faults::ReadOnly(stale) => stale,
        };
        let has_failed = |member: &Member| failures.iter().any(|it| it.0 == member.shared.id);
        stale.borrow_mut().retain(|(_, member)| !has_failed(member));
        for member in self.by_role.borrow_mut().iter_mut() {
            member.take_if(|member| has_failed(member));
        }
        Ok(())
    }

    pub(crate) fn layout(&self) -> Ref<'_, Arc<Layout>> {
        self.layout.borrow()
    }

    /// Where a page of a slot is. A place is good while its stripe is locked.
    pub(crate) fn locate(&self, slot: Slot, row: usize, column: usize) -> Place {
        self.layout.borrow().locate(slot, row, column)
    }

    /// Where a copy of a page of the journal or of a table is.
    pub(crate) fn locate_copy(&self, mirror: &Mirror, page: u64, copy: usize) -> Place {
        self.layout.borrow().locate_copy(mirror, page, copy)
    }

    fn member(&self, role: Role) -> Option<Ref<'_, Member>> {
        Ref::filter_map(self.by_role.borrow(), |by_role| by_role.get(role.0)?.as_ref()).ok()
    }

    /// Lets go of the drives.
    pub(crate) fn clear(&self) {
        self.by_role.take();
    }

    pub(crate) fn set(&self, MemberSet { layout, drives }: MemberSet) {
        let mut old = self.by_role.take();
        let mut join = |shared: MemberDrive| {
            let known = old
                .iter_mut()
                .find_map(|member| member.take_if(|member| member.shared.id == shared.id));
            match known.map_or_else(|| shared.drive.open_queue(), |member| Ok(member.queue)) {
                Ok(queue) => Some(Member { shared, queue }),
                Err(error) => {
                    // Carrying on would leave out a member that the labels count on.
                    self.halt_array(error.to_string());
                    None
                }
            }
        };
        self.by_role.replace(drives.into_iter().map(|shared| join(shared?)).collect());
        let missing = layout.roles().into_iter().filter(|&role| !self.is_readable(role)).count();
        // To fail a member that the array depends on would turn one bad page into a halt.
        for Member { shared, queue } in self.by_role.borrow().iter().flatten() {
            queue.tolerate_slow_errors(shared.readable && missing >= layout.geometry.parity);
        }
        self.layout.replace(layout);
        self.changes.update(|changes| changes + 1);
    }

    /// How often the members or the layout have been set. If that changes under a read that fails, it
    /// must try again: a drive that it could not ask may have become a member since.
    pub(crate) fn changes(&self) -> u64 {
        self.changes.get()
    }

    /// From now on nothing is read or written.
    pub(crate) fn halt(&self) {
        self.halted.set(true);
    }

    /// Halts these members, and has every reactor's halted too.
    pub(crate) fn halt_array(&self, reason: String) {
        if let Faults::Handler(handler) = &self.faults {
            handler.halt(reason);
        }
        self.halt();
    }

    pub(crate) fn check_running(&self) -> BlockResult<()> {
        if self.halted.get() { Err(BlockError::Unavailable) } else { Ok(()) }
    }

    /// Waits for the commands that the drives still have.
    pub(crate) async fn drain(&self) {
        let queues: Vec<_> =
            self.by_role.borrow().iter().flatten().map(|member| member.queue.clone()).collect();
        for queue in queues {
            queue.idle().await;
        }
    }

    pub(crate) fn counts(&self) -> Counts {
        let members = self.by_role.borrow();
        self.counters.counts(members.iter().flatten().map(|it| (it.shared.id, it.queue.counters())))
    }

    pub(crate) fn is_readable(&self, role: Role) -> bool {
        self.member(role).is_some_and(|member| member.shared.readable)
    }

    pub(crate) fn is_rebuilding(&self, role: Role) -> bool {
        self.member(role).is_some_and(|member| !member.shared.readable)
    }

    /// Whether it is a member that holds something. One that a reshape has just taken in does not.
    fn is_holder(&self, drive: Uuid) -> bool {
        let is_it =
            |role| self.member(role).is_some_and(|it| it.shared.id == drive && it.shared.readable);
        self.layout().roles().into_iter().any(is_it)
    }

    /// Counts a page of data or parity that was wrong on this member.
    pub(crate) fn count_repair(&self, role: Role) {
        self.counters.repaired_data(self.member(role).map(|it| it.shared.id));
    }

    /// Starts a read. It gives `None` if the member is out, or cannot read all of the pages.
    pub(crate) fn read(
        &self,
        place: Place,
        count: usize,
    ) -> impl Future<Output = BlockResult<Option<Pages>>> + use<'_> {
        self.read_if(place, count, |member| member.readable)
    }

    /// Likewise from a member that is returning, to see what it has missed.
    pub(crate) fn read_returning(
        &self,
        place: Place,
        count: usize,
    ) -> impl Future<Output = BlockResult<Option<Pages>>> + use<'_> {
        self.read_if(place, count, |member| member.is_returning)
    }

    fn read_if(
        &self,
        place: Place,
        count: usize,
        is_fit: fn(&MemberDrive) -> bool,
    ) -> impl Future<Output = BlockResult<Option<Pages>>> + use<'_> {
        let member = self.member(place.role).filter(|it| is_fit(&it.shared) && !self.halted.get());
        let started = member.map(|it| (it.shared.id, it.queue.read(place.page, count)));
        async move {
            if let Some((drive, read)) = started {
                match read.await {
                    Ok(pages) => return Ok(Some(pages)),
                    Err(DriveError::Medium | DriveError::NoSpace) => {}
                    Err(error) => Box::pin(self.exclude(vec![(drive, error)])).await?,
                }
            }
            self.check_running().map(|()| None)
        }
    }

    /// Reads one page, and tries a second time before giving up on it.
    pub(crate) async fn read_page(&self, place: Place) -> BlockResult<Option<Page>> {
        for _ in 0..2 {
            if let Some(mut pages) = self.read(place, 1).await? {
                return Ok(pages.pop());
            }
        }
        Ok(None)
    }

    /// Reads as many of the pages as can be read. The read starts at once.
    pub(crate) fn salvage(
        &self,
        place: Place,
        count: usize,
    ) -> impl Future<Output = BlockResult<Salvaged>> + use<'_> {
        let whole = self.read(place, count);
        async move {
            if let Some(pages) = whole.await? {
                return Ok(pages.into_iter().map(Some).collect());
            }
            let mut pages = SmallVec::new();
            for page in place.page..place.page + count as u64 {
                pages.push(Box::pin(self.read_page(Place::at(place.role, page))).await?);
            }
            Ok(pages)
        }
    }

    /// What each drive has there that is not trusted in this role, but has had it or is being
    /// rebuilt for it. This is a last resort, and only a checksum can tell which pages are right.
    pub(crate) async fn read_stale(
        &self,
        place: Place,
        count: usize,
    ) -> BlockResult<Vec<Salvaged>> {
        let drives: Vec<_> = match &self.faults {
            Faults::Handler(handler) => return handler.read_stale(place, count).await,
            Faults::ReadOnly(stale) => (stale.borrow().iter())
                .filter(|(role, _)| *role == place.role)
                .map(|(_, it)| (it.shared.id, it.queue.clone(), it.shared.drive.info().pages))
                .collect(),
        };
        let mut offers = Vec::new();
        for (id, queue, drive_pages) in drives {
            match stale::salvage(&queue, drive_pages, place.page, count).await {
                Ok(pages) => offers.push(pages),
                Err(error) => self.exclude(vec![(id, error)]).await?,
            }
        }
        Ok(offers)
    }

    /// Starts a write, unless the role is vacant. While a piece is being moved, that is two.
    pub(crate) fn write(
        &self,
        writes: &mut Writes,
        place: Place,
        pages: &[Page],
        durability: Durability,
    ) {
        for Place { role, page, .. } in std::iter::once(place).chain(place.destination()) {
            if let Some(member) = self.member(role).filter(|_| !self.halted.get()) {
                self.counters.wrote_to_drive(pages.len());
                writes.0.push((member.shared.id, member.queue.write(page, pages, durability)));
            }
        }
    }

    /// Tells the drives that so many pages from each place on are of no more use.
    ///
    /// A drive may refuse. One that does not answer might do it later, and so is taken out.
    pub(crate) async fn trim(&self, ranges: impl Iterator<Item = (Place, u64)>) -> BlockResult<()> {
        let start = |(Place { role, page, .. }, count)| {
            let member = self.member(role).filter(|_| !self.halted.get())?;
            Some((member.shared.id, member.queue.discard(page..page + count)))
        };
        let mut failures = Vec::new();
        for (drive, trim) in ranges.filter_map(start).collect::<Vec<_>>() {
            if let Err(error @ (DriveError::Gone | DriveError::TimedOut)) = trim.await {
                failures.push((drive, error));
            }
        }
        self.exclude(failures).await?;
        self.check_running()
    }

    /// Makes every finished write durable, whichever reactor made it.
    pub(crate) async fn flush(&self) -> BlockResult<()> {
        let mut flushes = Writes::default();
        if self.sabotage != Sabotage::NoFlush && !self.halted.get() {
            let members = self.by_role.borrow();
            flushes.0.extend(
                members.iter().flatten().map(|member| (member.shared.id, member.queue.flush())),
            );
        }
        self.finish(flushes).await
    }

    /// Waits until each write has happened, or its member is out of the array.
    pub(crate) async fn finish(&self, writes: Writes) -> BlockResult<()> {
        let mut failures = Vec::new();
        for (drive, write) in writes.0 {
            failures.extend(write.await.err().map(|error| (drive, error)));
        }
        let mut result = Ok(());
        if !failures.is_empty() {
            // A full file system is not a member's fault, and its neighbours are likely to say the same.
            let is_full = |it: &mut (_, _)| it.1 == DriveError::NoSpace && self.is_holder(it.0);
            if failures.extract_if(.., is_full).count() > 0 {
                result = Err(BlockError::NoSpace);
            }
            Box::pin(self.exclude(failures)).await?;
        }
        self.check_running().and(result)
    }
}
