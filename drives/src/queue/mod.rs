//! One reactor's way to one drive: futures, counters and time-outs over any back end.

mod command;
mod counters;
mod dispatcher;
mod table;
mod watchdog;
mod window;

use std::cell::Cell;
use std::marker::PhantomData;
use std::ops::Range;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

pub use command::Durability;
pub(crate) use command::{Command, Depth, Outcome};
pub use counters::{LATENCY_BOUNDS, QueueCounters};
use dispatcher::Dispatcher;
pub(crate) use dispatcher::{Channel, Ticket};
use remora_loop::LocalFuture;
use remora_pages::{Page, Pages};

use crate::capacity::Capacity;
use crate::claim::Claim;
use crate::error::DriveError;

/// Does I/O on one drive from one reactor. Clones are the same queue.
///
/// Commands run in any order. One that reaches past the drive's end fails with
/// [`DriveError::Medium`]. The drive gets only so many at once, and the others wait here for as
/// long as it keeps answering. Once it has answered nothing for ten seconds, the commands of all
/// its queues fail with [`DriveError::TimedOut`].
#[derive(Clone)]
pub struct Queue(Rc<Handle>);

struct Handle {
    dispatcher: Rc<Dispatcher>,
    channel: Rc<dyn Channel>,
    capacity: Capacity,
    is_read_only: Cell<bool>,
    _claim: Arc<Claim>,
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.dispatcher.table.close();
    }
}

/// Also keeps the channel alive for commands that outlast their queue.
async fn tend(dispatcher: Rc<Dispatcher>, channel: Rc<dyn Channel>) {
    let sending = dispatcher.send_waiting_for_ever(&*channel);
    futures_lite::future::or(watchdog::run(&dispatcher, &*channel), sending).await;
}

impl Queue {
    pub(crate) fn new(channel: Rc<dyn Channel>, capacity: Capacity, claim: Arc<Claim>) -> Self {
        let dispatcher = Rc::new(Dispatcher::new(channel.depth(), claim.vitals.clone()));
        remora_loop::spawn(tend(dispatcher.clone(), channel.clone())).detach();
        Self(Rc::new(Handle {
            dispatcher,
            channel,
            capacity,
            is_read_only: false.into(),
            _claim: claim,
        }))
    }

    /// From now on only reads reach the drive.
    pub(crate) fn forbid_writes(&self) {
        self.0.is_read_only.set(true);
    }

    /// A drive that keeps taking seconds over its errors gives [`DriveError::TimedOut`] in place of
    /// [`DriveError::Medium`]. Tolerate them where a slow drive is better than none.
    pub fn tolerate_slow_errors(&self, tolerates: bool) {
        self.0.dispatcher.tolerates_slow_errors.set(tolerates);
    }

    /// Reads `count` pages.
    pub fn read(&self, first_page: u64, count: usize) -> Io<Pages> {
        self.start(first_page, count as u64, Command::Read { first_page, count })
    }

    /// Writes `pages`. A failure or a power cut may leave any of their sectors written.
    pub fn write(&self, first_page: u64, pages: &[Page], durability: Durability) -> Io<()> {
        self.start(first_page, pages.len() as u64, Command::Write { first_page, pages, durability })
    }

    /// Makes durable every write that has completed, on any queue of the drive.
    pub fn flush(&self) -> Io<()> {
        self.start(0, 0, Command::Flush)
    }

    /// Says that these pages are of no more use. Until rewritten, they may read as anything,
    /// and differently each time. Wait for it before writing there, or it may undo the write.
    ///
    /// It is only advice, so it succeeds on a drive that ignores or refuses it. It has no more time
    /// than other commands: give a huge range in pieces.
    pub fn discard(&self, pages: Range<u64>) -> Io<()> {
        self.start(pages.start, pages.end.saturating_sub(pages.start), Command::Discard(pages))
    }

    /// Resolves when no command is outstanding, other than those that have timed out.
    pub fn idle(&self) -> LocalFuture<()> {
        let dispatcher = self.0.dispatcher.clone();
        Box::pin(async move { dispatcher.table.until_idle().await })
    }

    /// What this queue has done.
    pub fn counters(&self) -> QueueCounters {
        self.0.dispatcher.table.counters()
    }

    fn start<T>(&self, first_page: u64, count: u64, command: Command<'_>) -> Io<T> {
        let Handle { dispatcher, channel, capacity, is_read_only, .. } = &*self.0;
        let (table, now) = (&dispatcher.table, remora_loop::now());
        let id = table.begin(&command, now);
        if first_page.checked_add(count).is_none_or(|end| end > capacity.pages()) {
            table.end(id, Err(DriveError::Medium), now);
        } else if is_read_only.get() && !matches!(command, Command::Read { .. }) {
            let is_flush = matches!(command, Command::Flush);
            table.end(id, if is_flush { Ok(Pages::new()) } else { Err(DriveError::Medium) }, now);
        } else if count == 0 && !matches!(command, Command::Flush) {
            table.end(id, Ok(Pages::new()), now);
        } else {
            dispatcher.submit(&**channel, id, command, now);
        }
        Io { dispatcher: dispatcher.clone(), key: Some(id.key), output: PhantomData }
    }
}

/// A command that has started. Dropping this does not stop it, and is safe at any time.
#[must_use = "the command runs anyway, but its error would go unseen"]
pub struct Io<T> {
    dispatcher: Rc<Dispatcher>,
    /// Until the outcome is taken.
    key: Option<usize>,
    output: PhantomData<fn() -> T>,
}

impl<T> Io<T> {
    fn poll_outcome(&mut self, context: &mut Context<'_>) -> Poll<Outcome> {
        let key = self.key.expect("a finished command is not polled");
        let outcome = std::task::ready!(self.dispatcher.table.poll(key, context));
        self.key = None;
        Poll::Ready(outcome)
    }
}

impl Future for Io<Pages> {
    type Output = Result<Pages, DriveError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.poll_outcome(context)
    }
}

impl Future for Io<()> {
    type Output = Result<(), DriveError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.poll_outcome(context).map_ok(drop)
    }
}

impl<T> Drop for Io<T> {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            self.dispatcher.table.abandon(key);
        }
    }
}
