//! Each reactor's list of its connections, and the few things that must reach all of them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use remora_block::{BlockError, Blocks, VolumeId};
use remora_loop::sync::{Event, Semaphore};
use remora_loop::{self as reactor, Task};
use remora_reservations::{Attachment, Command, Host, ReservationError};
use remora_target::Hold;
use remora_target::budget::StrictPool;

use crate::budget::{self, HELD_PAGES, TRANSFER_PAGES, UNSOLICITED_PAGES};
use crate::handle::ConnectionHandle;
use crate::login::{Admission, Refusal};
use crate::scsi::Disk;
use crate::{Access, fence, limits};

/// The target's state on one reactor.
pub(crate) struct Registry {
    pub blocks: Rc<dyn Blocks>,
    pub access: RefCell<Access>,
    pub unsolicited: Rc<StrictPool>,
    pub transfers: Rc<StrictPool>,
    /// How many of their pages may be kept by sessions that hold commands.
    hold_allowance: Semaphore,
    pub listeners: RefCell<Vec<Task<()>>>,
    handles: RefCell<BTreeMap<u64, Rc<ConnectionHandle>>>,
    next_serial: Cell<u64>,
    is_stopped: Cell<bool>,
    unregistered: Event,
}

/// A session with a volume.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AttachedSession {
    /// The volume.
    pub volume: VolumeId,
    /// The initiator's name.
    pub initiator: String,
    /// Where it connects from.
    pub peer: SocketAddr,
    /// Whether it may only read.
    pub read_only: bool,
}

/// Readies this reactor to serve. Call it once on every reactor, before [`listen`](crate::listen).
pub fn install(blocks: Rc<dyn Blocks>, access: Access) {
    remora_reservations::install(&blocks);
    fence::install(&blocks);
    let registry = Rc::new(Registry {
        blocks,
        access: access.into(),
        unsolicited: budget::pool(UNSOLICITED_PAGES),
        transfers: budget::pool(TRANSFER_PAGES),
        hold_allowance: Semaphore::new(HELD_PAGES),
        listeners: RefCell::default(),
        handles: RefCell::default(),
        next_serial: Cell::new(0),
        is_stopped: Cell::new(false),
        unregistered: Event::default(),
    });
    reactor::set_local(registry.clone());
    reactor::spawn(registry.watch_volumes()).detach();
}

/// Replaces the rules on every reactor, and disconnects each host whose rights or secrets are no
/// longer those that it logged in with.
pub async fn set_access(access: Access) {
    reactor::call_all(move || async move {
        let registry = Registry::local();
        let is_stale =
            |handle: &ConnectionHandle| handle.admission().is_some_and(|a| !a.holds_under(&access));
        let stale = registry.select(is_stale);
        registry.access.replace(access);
        cut_all(stale, "its rights have changed").await;
    })
    .await;
}

/// The sessions of every reactor, but for discovery.
pub async fn attached() -> Vec<AttachedSession> {
    let describe = |handle: &Rc<ConnectionHandle>| {
        let admission = handle.admission()?;
        Some(AttachedSession {
            volume: handle.volume()?,
            initiator: admission.initiator.to_string(),
            peer: handle.peer(),
            read_only: handle.disk().map_or(admission.read_only, |disk| disk.is_read_only),
        })
    };
    let list = move || async move {
        let handles = Registry::local().select(ConnectionHandle::is_live);
        handles.iter().filter_map(describe).collect::<Vec<_>>()
    };
    reactor::call_all(list).await.concat()
}

/// Closes every listener and connection for good, and waits for the requests that they submitted.
pub async fn stop() {
    reactor::call_all(|| async {
        let registry = Registry::local();
        registry.is_stopped.set(true);
        for listener in registry.listeners.take() {
            listener.cancel().await;
        }
        cut_all(registry.select(|_| true), "the appliance is stopping").await;
        registry.unregistered.until(|| registry.handles.borrow().is_empty()).await;
    })
    .await;
}

impl Registry {
    pub fn local() -> Rc<Self> {
        reactor::try_local().expect("`install` was called on every reactor")
    }

    /// Lists a new connection, unless the target has stopped.
    pub fn register(&self, peer: SocketAddr) -> Option<Rc<ConnectionHandle>> {
        if self.is_stopped.get() {
            return None;
        }
        // To refuse the newest would let connections that never log in keep every host out.
        let logins = self.select(|handle| handle.is_live() && handle.admission().is_none());
        if logins.len() >= limits::LOGINS_PER_REACTOR {
            tracing::warn!(peer = %logins[0].peer(), "dropped an iSCSI login: there are too many");
            drop(logins[0].cut("there are too many logins"));
        }
        let serial = self.next_serial.replace(self.next_serial.get() + 1);
        let handle = Rc::new(ConnectionHandle::new(serial, peer));
        self.handles.borrow_mut().insert(serial, handle.clone());
        Some(handle)
    }

    pub fn unregister(&self, handle: &ConnectionHandle) {
        self.handles.borrow_mut().remove(&handle.serial());
        self.unregistered.notify();
    }

    /// Ends a login. Any earlier session of the same initiator port is cut first, and its writes
    /// have landed or never will (RFC 7143, section 6.3.5).
    pub async fn admit(
        self: Rc<Self>,
        handle: Rc<ConnectionHandle>,
        admission: Admission,
    ) -> Result<(), Refusal> {
        // The rules may have changed while the login went back and forth.
        if !admission.holds_under(&self.access.borrow()) {
            return Err(Refusal::Authorization);
        }
        if !self.has_room_for(&admission) {
            return Err(Refusal::OutOfResources);
        }
        if admission.volume.as_ref().is_some_and(|volume| !self.blocks.is_available(volume.id)) {
            return Err(Refusal::Down);
        }
        let admission = handle.set_admission(admission);
        let Some(volume) = admission.volume.clone() else { return Ok(()) };
        let (id, name, isid) = (volume.id, Arc::clone(&admission.initiator), admission.isid);
        let host = Host::Iscsi { name: name.clone(), isid };
        let newcomer = (reactor::id(), handle.serial());
        let displaced = reactor::call_all(move || {
            let is_earlier = |handle: &ConnectionHandle| {
                handle.volume() == Some(id)
                    && handle.admission().is_some_and(|a| a.initiator == name && a.isid == isid)
                    && (reactor::id(), handle.serial()) != newcomer
            };
            let earlier = Self::local().select(is_earlier);
            let live = earlier.iter().find(|handle| handle.is_live()).map(|handle| handle.peer());
            let cut = cut_all(earlier, "the host has logged in again");
            async move {
                cut.await;
                live
            }
        });
        if let Some((nexus, other)) =
            handle.nexus().zip(displaced.await.into_iter().flatten().next())
        {
            nexus.took_over(isid, other);
        }
        handle.add_path().await;

        let attachment = Attachment::new(id, host).await.map_err(|error| match error {
            ReservationError::Storage(BlockError::Unavailable) => Refusal::Down,
            _ => Refusal::Reservations,
        })?;
        let hold = Hold::new(self.blocks.clone(), self.hold_allowance.clone());
        let is_read_only = admission.read_only || self.blocks.is_read_only(id);
        let gate = handle.gate();
        let disk = Disk::new(self.blocks.clone(), volume, attachment, hold, gate, is_read_only);
        handle.set_disk(disk);
        Ok(())
    }

    fn has_room_for(&self, newcomer: &Admission) -> bool {
        let handles = self.select(ConnectionHandle::is_live);
        let sessions = || handles.iter().filter_map(|handle| handle.admission());
        let its_own = sessions().filter(|session| session.initiator == newcomer.initiator);
        sessions().count() < limits::SESSIONS_PER_REACTOR
            && its_own.count() < limits::SESSIONS_PER_HOST
    }

    async fn watch_volumes(self: Rc<Self>) {
        loop {
            let changed = self.blocks.changed();
            let mut volumes: Vec<_> =
                self.blocks.volumes().iter().map(|volume| volume.id).collect();
            volumes.sort_unstable();
            let is_gone = |id| volumes.binary_search(&id).is_err();
            cut_all(
                self.select(|handle| handle.volume().is_some_and(is_gone)),
                "its volume is gone",
            )
            .await;
            changed.await;
        }
    }

    fn select(&self, wanted: impl Fn(&ConnectionHandle) -> bool) -> Vec<Rc<ConnectionHandle>> {
        self.handles.borrow().values().filter(|handle| wanted(handle)).cloned().collect()
    }
}

fn cut_all(
    handles: Vec<Rc<ConnectionHandle>>,
    close_reason: &'static str,
) -> impl Future<Output = ()> {
    let cuts: Vec<_> = handles.iter().map(|handle| handle.cut(close_reason)).collect();
    async move {
        for cut in cuts {
            cut.await;
        }
    }
}

/// Resets the logical unit that `handle` is attached to, for every host. A cold reset also
/// disconnects the others. When this ends, no earlier write is still in flight.
pub(crate) async fn reset(handle: Rc<ConnectionHandle>, disk: Rc<Disk>, is_cold: bool) {
    let (id, asker) = (disk.volume.id, (reactor::id(), handle.serial()));
    reactor::call_all(move || {
        let mut others = Registry::local().select(|handle| {
            handle.volume() == Some(id) && (reactor::id(), handle.serial()) != asker
        });
        others.iter().filter_map(|handle| handle.disk()).for_each(|disk| disk.reset());
        others.retain(|_| is_cold);
        cut_all(others, "another host has reset the target")
    })
    .await;
    // This fails only if the volume is gone, and its reservations with it.
    let _ = disk.attachment.execute(Command::Reset).await;
    disk.blocks.barrier(id).await;
}
