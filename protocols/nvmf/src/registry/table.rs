//! Which queues may join which controller, and when a controller ends.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use remora_block::{Blocks, Volume, VolumeId};
use remora_loop as reactor;
use remora_loop::sync::Event;
use remora_nvme_spec::fabrics::DISCOVERY_NQN;
use remora_target::access::Rights;
use remora_target::fence::{Fences, Paths};
use remora_target::{HostEvents, Protocol};
use uuid::Uuid;

use super::controller::{Controller, HostIdentity};
use super::entry::ControllerEntry;
use super::handle::{QueueHandle, Signal};
use crate::access::{Access, subsystem_nqn};
use crate::auth::Keys;

/// The identifiers above this one are reserved.
const LAST_CONTROLLER_ID: u16 = 0xffef;
const ADMIN_QUEUE: u16 = 0;

/// A controller through which a host has a volume attached.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AttachedHost {
    /// The volume.
    pub volume: VolumeId,
    /// The host's name.
    pub nqn: String,
    /// Where its admin queue comes from.
    pub address: SocketAddr,
    /// How many I/O queues it has.
    pub queues: usize,
}

pub(crate) struct Registry {
    blocks: Rc<dyn Blocks>,
    events: HostEvents,
    access: RefCell<Access>,
    entries: RefCell<BTreeMap<u16, Rc<ControllerEntry>>>,
    /// The enabled controllers that have a volume, by volume and Host Identifier.
    enabled: RefCell<BTreeSet<(VolumeId, Uuid, u16)>>,
    /// The same, as the fence knows them.
    paths: Paths<HostIdentity, Rc<ControllerEntry>>,
    last_id: Cell<u16>,
    discovery_generation: Cell<u64>,
}

/// A connect request: a queue asks to join a controller.
#[derive(Clone)]
pub(crate) struct ConnectRequest {
    pub handle: Arc<QueueHandle>,
    pub host: HostIdentity,
    pub peer: SocketAddr,
    pub subsystem_nqn: String,
    /// Ignored for an admin queue, which gets a new controller.
    pub controller_id: u16,
    pub queue_id: u16,
}

/// Why a [`ConnectRequest`] is turned down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("`hosts` does not allow it")]
    Host,
    #[error("there is no such subsystem")]
    Subsystem,
    #[error("the volume's array is down")]
    Down,
    #[error("the subsystem may be on an array that is down")]
    MaybeDown,
    #[error("the host has no such controller")]
    Controller,
    #[error("the controller is not enabled")]
    Disabled,
    #[error("the queue is already connected")]
    Duplicate,
}

impl Registry {
    /// A registry that follows the volumes from now on. Until access is set, nobody has any.
    pub(super) fn start(blocks: &Rc<dyn Blocks>, events: HostEvents) -> Rc<Self> {
        let registry = Rc::new(Self {
            blocks: blocks.clone(),
            events,
            access: RefCell::new(Access::Hosts(Vec::new())),
            entries: RefCell::default(),
            enabled: RefCell::default(),
            paths: Paths::new(blocks.clone()),
            // A host with two paths may still remember an identifier from before a restart.
            last_id: Cell::new((reactor::random() & 0x7fff) as u16),
            discovery_generation: Cell::new(0),
        });
        reactor::spawn(registry.clone().watch_volumes()).detach();
        registry
    }

    async fn watch_volumes(self: Rc<Self>) {
        loop {
            let changed = self.blocks.changed();
            self.review();
            changed.await;
        }
    }

    pub fn set_access(&self, access: Access) {
        if self.access.replace(access) != *self.access.borrow() {
            self.review();
        }
    }

    /// Gives the queue its controller.
    pub fn join(&self, queue: &ConnectRequest) -> Result<Arc<Controller>, Refusal> {
        let access = self.access.borrow();
        let rights = access.rights(&queue.host.nqn).ok_or(Refusal::Host)?;
        let entry = if queue.queue_id == ADMIN_QUEUE {
            let volume = self.find_volume(&queue.subsystem_nqn)?;
            let read_only = volume.as_ref().map_or(Some(true), |it| self.is_read_only(&rights, it));
            let read_only = read_only.ok_or(Refusal::Host)?;
            if volume.as_ref().is_some_and(|volume| !self.blocks.is_available(volume.id)) {
                return Err(Refusal::Down);
            }
            // nvme-cli gives the kernel no key for a discovery controller.
            let authenticates = volume.is_some() && rights.secrets().is_some();
            self.create(queue, volume, read_only, authenticates)
        } else {
            self.add_io_queue(queue)?
        };
        let ids = (entry.controller.id, queue.queue_id);
        queue.handle.ids.set(ids).expect("a connection joins once");
        Ok(entry.controller.clone())
    }

    /// Tells the operator that a queue was not let in.
    pub fn report(&self, queue: &ConnectRequest, refusal: Refusal) {
        let volume = self.find_volume(&queue.subsystem_nqn).ok().flatten();
        let name = volume.as_ref().map_or(&queue.subsystem_nqn, |volume| &volume.name);
        self.events.nexus(Protocol::Nvme, &queue.host.nqn, queue.peer, name).refused(refusal);
    }

    /// Tells the operator that a queue which had joined was not let in after all.
    pub fn report_late(&self, handle: &QueueHandle, reason: String) {
        if let Some((entry, _)) = self.entry_of(handle) {
            entry.nexus(self.events).refused(reason);
        }
    }

    /// Forgets a connection that has ended, and with an admin queue its whole controller.
    pub fn leave(&self, handle: &QueueHandle) {
        // A closed handle is forgotten already, and its identifiers may be another's by now.
        let Some((entry, queue_id)) = self.entry_of(handle) else { return };
        if queue_id == ADMIN_QUEUE {
            self.end(&entry, "the connection was closed");
        } else {
            entry.io_queues.borrow_mut().remove(&queue_id);
            self.fence_closed_queues(&entry);
        }
    }

    /// Ends the whole controller of any queue.
    pub fn dismiss(&self, handle: &QueueHandle, reason: &'static str) {
        if let Some((entry, _)) = self.entry_of(handle) {
            self.end(&entry, reason);
        }
    }

    /// Lets the controller of an admin queue have I/O queues, or takes them all away.
    pub fn set_enabled(&self, handle: &QueueHandle, enabled: bool) {
        let Some((entry, _)) = self.entry_of(handle) else { return };
        if !enabled {
            self.disable(&entry, "the host has shut down or reset its controller");
        } else if let Some(key) = entry.enabled_key() {
            self.paths.add(key.0, entry.controller.host.clone(), entry.clone());
            self.enabled.borrow_mut().insert(key);
            entry.nexus(self.events).attached();
        }
    }

    /// Notes that the host of an admin queue lives, and within what time it will say so again.
    pub fn keep_alive(&self, handle: &QueueHandle, seconds: u32) {
        if let Some((entry, _)) = self.entry_of(handle) {
            entry.keep_alive_seconds.set(seconds);
            entry.heard_or_ended.notify();
        }
    }

    /// The keys that a host has now.
    pub fn keys(&self, host_nqn: &str) -> Option<Keys> {
        self.access.borrow().rights(host_nqn)?.secrets().cloned()
    }

    /// The discovery log's generation, and the volumes that a host may attach.
    pub fn discover(&self, host_nqn: &str) -> (u64, Vec<Arc<Volume>>) {
        let access = self.access.borrow();
        let rights = access.rights(host_nqn);
        let mut volumes = self.blocks.volumes();
        volumes.retain(|volume| rights.as_ref().is_some_and(|rights| rights.sees(volume)));
        (self.discovery_generation.get(), volumes)
    }

    /// One of the controllers by which a host has a volume attached.
    pub fn controller_of(&self, volume: VolumeId, host_id: Uuid) -> Option<u16> {
        let enabled = self.enabled.borrow();
        enabled.range((volume, host_id, 0)..=(volume, host_id, u16::MAX)).next().map(|key| key.2)
    }

    pub fn attached_hosts(&self) -> Vec<AttachedHost> {
        let entries = self.entries.borrow();
        let describe = |&(volume, _, id): &(VolumeId, Uuid, u16)| {
            let ControllerEntry { controller, io_queues, .. } = &*entries[&id];
            let (nqn, queues) = (controller.host.nqn.clone(), io_queues.borrow().len());
            AttachedHost { volume, nqn, address: controller.peer, queues }
        };
        self.enabled.borrow().iter().map(describe).collect()
    }

    pub fn end_all(&self) {
        let entries = self.entries.take();
        for (_, _, id) in self.enabled.take() {
            entries[&id].nexus(self.events).detached("the appliance is stopping");
        }
        self.paths.clear();
        entries.values().for_each(|entry| entry.close());
    }

    /// `None` if the host may not see `volume` at all.
    fn is_read_only(&self, rights: &Rights<'_, Keys>, volume: &Volume) -> Option<bool> {
        Some(rights.is_read_only(volume)? || self.blocks.is_read_only(volume.id))
    }

    /// `None` is the discovery subsystem.
    fn find_volume(&self, nqn: &str) -> Result<Option<Arc<Volume>>, Refusal> {
        if nqn == DISCOVERY_NQN {
            return Ok(None);
        }
        let uuid = nqn.rsplit('.').next().and_then(|last| Uuid::try_parse(last).ok());
        let is_named = |it: &Arc<Volume>| Some(it.uuid) == uuid && subsystem_nqn(it) == nqn;
        let unknown =
            if self.blocks.knows_all_volumes() { Refusal::Subsystem } else { Refusal::MaybeDown };
        self.blocks.volumes().into_iter().find(is_named).map(Some).ok_or(unknown)
    }

    fn create(
        &self,
        admin: &ConnectRequest,
        volume: Option<Arc<Volume>>,
        read_only: bool,
        authenticates: bool,
    ) -> Rc<ControllerEntry> {
        let mut entries = self.entries.borrow_mut();
        let mut ids = (self.last_id.get() + 1..=LAST_CONTROLLER_ID).chain(1..=self.last_id.get());
        let id = ids.find(|id| !entries.contains_key(id)).expect("fewer connections than that");
        self.last_id.set(id);
        let ConnectRequest { handle, host, peer, subsystem_nqn, .. } = admin.clone();
        let known_size = Cell::new(volume.as_ref().map_or(0, |volume| volume.size()));
        let fences = Fences::default();
        let controller =
            Controller { id, host, peer, subsystem_nqn, volume, read_only, authenticates, fences };
        let entry = Rc::new(ControllerEntry {
            controller: Arc::new(controller),
            admin: handle,
            io_queues: RefCell::default(),
            known_size,
            keep_alive_seconds: Cell::new(0),
            heard_or_ended: Event::default(),
        });
        entries.insert(id, entry.clone());
        entry
    }

    fn add_io_queue(&self, queue: &ConnectRequest) -> Result<Rc<ControllerEntry>, Refusal> {
        let is_own = |entry: &Rc<ControllerEntry>| {
            let Controller { host, subsystem_nqn, .. } = &*entry.controller;
            *host == queue.host && *subsystem_nqn == queue.subsystem_nqn
        };
        let entry = self.entries.borrow().get(&queue.controller_id).cloned();
        let entry = entry.filter(is_own).ok_or(Refusal::Controller)?;
        if !entry.enabled_key().is_some_and(|key| self.enabled.borrow().contains(&key)) {
            return Err(Refusal::Disabled);
        }
        if entry.io_queues.borrow().contains_key(&queue.queue_id) {
            return Err(Refusal::Duplicate);
        }
        entry.io_queues.borrow_mut().insert(queue.queue_id, queue.handle.clone());
        Ok(entry)
    }

    fn entry_of(&self, handle: &QueueHandle) -> Option<(Rc<ControllerEntry>, u16)> {
        let &(controller_id, queue_id) = handle.ids.get().filter(|_| !handle.is_closed())?;
        Some((self.entries.borrow()[&controller_id].clone(), queue_id))
    }

    /// Call when some of the I/O queues of `entry` have been closed.
    fn fence_closed_queues(&self, entry: &ControllerEntry) {
        if let Some(volume) = &entry.controller.volume {
            self.paths.fence(volume.id, entry.controller.host.clone());
        }
    }

    fn disable(&self, entry: &ControllerEntry, reason: &'static str) {
        if let Some(key) = entry.enabled_key()
            && self.enabled.borrow_mut().remove(&key)
        {
            self.paths.remove(key.0, entry.controller.host.clone(), entry);
            entry.nexus(self.events).detached(reason);
        }
        if entry.close_io_queues() {
            self.fence_closed_queues(entry);
        }
    }

    fn end(&self, entry: &ControllerEntry, reason: &'static str) {
        self.disable(entry, reason);
        entry.close();
        self.entries.borrow_mut().remove(&entry.controller.id);
    }

    /// Brings every controller into line with the volumes and the access rules.
    fn review(&self) {
        self.discovery_generation.update(|generation| generation + 1);
        let volumes: BTreeSet<_> = self.blocks.volumes().iter().map(|volume| volume.id).collect();
        let entries: Vec<_> = self.entries.borrow().values().cloned().collect();
        for entry in entries {
            let Controller { host, volume, read_only, authenticates, .. } = &*entry.controller;
            let may_stay = self.access.borrow().rights(&host.nqn).is_some_and(|rights| {
                volume.as_ref().is_none_or(|volume| {
                    self.is_read_only(&rights, volume) == Some(*read_only)
                        && rights.secrets().is_some() == *authenticates
                })
            });
            let size = volume.as_ref().map(|volume| volume.size());
            if volume.as_ref().is_some_and(|volume| !volumes.contains(&volume.id)) {
                self.end(&entry, "its volume is gone");
            } else if !may_stay {
                self.end(&entry, "its rights have changed");
            } else if size.is_none_or(|size| entry.known_size.replace(size) != size) {
                entry.admin.signal(Signal::Changed);
            }
        }
    }
}
