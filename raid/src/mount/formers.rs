//! Former members, as a last resort for pages that parity cannot give.
//!
//! A drive that is out is opened only when it is needed, only to be read, and is soon closed again:
//! its operator may want it back.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use remora_drives::DriveError;
use remora_loop::{self as reactor, Instant};
use uuid::Uuid;

use crate::assembly::ProbeResult;
use crate::context::ArrayContext;
use crate::label::DriveRecord;
use crate::open_drive::{Access, OpenDrive};
use crate::stale::{self, Salvaged};

/// How long a former member has to open and answer. A host may be waiting, with 30 s in all.
pub(super) const TIME_LIMIT: Duration = Duration::from_secs(15);
/// One that was of no help is left alone for ten times as long as it took, and at least this.
const LEAST_REST: Duration = Duration::from_secs(2);
const IDLE_TIME: Duration = Duration::from_secs(30);

pub(super) struct FormerMembers {
    context: Rc<ArrayContext>,
    /// Each with when it was last read.
    open: RefCell<BTreeMap<Uuid, (OpenDrive, Instant)>>,
    resting_until: RefCell<BTreeMap<Uuid, Instant>>,
}

impl FormerMembers {
    pub(super) fn new(context: Rc<ArrayContext>) -> Self {
        Self { context, open: RefCell::default(), resting_until: RefCell::default() }
    }

    /// What the drive has there, unless it cannot be reached or was of no help a moment ago.
    pub(super) async fn read(
        &self,
        drive: &DriveRecord,
        first: u64,
        count: usize,
    ) -> Option<Salvaged> {
        if self.is_resting(drive.id) {
            return None;
        }
        let began = reactor::now();
        let read = async {
            let former = self.open(drive).await?;
            let pages = stale::salvage(&former.queue, former.pages(), first, count).await.ok()?;
            self.open.borrow_mut().insert(drive.id, (former, reactor::now()));
            Some(pages)
        };
        let pages = reactor::timeout(TIME_LIMIT, read).await.flatten();
        if pages.is_none() {
            self.rest(drive.id, began.elapsed());
        }
        pages
    }

    async fn open(&self, drive: &DriveRecord) -> Option<OpenDrive> {
        if let Some((open, _)) = self.open.borrow().get(&drive.id) {
            return Some(open.clone());
        }
        let context = &self.context;
        // One whose labels are gone may well have pages left.
        match ProbeResult::of(&*context.opener, &drive.name, Access::ReadOnly, &context.name).await
        {
            ProbeResult::Unreadable(_, error) if error != DriveError::Medium => None,
            result => result.open_drive().cloned(),
        }
    }

    pub(super) fn close(&self, id: Uuid) {
        self.open.borrow_mut().remove(&id);
    }

    pub(super) fn close_idle(&self) {
        self.open.borrow_mut().retain(|_, (_, last_read)| last_read.elapsed() < IDLE_TIME);
    }

    pub(super) fn close_all(&self) {
        self.open.take();
    }

    fn is_resting(&self, id: Uuid) -> bool {
        self.resting_until.borrow().get(&id).is_some_and(|&until| reactor::now() < until)
    }

    fn rest(&self, id: Uuid, wasted: Duration) {
        self.close(id);
        self.resting_until.borrow_mut().insert(id, reactor::now() + LEAST_REST.max(wasted * 10));
    }
}
