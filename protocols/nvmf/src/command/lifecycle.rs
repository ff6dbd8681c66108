//! How far a queue's host has come, and how long it may take.

use std::cell::Cell;
use std::time::Duration;

use remora_target::stall;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum QueueState {
    #[default]
    New,
    Connecting,
    /// Connected, and must authenticate.
    Authenticating,
    Ready,
    /// It may do nothing more, and has gone or will be timed out.
    Refused,
}

#[derive(Default)]
pub(super) struct Lifecycle {
    state: Cell<QueueState>,
    age: Cell<Duration>,
}

impl Lifecycle {
    #[inline]
    pub fn state(&self) -> QueueState {
        self.state.get()
    }

    #[inline]
    pub fn is_ready(&self) -> bool {
        self.state() == QueueState::Ready
    }

    /// Moves on, unless the queue has been refused, which is for good.
    pub fn enter(&self, state: QueueState) {
        if self.state() != QueueState::Refused {
            self.state.set(state);
        }
    }

    /// Lets a second pass. An error is what the host has failed to do.
    pub fn tick(&self) -> Result<(), &'static str> {
        self.age.update(|age| age + stall::TICK);
        let is_late = !self.is_ready() && self.age.get() >= stall::LOGIN_TIME;
        if is_late { Err("connect and authenticate") } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_ready_queue_outlasts_the_login_time_and_a_refusal_is_final() {
        let queue = Lifecycle::default();
        assert!((1..stall::LOGIN_SECONDS).all(|_| queue.tick().is_ok()));
        queue.enter(QueueState::Ready);
        assert!(queue.tick().is_ok());
        queue.enter(QueueState::Refused);
        queue.enter(QueueState::Ready);
        assert!(queue.tick().is_err());
    }
}
