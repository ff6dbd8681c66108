//! What a driver, ours or SPDK's, must do for a controller and its queue pairs.

use std::task::Poll;

use remora_nvme_spec::Status;
use remora_nvme_spec::log::Smart;

use super::request::Request;
use crate::error::Problem;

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
    pub(super) fn is_final(self) -> bool {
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

    /// Asks for the namespace's size in the same way. After an error, gives the last one known.
    fn poll_pages(&mut self) -> Poll<u64>;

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
