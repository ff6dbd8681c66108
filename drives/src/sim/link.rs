//! The way from a reactor to a simulated drive.

use std::future::poll_fn;
use std::rc::Rc;
use std::sync::{Arc, Mutex};

use remora_loop::sync::Semaphore;
use remora_loop::{self as reactor, PerReactor, sleep, sleep_until};

use super::device::Device;
use crate::error::DriveError;
use crate::lock::lock;
use crate::queue::{Channel, Command, Depth, Ticket};

/// See [`SimDrives::share_workers`](super::SimDrives::share_workers).
#[derive(Clone, Copy)]
pub(super) struct Sharing {
    workers_per_reactor: usize,
    queue_depth: usize,
    idle_workers: PerReactor<Semaphore>,
}

impl Sharing {
    pub fn new(workers_per_reactor: usize, queue_depth: usize) -> Self {
        Self { workers_per_reactor, queue_depth, idle_workers: PerReactor::default() }
    }

    /// This reactor's workers.
    fn workers(self) -> Rc<Semaphore> {
        self.idle_workers.get().unwrap_or_else(|| {
            let workers = Rc::new(Semaphore::new(self.workers_per_reactor));
            self.idle_workers.set(workers.clone());
            workers
        })
    }
}

/// A connection to a drive, which is void once the drive has begun another session.
#[derive(Clone)]
pub(super) struct Link {
    pub device: Arc<Mutex<Device>>,
    pub session: u64,
    pub sharing: Option<Sharing>,
}

impl Link {
    /// The drive's size now, unless this connection is void.
    pub fn device_pages(&self) -> Option<u64> {
        let device = lock(&self.device);
        (device.session == self.session).then_some(device.pages)
    }
}

impl Channel for Link {
    fn depth(&self) -> Depth {
        Depth::of(self.sharing.map_or(128, |sharing| sharing.queue_depth))
    }

    fn is_recovering(&self) -> bool {
        lock(&self.device).is_recovering
    }

    fn submit(&self, command: Command<'_>, ticket: Ticket) {
        let Some(serial) = lock(&self.device).accept(self.session, command) else {
            return ticket.finish(Err(DriveError::Gone));
        };
        let device = self.device.clone();
        let workers = self.sharing.map(Sharing::workers);
        let due = workers.is_none().then(|| lock(&device).schedule(serial));
        let run = async move {
            let _worker = match workers {
                Some(workers) => Some(workers.acquire(1).await),
                None => None,
            };
            let due = due.unwrap_or_else(|| lock(&device).schedule(serial));
            sleep_until(due).await;
            let outcome = poll_fn(|context| lock(&device).complete(serial, context)).await;
            if matches!(outcome, Err(DriveError::Medium)) {
                let delay = lock(&device).timing.error_delay;
                sleep(delay).await;
            }
            ticket.finish(outcome);
        };
        reactor::spawn(run).detach();
    }
}
