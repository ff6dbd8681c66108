//! One reactor's sleeping tasks, in the order of their deadlines.

use std::collections::BTreeMap;
use std::task::Waker;

use crate::instant::Instant;

/// A deadline, and a serial number that tells equal ones apart.
type TimerKey = (Instant, u64);

#[derive(Default)]
pub(crate) struct Timers {
    waiting: BTreeMap<TimerKey, Waker>,
    serial: u64,
}

impl Timers {
    /// Returns the serial number that [`Timers::remove`] takes.
    pub(crate) fn insert(&mut self, deadline: Instant, waker: Waker) -> u64 {
        self.serial += 1;
        self.waiting.insert((deadline, self.serial), waker);
        self.serial
    }

    pub(crate) fn remove(&mut self, deadline: Instant, serial: u64) -> Option<Waker> {
        self.waiting.remove(&(deadline, serial))
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.waiting.first_key_value().map(|((deadline, _), _)| *deadline)
    }

    pub(crate) fn pop_due(&mut self, now: Instant) -> Option<Waker> {
        self.waiting.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }
}
