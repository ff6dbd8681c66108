//! NVMe drives that the reactors poll themselves, whichever driver reaches them.
//!
//! Each reactor has a [`lane`] with a queue pair of its own. Whatever may block, from making a pair to
//! resetting the controller, is left to the drive's [`supervisor`] thread.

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

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Poll;

pub(crate) use identity::{Identity, first_namespace};
use lane::NvmeChannel;
use remora_nvme_spec::Status;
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
use crate::claim::Claim;
use crate::error::Problem;
use crate::health::{self, LatestHealth};
use crate::{Drive, DriveInfo, Health, OpenError, Queue};

/// The most commands that a pair is asked to hold. More wait in the lane.
pub(crate) const PAIR_DEPTH: u16 = 255;

/// A pair can no longer be trusted to end its commands.
#[derive(Debug)]
pub(crate) struct Lost;

/// A submission and a completion queue. Nothing here blocks or makes the device wait.
pub(crate) trait Pair: Send + 'static {
    fn has_room(&self) -> bool;

    fn is_idle(&self) -> bool;

    /// Queues a request. The device hears of it in the next poll.
    fn submit(&mut self, request: Request);

    /// Hands back the requests that the device is done with.
    fn poll(&mut self, on_end: impl FnMut(Request, Status)) -> Result<(), Lost>;
}

/// What is wrong with a controller, from mild to final.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub(crate) enum Trouble {
    #[error("a command stalled")]
    Stalled,
    #[error("the controller failed or the connection was lost")]
    Broken,
    #[error("its controller took longer to be ready than hosts can wait")]
    Late,
    #[error("a command was caught in a second reset")]
    Relapsed,
    #[error("a command timed out")]
    TimedOut,
    #[error("it was removed")]
    Removed,
    #[error("another node has taken it over")]
    Fenced,
}

impl Trouble {
    /// Whether no reset can help.
    fn is_final(self) -> bool {
        self > Self::Broken
    }
}

/// A driver's hold on one enabled controller. Its calls may block, within the controller's limits.
pub(crate) trait Controller: Send + 'static {
    type Pair: Pair;

    fn max_pairs(&self) -> usize;

    fn create_pair(&mut self) -> Result<Self::Pair, Problem>;

    /// Lets the device reach every page that the arena has now. Returns the address of their end.
    fn map_pages(&mut self) -> Result<usize, Problem>;

    /// Asks for the SMART log, unless a request is outstanding, and never waits for the answer.
    fn poll_smart_log(&mut self) -> Poll<Option<Smart>>;

    /// Called several times a second.
    fn tend(&mut self) -> Result<(), Trouble>;

    /// Makes sure that the device touches no more memory, and returns what each pair left
    /// unfinished. It is given all the pairs that were created.
    fn halt(&mut self, pairs: Vec<Self::Pair>) -> Vec<Vec<Request>>;

    /// Enables the controller after a halt. It fails if completed writes may have been lost.
    fn restart(&mut self) -> Result<(), Problem>;

    /// Lets go in good order. It is given all the pairs, and they are idle.
    fn close(self, pairs: Vec<Self::Pair>);
}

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
        pages: identity.size_bytes() / remora_pages::PAGE_BYTES,
        sector_size: 1 << identity.block_shift,
        access: driver.to_owned(),
        model: Some(identity.model.clone()),
        serial: Some(identity.serial.clone()),
    };
    let (max_queues, health) = (controller.max_pairs(), smart.latest());
    let running = Running::new(name, identity.shutdown_timeout);
    let shared = Arc::new(Supervisor::start(name, controller, smart, running)?);
    Ok(Arc::new(NvmeDrive { info, identity, max_queues, shared, health, claim }))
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

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

struct NvmeDrive<P> {
    info: DriveInfo,
    identity: Identity,
    max_queues: usize,
    shared: Arc<Shared<P>>,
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
        let channel = NvmeChannel::of_this_reactor(&self.shared, self.identity.format());
        Ok(Queue::new(channel, self.info.pages, self.claim.clone()))
    }

    fn health(&self) -> Option<Health> {
        self.health.get()
    }
}
