//! What others on its reactor may know of a connection, and do to it.

use std::cell::{Cell, OnceCell};
use std::future::poll_fn;
use std::net::SocketAddr;
use std::rc::Rc;

use remora_block::VolumeId;
use remora_loop::sync::{Event, Listener};
use remora_target::{HostEvents, Nexus, Protocol};

use crate::fence::{PathsHandle, WriteGate};
use crate::login::Identity;
use crate::scsi::Disk;

pub(crate) struct ConnectionHandle {
    serial: u64,
    peer: SocketAddr,
    identity: OnceCell<Identity>,
    disk: OnceCell<Rc<Disk>>,
    close_reason: Cell<Option<&'static str>>,
    cut: Event,
    gate: Rc<WriteGate>,
    /// Where it is listed as one of its host's paths, while it is.
    listed_in: Cell<Option<PathsHandle>>,
}

impl ConnectionHandle {
    pub fn new(serial: u64, peer: SocketAddr) -> Self {
        let (identity, disk, close_reason, cut, gate, listed_in) = Default::default();
        Self { serial, peer, identity, disk, close_reason, cut, gate, listed_in }
    }

    /// Its number among this reactor's connections.
    pub fn serial(&self) -> u64 {
        self.serial
    }

    pub fn peer(&self) -> SocketAddr {
        self.peer
    }

    /// `None` until it has logged in.
    pub fn identity(&self) -> Option<&Identity> {
        self.identity.get()
    }

    pub fn set_identity(&self, identity: Identity) -> &Identity {
        self.identity.get_or_init(|| identity)
    }

    /// `None` until it may use a volume.
    pub fn disk(&self) -> Option<&Rc<Disk>> {
        self.disk.get()
    }

    pub fn set_disk(&self, disk: Disk) {
        self.disk.get_or_init(|| Rc::new(disk));
    }

    pub fn gate(&self) -> Rc<WriteGate> {
        self.gate.clone()
    }

    /// Why it has to end, once it has to.
    pub fn close_reason(&self) -> Option<&'static str> {
        self.close_reason.get()
    }

    /// Resolves when it is next [cut](Self::cut).
    pub fn cut_listener(&self) -> Listener {
        self.cut.listen()
    }

    /// Has the connection end. From this moment it submits nothing. The future says when its
    /// RESERVE has been released, which happens even if nobody waits.
    pub fn cut(&self, close_reason: &'static str) -> impl Future<Output = ()> + use<> {
        self.close_reason.update(|earlier| earlier.or(Some(close_reason)));
        self.cut.notify();
        self.remove_path();
        let closed = self.disk.get().map(|disk| disk.close());
        async move {
            if let Some(closed) = closed {
                closed.await;
            }
        }
    }

    pub fn is_live(&self) -> bool {
        self.close_reason.get().is_none()
    }

    /// `None` until it has logged in to a volume.
    pub fn nexus(&self, events: HostEvents) -> Option<Nexus> {
        let Identity { initiator, volume, .. } = self.identity.get()?;
        Some(events.nexus(Protocol::Iscsi, initiator, self.peer, &volume.as_ref()?.name))
    }

    pub fn volume(&self) -> Option<VolumeId> {
        Some(self.identity.get()?.volume.as_ref()?.id)
    }

    /// Lists the session as a path, and waits for the writes that were in flight until then.
    pub async fn add_path(&self, paths: PathsHandle) {
        let Some((volume, identity)) = self.volume().zip(self.identity()) else { return };
        self.listed_in.set(Some(paths));
        self.gate.add_path(paths, volume, identity.initiator.clone()).await;
        poll_fn(|context| self.gate.poll_unfenced(context)).await;
    }

    fn remove_path(&self) {
        let Some((volume, identity)) = self.volume().zip(self.identity()) else { return };
        if let Some(paths) = self.listed_in.take() {
            self.gate.remove_path(paths, volume, identity.initiator.clone());
        }
    }
}
