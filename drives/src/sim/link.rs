//! The way from a reactor to a simulated drive.

use std::future::poll_fn;
use std::rc::Rc;

use remora_loop::sync::Semaphore;
use remora_loop::{self as reactor, sleep, sleep_until};

use super::SimDrive;
use crate::DriveError;
use crate::queue::{Channel, Command, Depth, Ticket};

/// See [`SimDrives::share_workers`](super::SimDrives::share_workers).
#[derive(Clone, Copy)]
pub(super) struct Sharing {
    pub workers: usize,
    pub queue_depth: usize,
}

/// One reactor's workers.
struct Workers(Semaphore);

impl Workers {
    fn here(count: usize) -> Rc<Self> {
        reactor::try_local().unwrap_or_else(|| {
            let workers = Rc::new(Self(Semaphore::new(count)));
            reactor::set_local(workers.clone());
            workers
        })
    }
}

/// A connection to a drive, which is void once the drive has begun another session.
#[derive(Clone)]
pub(super) struct Link {
    pub drive: SimDrive,
    pub session: u64,
    pub sharing: Option<Sharing>,
}

impl Channel for Link {
    fn depth(&self) -> Depth {
        Depth::of(self.sharing.map_or(128, |sharing| sharing.queue_depth))
    }

    fn is_recovering(&self) -> bool {
        self.drive.device().is_recovering
    }

    fn submit(&self, command: Command<'_>, ticket: Ticket) {
        let Some(serial) = self.drive.device().accept(self.session, command) else {
            return ticket.finish(Err(DriveError::Gone));
        };
        let drive = self.drive.clone();
        let workers = self.sharing.map(|sharing| Workers::here(sharing.workers));
        let due = workers.is_none().then(|| drive.device().schedule(serial));
        let run = async move {
            let _worker = match workers {
                Some(workers) => Some(workers.0.acquire(1).await),
                None => None,
            };
            let due = due.unwrap_or_else(|| drive.device().schedule(serial));
            sleep_until(due).await;
            let outcome = poll_fn(|context| drive.device().complete(serial, context)).await;
            if matches!(outcome, Err(DriveError::Medium)) {
                let delay = drive.device().timing.error_delay;
                sleep(delay).await;
            }
            ticket.finish(outcome);
        };
        reactor::spawn(run).detach();
    }
}
