//! NVMe drives that the reactors poll themselves, whichever driver reaches them.
//!
//! Each reactor has a [`lane`] with a queue pair of its own. Whatever may block, from making a pair to
//! resetting the controller, is left to the drive's [`supervisor`] thread.

mod controller;
mod growth;
mod identity;
mod lane;
pub(crate) mod limits;
mod request;
mod running;
mod shared;
mod smart;
mod supervisor;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub(crate) use controller::{Controller, Lost, PAIR_DEPTH, Pair, Trouble};
use growth::SizeReader;
pub(crate) use identity::{Identity, first_namespace, max_deallocate_blocks};
use lane::{Channels, NvmeChannel};
use remora_loop::LocalFuture;
use remora_nvme_spec::log::Smart;
#[cfg(feature = "spdk")]
pub(crate) use request::Part;
pub(crate) use request::Request;
use running::Running;
pub(crate) use running::wait_for_release;
pub use running::wait_until_closed;
use shared::Shared;
use smart::SmartReader;
use supervisor::Supervisor;

use crate::access::Access;
use crate::capacity::Capacity;
use crate::claim::Claim;
use crate::drive::{Drive, DriveInfo};
use crate::error::{OpenError, Problem};
use crate::health::{self, Health, LatestHealth};
use crate::queue::Queue;

/// Makes a drive of an enabled controller.
pub(crate) fn start<C: Controller>(
    name: &str,
    driver: &str,
    mut controller: C,
    identity: Identity,
    access: Access,
    claim: Arc<Claim>,
) -> Result<Arc<dyn Drive>, Problem> {
    let (smart, first_log) = SmartReader::start(&mut controller);
    if access == Access::ReadWrite
        && let Err(problem) = check_writable(&identity, first_log.as_ref())
    {
        controller.close(Vec::new());
        return Err(problem);
    }
    let info = DriveInfo {
        name: name.to_owned(),
        pages: identity.pages(),
        sector_size: 1 << identity.block_shift,
        access: driver.to_owned(),
        model: Some(identity.model.clone()),
        serial: Some(identity.serial.clone()),
    };
    let (max_queues, health) = (controller.max_pairs(), smart.latest());
    let running = Running::new(name, identity.shutdown_timeout);
    let capacity = Capacity::new(info.pages);
    let size = SizeReader::new(capacity.clone());
    let shared = Arc::new(Supervisor::start(name, controller, smart, size, running)?);
    let channels = Channels::default();
    Ok(Arc::new(NvmeDrive {
        info,
        identity,
        capacity,
        max_queues,
        shared,
        channels,
        health,
        claim,
    }))
}

fn check_writable(identity: &Identity, log: Option<&Smart>) -> Result<(), Problem> {
    let reason = if identity.is_write_protected {
        "its namespace is write-protected"
    } else if log.is_some_and(health::is_read_only) {
        "its SMART log says that the medium takes no more writes"
    } else {
        return Ok(());
    };
    Err(Problem::Broken(format!("it is read-only: {reason}")))
}

struct NvmeDrive<P: 'static> {
    info: DriveInfo,
    identity: Identity,
    capacity: Capacity,
    max_queues: usize,
    shared: Arc<Shared<P>>,
    channels: Channels<P>,
    health: Arc<LatestHealth>,
    claim: Arc<Claim>,
}

impl<P: Pair> Drive for NvmeDrive<P> {
    fn info(&self) -> &DriveInfo {
        &self.info
    }

    fn open_queue(&self) -> Result<Queue, OpenError> {
        if remora_loop::count() > self.max_queues {
            let reason = format!("it has {} I/O queues; use no more reactors", self.max_queues);
            return Err(Problem::Unusable(reason).of(&self.info.name));
        }
        let channel =
            NvmeChannel::of_this_reactor(self.channels, &self.shared, self.identity.format());
        Ok(Queue::new(channel, self.capacity.clone(), self.claim.clone()))
    }

    fn health(&self) -> Option<Health> {
        self.health.get()
    }

    fn refresh_pages(&self) -> LocalFuture<u64> {
        self.capacity.refresh(|inquiry| self.shared.ask_size(inquiry))
    }
}
