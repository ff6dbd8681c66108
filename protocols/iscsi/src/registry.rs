//! Each reactor's list of its connections, and the few things that must reach all of them.

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use remora_block::{BlockError, Blocks, VolumeId};
use remora_loop::sync::Event;
use remora_loop::{self as reactor, PerReactor};
use remora_reservations::{Command, Host, ReservationError};
use remora_target::{Hold, HostEvents, Services};

use crate::access::Access;
use crate::budget::Budget;
use crate::fence::PathsHandle;
use crate::handle::ConnectionHandle;
use crate::limits;
use crate::login::{Identity, Refusal};
use crate::scsi::Disk;

/// The way to the registries of all reactors.
#[derive(Clone, Copy, Default)]
pub(crate) struct RegistryHandle {
    registries: PerReactor<Registry>,
    paths: PathsHandle,
}

/// The connections of one reactor, and what they share.
pub(crate) struct Registry {
    /// Reaches the other reactors' registries.
    all: RegistryHandle,
    services: Services,
    blocks: Rc<dyn Blocks>,
    access: RefCell<Access>,
    budget: Budget,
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

impl RegistryHandle {
    /// Gives this reactor a registry, which follows the volumes from now on.
    pub fn install(self, services: Services, blocks: Rc<dyn Blocks>, access: Access) {
        self.paths.install(&blocks);
        let registry = Rc::new(Registry {
            all: self,
            services,
            blocks,
            access: access.into(),
            budget: Budget::new(),
            handles: RefCell::default(),
            next_serial: Cell::new(0),
            is_stopped: Cell::new(false),
            unregistered: Event::default(),
        });
        self.registries.set(registry.clone());
        reactor::spawn(registry.watch_volumes()).detach();
    }

    /// This reactor's registry.
    pub fn get(self) -> Rc<Registry> {
        self.registries.get().expect("`install` was called on every reactor")
    }
}

impl Registry {
    pub fn blocks(&self) -> &dyn Blocks {
        &*self.blocks
    }

    pub fn access(&self) -> Ref<'_, Access> {
        self.access.borrow()
    }

    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    pub fn events(&self) -> HostEvents {
        self.services.events()
    }

    /// Replaces the rules, and cuts each session that they would not let in as it is.
    pub async fn set_access(&self, access: Access) {
        let is_stale = |handle: &ConnectionHandle| {
            handle.identity().is_some_and(|it| !it.holds_under(&access))
        };
        let stale = self.select(is_stale);
        self.access.replace(access);
        cut_all(stale, "its rights have changed").await;
    }

    /// The live sessions, but for discovery.
    pub fn attached(&self) -> Vec<AttachedSession> {
        let describe = |handle: &Rc<ConnectionHandle>| {
            let identity = handle.identity()?;
            Some(AttachedSession {
                volume: handle.volume()?,
                initiator: identity.initiator.to_string(),
                peer: handle.peer(),
                read_only: handle.disk().map_or(identity.read_only, |disk| disk.is_read_only()),
            })
        };
        self.select(ConnectionHandle::is_live).iter().filter_map(describe).collect()
    }

    /// Lists no connection from now on.
    pub fn refuse_connections(&self) {
        self.is_stopped.set(true);
    }

    /// Cuts every connection, and waits until the last has gone.
    pub async fn close_connections(&self) {
        cut_all(self.select(|_| true), "the appliance is stopping").await;
        self.unregistered.until(|| self.handles.borrow().is_empty()).await;
    }

    /// Lists a new connection, unless the target has stopped.
    pub fn register(&self, peer: SocketAddr) -> Option<Rc<ConnectionHandle>> {
        if self.is_stopped.get() {
            return None;
        }
        // To refuse the newest would let connections that never log in keep every host out.
        let logins = self.select(|handle| handle.is_live() && handle.identity().is_none());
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
        identity: Identity,
    ) -> Result<(), Refusal> {
        // The rules may have changed while the login went back and forth.
        if !identity.holds_under(&self.access.borrow()) {
            return Err(Refusal::Authorization);
        }
        if !self.has_room_for(&identity) {
            return Err(Refusal::OutOfResources);
        }
        if identity.volume.as_ref().is_some_and(|volume| !self.blocks.is_available(volume.id)) {
            return Err(Refusal::Down);
        }
        let identity = handle.set_identity(identity);
        let Some(volume) = identity.volume.clone() else { return Ok(()) };
        let (id, name, isid) = (volume.id, Arc::clone(&identity.initiator), identity.isid);
        let host = Host::Iscsi { name: name.clone(), isid };
        let (all, newcomer) = (self.all, (reactor::id(), handle.serial()));
        let displaced = reactor::call_all(move || {
            let is_earlier = |handle: &ConnectionHandle| {
                handle.volume() == Some(id)
                    && handle.identity().is_some_and(|it| it.initiator == name && it.isid == isid)
                    && (reactor::id(), handle.serial()) != newcomer
            };
            let earlier = all.get().select(is_earlier);
            let live = earlier.iter().find(|handle| handle.is_live()).map(|handle| handle.peer());
            let cut = cut_all(earlier, "the host has logged in again");
            async move {
                cut.await;
                live
            }
        });
        if let Some((nexus, other)) =
            handle.nexus(self.events()).zip(displaced.await.into_iter().flatten().next())
        {
            nexus.took_over(isid, other);
        }
        handle.add_path(all.paths).await;

        let attach = self.services.reservations().attach(id, host);
        let attachment = attach.await.map_err(|error| match error {
            ReservationError::Storage(BlockError::Unavailable) => Refusal::Down,
            _ => Refusal::Reservations,
        })?;
        let hold = Hold::new(self.blocks.clone(), self.budget.hold_allowance());
        let is_read_only = identity.read_only || self.blocks.is_read_only(id);
        let gate = handle.gate();
        let disk = Disk::new(self.blocks.clone(), volume, attachment, hold, gate, is_read_only);
        handle.set_disk(disk);
        Ok(())
    }

    /// Resets the logical unit that `handle` is attached to, for every host. A cold reset also
    /// disconnects the others. When this ends, no earlier write is still in flight.
    pub async fn reset(
        self: Rc<Self>,
        handle: Rc<ConnectionHandle>,
        disk: Rc<Disk>,
        is_cold: bool,
    ) {
        let (all, id, asker) = (self.all, disk.volume().id, (reactor::id(), handle.serial()));
        reactor::call_all(move || {
            let mut others = all.get().select(|handle| {
                handle.volume() == Some(id) && (reactor::id(), handle.serial()) != asker
            });
            others.iter().filter_map(|handle| handle.disk()).for_each(|disk| disk.reset());
            others.retain(|_| is_cold);
            cut_all(others, "another host has reset the target")
        })
        .await;
        // This fails only if the volume is gone, and its reservations with it.
        let _ = disk.reservations().execute(Command::Reset).await;
        self.blocks.barrier(id).await;
    }

    fn has_room_for(&self, newcomer: &Identity) -> bool {
        let handles = self.select(ConnectionHandle::is_live);
        let sessions = || handles.iter().filter_map(|handle| handle.identity());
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

#[cfg(test)]
mod tests {
    use remora_block::RamBlocks;
    use remora_loop::Simulation;

    use super::*;

    fn with_registry(test: impl AsyncFnOnce(Rc<Registry>) + 'static) {
        Simulation::new(1, 0).block_on(async {
            let (ram, services, all) =
                (RamBlocks::default(), Services::default(), RegistryHandle::default());
            ram.add("vol0", 1 << 20, 512);
            let blocks: Rc<dyn Blocks> = Rc::new(ram);
            services.reservations().install(&blocks);
            all.install(services, blocks, Access::Anyone);
            test(all.get()).await;
        });
    }

    fn connect(registry: &Registry) -> Option<Rc<ConnectionHandle>> {
        registry.register(([127, 0, 0, 1], 1).into())
    }

    async fn log_in(
        registry: &Rc<Registry>,
        name: &str,
        isid: u8,
    ) -> Result<Rc<ConnectionHandle>, Refusal> {
        let (handle, volume) = (connect(registry).unwrap(), registry.blocks().volumes().pop());
        let identity = Identity {
            initiator: name.into(),
            isid: [isid; 6],
            chap: None,
            volume,
            read_only: false,
        };
        registry.clone().admit(handle.clone(), identity).await.map(|()| handle)
    }

    #[test]
    fn a_login_reinstates_only_the_session_of_its_own_initiator_port() {
        with_registry(async |registry| {
            let mut sessions = Vec::new();
            for (name, isid) in [("a", 1), ("a", 2), ("b", 1), ("a", 1)] {
                sessions.push(log_in(&registry, name, isid).await.unwrap());
            }
            assert!(sessions.iter().map(|it| it.is_live()).eq([false, true, true, true]));
            assert_eq!(registry.attached().len(), 3);
        });
    }

    #[test]
    fn new_rules_cut_sessions_and_refuse_logins_that_were_under_way() {
        with_registry(async |registry| {
            let session = log_in(&registry, "a", 1).await.unwrap();
            registry.set_access(Access::Hosts(Vec::new())).await;
            assert_eq!(session.close_reason(), Some("its rights have changed"));
            assert_eq!(log_in(&registry, "a", 2).await.err(), Some(Refusal::Authorization));
        });
    }

    #[test]
    fn one_login_too_many_displaces_the_oldest_and_no_session() {
        with_registry(async |registry| {
            let session = log_in(&registry, "a", 1).await.unwrap();
            let logins: Vec<_> =
                (0..=limits::LOGINS_PER_REACTOR).map(|_| connect(&registry).unwrap()).collect();
            assert!(session.is_live() && !logins[0].is_live());
            assert!(logins[1..].iter().all(|login| login.is_live()));
            registry.refuse_connections();
            assert!(connect(&registry).is_none());
        });
    }
}
