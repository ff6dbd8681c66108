//! A job: any command but READ and WRITE. It runs as a future, and may take several block requests.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use remora_block::{ByteRange, Operation, Outcome, Request};
use remora_loop as reactor;
use remora_pages::Page;
use remora_target::fence;

use super::command::Command;
use super::disk::Disk;
use super::sense::Failure;

/// The data that a successful command sends the host.
pub(crate) type Reply = Vec<u8>;

/// How many requests a job makes before it lets the reactor do something else.
const REQUESTS_PER_TURN: u64 = 8;

pub(crate) struct Job {
    pub is_aborted: Rc<Cell<bool>>,
    pub(super) disk: Rc<Disk>,
    pub(super) command: Command,
    /// The host's data, laid out as [`Command::data_out`] says.
    pub(super) data: Vec<Page>,
    requests: u64,
}

impl Job {
    pub fn new(disk: Rc<Disk>, command: Command, data: Vec<Page>) -> Self {
        Self { is_aborted: Rc::default(), disk, command, data, requests: 0 }
    }

    /// The host's data in one piece.
    pub(super) fn bytes(&self) -> Vec<u8> {
        let pieces = self.data.iter().zip(self.command.data_out().spans());
        pieces.flat_map(|(page, span)| &page[span]).copied().collect()
    }

    /// Makes one request of the block layer, unless the command may no longer go on.
    pub(super) async fn request(
        &mut self,
        operation: Operation,
        range: ByteRange,
        pages: Vec<Page>,
    ) -> Result<(Outcome, Vec<Page>), Failure> {
        if range.length == 0 {
            return Ok((Outcome::Done, Vec::new()));
        }
        self.requests += 1;
        if self.requests.is_multiple_of(REQUESTS_PER_TURN) {
            reactor::yield_now().await;
        }
        let request = Request { tag: 0, volume: self.disk.volume().id, range, operation, pages };
        let unfenced = async || {
            let must_wait = || fence::changes(operation) && self.check().is_ok();
            poll_fn(|context| {
                if must_wait() { self.disk.gate().poll_open(context) } else { Poll::Ready(()) }
            })
            .await;
        };
        let completion = self.disk.hold().request(request, unfenced, || self.check()).await?;
        Ok((completion.result?, completion.pages))
    }

    /// Whether the command may go on. The session polls all its jobs after it has aborted any, so
    /// one that is held learns of that at once.
    pub(super) fn check(&self) -> Result<(), Failure> {
        if self.is_aborted.get() {
            Err(Failure::TaskAborted)
        } else {
            self.disk.permit(&self.command)
        }
    }
}
