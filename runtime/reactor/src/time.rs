//! The reactors' clock, which is virtual in a simulation, and timers on it.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use crate::core;
use crate::instant::Instant;

impl Instant {
    /// The time from this moment to [`now`].
    pub fn elapsed(self) -> Duration {
        now() - self
    }
}

/// When this turn of the reactor began. Reading it costs no system call.
#[inline]
pub fn now() -> Instant {
    core::with(|core| core.now.get())
}

/// Resolves at a deadline. Polling it again from the same task is cheap and allocates nothing.
#[derive(Debug)]
#[must_use = "a sleep does nothing unless it is awaited"]
pub struct Sleep {
    deadline: Instant,
    armed: Option<(u64, Waker)>,
}

/// Waits for `duration`.
pub fn sleep(duration: Duration) -> Sleep {
    sleep_until(now() + duration)
}

/// Waits until `deadline`.
pub fn sleep_until(deadline: Instant) -> Sleep {
    Sleep { deadline, armed: None }
}

/// The output of `future`, or `None` if `limit` passes first.
pub async fn timeout<T>(limit: Duration, future: impl Future<Output = T>) -> Option<T> {
    let expired = async {
        sleep(limit).await;
        None
    };
    futures_lite::future::or(async { Some(future.await) }, expired).await
}

impl Sleep {
    /// When it resolves.
    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    fn disarm(&mut self) {
        if let Some((serial, _)) = self.armed.take() {
            core::try_with(|core| core.timers.borrow_mut().remove(self.deadline, serial));
        }
    }
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        if now() >= self.deadline {
            return Poll::Ready(());
        }
        if !self.armed.as_ref().is_some_and(|(_, waker)| waker.will_wake(context.waker())) {
            self.disarm();
            let waker = context.waker().clone();
            let serial = core::with(|core| core.timers.borrow_mut().insert(self.deadline, waker));
            self.armed = Some((serial, context.waker().clone()));
        }
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        self.disarm();
    }
}
