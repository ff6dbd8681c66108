//! What the registry keeps of one controller.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;

use remora_block::VolumeId;
use remora_loop::sync::{Event, Listener};
use remora_target::fence::{Fences, HostPath};
use remora_target::{HostEvents, Nexus, Protocol};
use uuid::Uuid;

use super::controller::Controller;
use super::handle::{QueueHandle, Signal};

/// A new controller does not wait for one with a longer keep-alive time-out than this, since its
/// own commands would time out. TCP's time-out ends those instead.
const LONGEST_AWAITED_KEEP_ALIVE_SECONDS: u32 = 10;

pub(super) struct ControllerEntry {
    pub controller: Arc<Controller>,
    pub admin: Arc<QueueHandle>,
    pub io_queues: RefCell<BTreeMap<u16, Arc<QueueHandle>>>,
    pub known_size: Cell<u64>,
    pub keep_alive_seconds: Cell<u32>,
    pub heard_or_ended: Event,
}

impl ControllerEntry {
    pub fn enabled_key(&self) -> Option<(VolumeId, Uuid, u16)> {
        let Controller { id, host, volume, .. } = &*self.controller;
        Some((volume.as_ref()?.id, host.id, *id))
    }

    pub fn nexus(&self, events: HostEvents) -> Nexus {
        let Controller { host, peer, subsystem_nqn, volume, .. } = &*self.controller;
        let name = volume.as_ref().map_or(subsystem_nqn, |volume| &volume.name);
        events.nexus(Protocol::Nvme, &host.nqn, *peer, name)
    }

    fn signal_io_queues(&self, signal: Signal) {
        self.io_queues.borrow().values().for_each(|handle| handle.signal(signal));
    }

    /// Says whether there were any.
    pub fn close_io_queues(&self) -> bool {
        let handles = self.io_queues.take();
        handles.values().for_each(|handle| handle.close());
        !handles.is_empty()
    }

    pub fn close(&self) {
        self.close_io_queues();
        self.admin.close();
        self.heard_or_ended.notify();
    }
}

impl HostPath for ControllerEntry {
    fn fences(&self) -> &Fences {
        &self.controller.fences
    }

    fn resume(&self) {
        self.signal_io_queues(Signal::Unfenced);
    }

    /// NVMe cannot ping a host. So the queues fail the writes whose data is still to come, and the
    /// new controller waits until this one has sent a Keep Alive or has ended.
    fn suspect(&self) -> Option<Listener> {
        self.signal_io_queues(Signal::Suspect);
        let awaited = 1..=LONGEST_AWAITED_KEEP_ALIVE_SECONDS;
        awaited.contains(&self.keep_alive_seconds.get()).then(|| self.heard_or_ended.listen())
    }
}
