//! The events that a slow thread has yet to deal with. Adding one never waits for that thread.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use super::event::Event;
use super::history::History;

#[derive(Default)]
pub struct Backlog {
    waiting: Mutex<History>,
    closed_at: OnceLock<Instant>,
    changed: Condvar,
}

impl Backlog {
    pub fn push(&self, event: Arc<Event>) {
        self.lock().push(event);
        self.changed.notify_all();
    }

    /// Says that no more will come.
    pub fn close(&self) {
        let _waiting = self.lock();
        self.closed_at.get_or_init(Instant::now);
        self.changed.notify_all();
    }

    pub fn closed_at(&self) -> Option<Instant> {
        self.closed_at.get().copied()
    }

    /// Waits for the next event. None when it is closed and empty.
    pub fn take_one(&self) -> Option<Arc<Event>> {
        let waiting = self.changed.wait_while(self.lock(), |waiting| self.is_idle(waiting));
        waiting.unwrap_or_else(PoisonError::into_inner).pop()
    }

    /// Waits for events, and gives none if it runs out of patience. None when it is closed and empty.
    pub fn take_all(&self, patience: Duration) -> Option<History> {
        let waited = self.changed.wait_timeout_while(self.lock(), patience, |it| self.is_idle(it));
        let (mut waiting, _) = waited.unwrap_or_else(PoisonError::into_inner);
        (!waiting.is_empty() || self.closed_at().is_none()).then(|| std::mem::take(&mut *waiting))
    }

    fn is_idle(&self, waiting: &History) -> bool {
        waiting.is_empty() && self.closed_at().is_none()
    }

    fn lock(&self) -> MutexGuard<'_, History> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
