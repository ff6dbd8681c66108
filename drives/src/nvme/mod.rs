//! NVMe drives that the reactors poll themselves, whichever driver reaches them.
//!
//! Each reactor has a [`lane`] with a queue pair of its own. Whatever may block, from making a pair to
//! resetting the controller, is left to the drive's [`supervisor`] thread.

mod identity;
mod lane;
mod request;
mod supervisor;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub(crate) use identity::{Identity, first_namespace};
use lane::NvmeChannel;
use remora_nvme_spec::Status;
use remora_nvme_spec::log::Smart;
#[cfg(feature = "spdk")]
pub(crate) use request::Part;
pub(crate) use request::Request;
pub use supervisor::wait_until_closed;
use supervisor::{Shared, Supervisor};

use crate::claim::Claim;
use crate::error::Problem;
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
    #[error("a command timed out")]
    TimedOut,
    #[error("it was removed")]
    Removed,
    #[error("another node has taken it over")]
    Fenced,
}

/// A driver's hold on one enabled controller. Anything here may block.
pub(crate) trait Controller: Send + 'static {
    type Pair: Pair;

    fn max_pairs(&self) -> usize;

    fn create_pair(&mut self) -> Result<Self::Pair, Problem>;

    /// Lets the device reach every page that the arena has now. Returns the address of their end.
    fn map_pages(&mut self) -> Result<usize, Problem>;

    fn smart_log(&mut self) -> Option<Smart>;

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
    access: &str,
    controller: C,
    identity: Identity,
    claim: Arc<Claim>,
) -> Result<Arc<dyn Drive>, Problem> {
    let info = DriveInfo {
        name: name.to_owned(),
        pages: identity.size_bytes() / remora_reactor::PAGE_BYTES,
        sector_size: 1 << identity.block_shift,
        access: access.to_owned(),
        model: Some(identity.model.clone()),
        serial: Some(identity.serial.clone()),
    };
    let max_queues = controller.max_pairs();
    let shared = Supervisor::start(name, controller)?;
    Ok(Arc::new(NvmeDrive { info, identity, max_queues, shared, claim }))
}

struct NvmeDrive<P> {
    info: DriveInfo,
    identity: Identity,
    max_queues: usize,
    shared: Arc<Shared<P>>,
    claim: Arc<Claim>,
}

impl<P: Pair> Drive for NvmeDrive<P> {
    fn info(&self) -> &DriveInfo {
        &self.info
    }

    fn open_queue(&self) -> Result<Queue, OpenError> {
        if remora_reactor::count() > self.max_queues {
            let reason = format!("it has {} I/O queues; use no more reactors", self.max_queues);
            return Err(Problem::Unusable(reason).of(&self.info.name));
        }
        let channel = NvmeChannel::of_this_reactor(&self.shared, self.identity.format());
        Ok(Queue::new(channel, self.info.pages, self.claim.clone()))
    }

    fn health(&self) -> Option<Health> {
        self.shared.health()
    }
}
