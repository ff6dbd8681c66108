//! Riding out an array's halt.
//!
//! An error would not do, however retryable: Linux spends its five retries within milliseconds.
//! So a command that meets [`BlockError::Unavailable`] is held until its volume is back.
//! If that takes too long, the hold *ends*: the protocol answers what is
//! held with a retryable status, and closes the connection. Hosts wait minutes for a new one.
//!
//! A held command is not in the block layer. No barrier waits for it and an abort can simply drop
//! it, and so its protocol must check its rights and fences again before each retry.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_lite::future::or;
use remora_block::{BlockError, Blocks, Completion, Outcome, Request, VolumeId};
use remora_loop::sync::{Event, Permit, Semaphore};
use remora_loop::{self as reactor, Instant, LocalFuture};

/// For how long a command is held. Linux gives a command 30 s over both protocols.
pub const HOLD_TIME: Duration = Duration::from_secs(20);

/// A request can fail before its volume is known to be down, and must not spin meanwhile.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// When one command has been held for long enough. It is set the first time, and kept over retries.
#[derive(Clone, Copy, Debug, Default)]
pub struct Deadline(Option<Instant>);

impl Deadline {
    fn start(&mut self) -> Instant {
        *self.0.get_or_insert_with(|| reactor::now() + HOLD_TIME)
    }
}

/// One connection's patience with its volume. Clones are the same hold.
#[derive(Clone)]
pub struct Hold(Rc<State>);

struct State {
    blocks: Rc<dyn Blocks>,
    allowance: Semaphore,
    charged: RefCell<Option<Permit>>,
    waiters: Cell<usize>,
    has_ended: Cell<bool>,
    ended: Event,
}

impl Hold {
    /// `allowance` is the pages that all of a reactor's holding connections may keep from the others.
    pub fn new(blocks: Rc<dyn Blocks>, allowance: Semaphore) -> Self {
        let (charged, waiters, has_ended, ended) = Default::default();
        Self(Rc::new(State { blocks, allowance, charged, waiters, has_ended, ended }))
    }

    /// The volumes that it runs requests on.
    pub fn blocks(&self) -> &dyn Blocks {
        &*self.0.blocks
    }

    /// Runs one request of a command, again and again while its array is down. The completion says
    /// `Unavailable` only if the hold has ended.
    ///
    /// Each try waits for `unfenced`, and is submitted in the same poll in which `check` allows it.
    pub async fn request<E>(
        &self,
        Request { tag, volume, range, operation, pages }: Request,
        unfenced: impl AsyncFn(),
        check: impl Fn() -> Result<(), E>,
    ) -> Result<Completion, E> {
        let (mut queue, mut deadline) = (self.0.blocks.open_queue(), Deadline::default());
        let mut may_have_landed = false;
        loop {
            unfenced().await;
            check()?;
            let was_available = self.0.blocks.is_available(volume);
            queue.submit(Request { tag, volume, range, operation, pages: pages.clone() });
            let completion = poll_fn(|context| queue.poll_completion(context)).await;
            match completion.result {
                Err(BlockError::Unavailable)
                    if self.wait(volume, &mut deadline, &check).await? =>
                {
                    may_have_landed |= was_available;
                }
                // It may have met its own data, and a miscompare would say that it wrote nothing.
                Ok(Outcome::Miscompare { .. }) if may_have_landed => {
                    self.end();
                    return Ok(Completion { result: Err(BlockError::Unavailable), ..completion });
                }
                _ => return Ok(completion),
            }
        }
    }

    /// Holds a command. True once it is worth another try, and false once the hold has ended.
    /// An error of `check`, which is asked at every poll, drops the command at once.
    pub async fn wait<E>(
        &self,
        volume: VolumeId,
        deadline: &mut Deadline,
        check: impl Fn() -> Result<(), E>,
    ) -> Result<bool, E> {
        let dropped =
            poll_fn(|_| check().map_or_else(|it| Poll::Ready(Err(it)), |()| Poll::Pending));
        let released = async {
            self.until_released(volume, deadline.start()).await;
            Ok(!self.has_ended())
        };
        or(dropped, released).await
    }

    fn until_released(
        &self,
        volume: VolumeId,
        deadline: Instant,
    ) -> impl Future<Output = ()> + use<> {
        let waiter = Waiter::new(self);
        async move {
            let Waiter(hold) = &waiter;
            let State { blocks, ended, .. } = &*hold.0;
            let expired = async {
                reactor::sleep_until(deadline).await;
                hold.end();
            };
            let returned = async {
                reactor::sleep(RETRY_PAUSE).await;
                while !blocks.is_available(volume) {
                    blocks.changed().await;
                }
            };
            or(ended.until(|| hold.has_ended()), or(expired, returned)).await;
        }
    }

    /// Whether any command is held.
    #[inline]
    pub fn is_holding(&self) -> bool {
        self.0.waiters.get() > 0
    }

    /// Says how many pages of buffers a holding connection has in all. If the allowance does not
    /// cover them the hold ends, since other volumes' hosts need them.
    pub fn charge(&self, pages: usize) {
        debug_assert!(self.is_holding(), "only the last waiter gives a charge back");
        self.0.charged.take();
        match self.0.allowance.try_acquire(pages) {
            Some(permit) => *self.0.charged.borrow_mut() = Some(permit),
            None => self.end(),
        }
    }

    /// Gives up on every held command, and on any that would be held later.
    pub fn end(&self) {
        self.0.has_ended.set(true);
        self.0.ended.notify();
    }

    /// Whether the connection is to answer its held commands and close.
    #[inline]
    pub fn has_ended(&self) -> bool {
        self.0.has_ended.get()
    }
}

/// Counts as a held command for as long as it lives.
struct Waiter(Hold);

impl Waiter {
    fn new(hold: &Hold) -> Self {
        hold.0.waiters.update(|waiters| waiters + 1);
        Self(hold.clone())
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let Self(Hold(state)) = self;
        state.waiters.update(|waiters| waiters - 1);
        if state.waiters.get() == 0 {
            state.charged.take();
        }
    }
}

/// The held commands that are not futures of their own, by their keys. They share one wait.
#[derive(Default)]
pub struct HeldCommands {
    keys: Vec<usize>,
    /// The wait of the command with the earliest deadline.
    wait: Option<(Instant, LocalFuture<()>)>,
}

impl HeldCommands {
    /// Holds the command with this `key`. Call [`poll`](Self::poll) afterwards.
    pub fn push(&mut self, key: usize, hold: &Hold, volume: VolumeId, deadline: &mut Deadline) {
        self.keys.push(key);
        let due = deadline.start();
        if self.wait.as_ref().is_none_or(|(earliest, _)| due < *earliest) {
            self.wait = Some((due, Box::pin(hold.until_released(volume, due))));
        }
    }

    /// Forgets a command that was aborted.
    pub fn remove(&mut self, key: usize) {
        self.keys.retain(|&held| held != key);
        if self.keys.is_empty() {
            self.wait = None;
        }
    }

    /// Gives up all the commands, oldest first, once they may be retried or the hold has ended.
    #[inline]
    pub fn poll(&mut self, context: &mut Context<'_>) -> Poll<Vec<usize>> {
        let Some((_, wait)) = &mut self.wait else { return Poll::Pending };
        ready!(wait.as_mut().poll(context));
        Poll::Ready(std::mem::take(self).keys)
    }
}
