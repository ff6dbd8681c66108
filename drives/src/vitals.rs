//! What all the queues of one drive know of it.
//!
//! A command of one reactor may wait inside the drive behind those of another, so no queue can
//! judge a drive alone. While commands are quick, each queue writes here once in a tick at most.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use remora_loop::Instant;

/// How often a queue that has commands looks at their progress.
pub(crate) const TICK: Duration = Duration::from_millis(250);

/// A success that takes this long shows a loaded drive, whose errors wait their turn too.
const SLOW_SUCCESS: Duration = Duration::from_millis(500);
const SLOW_ERROR: Duration = Duration::from_secs(1);
/// How long a drive may spend over slow errors in a short time.
const ERROR_ALLOWANCE: Duration = Duration::from_secs(10);
/// Each second of that is forgotten after this many.
const ERROR_MEMORY: u32 = 60;

#[derive(Debug, Default)]
pub(crate) struct Vitals {
    answers: AtomicU64,
    time_outs: AtomicU64,
    drains: AtomicUsize,
    last_slow_success: SharedInstant,
    last_slow_error: SharedInstant,
    errors_forgotten_at: SharedInstant,
}

/// Two counts, which mean something only by changing.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub answers: u64,
    pub time_outs: u64,
}

/// While one exists, no queue gives the drive a new command.
pub(crate) struct Drain(Arc<Vitals>);

impl Drop for Drain {
    fn drop(&mut self) {
        self.0.drains.fetch_sub(1, Relaxed);
    }
}

impl Vitals {
    pub(crate) fn read(&self) -> Reading {
        Reading { answers: self.answers.load(Relaxed), time_outs: self.time_outs.load(Relaxed) }
    }

    pub(crate) fn note_answers(&self) {
        self.answers.fetch_add(1, Relaxed);
    }

    pub(crate) fn note_time_out(&self) {
        self.time_outs.fetch_add(1, Relaxed);
    }

    pub(crate) fn drain(self: &Arc<Self>) -> Drain {
        self.drains.fetch_add(1, Relaxed);
        Drain(self.clone())
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.drains.load(Relaxed) > 0
    }

    pub(crate) fn note_success(&self, sent: Instant, now: Instant) {
        if now >= sent + SLOW_SUCCESS {
            self.last_slow_success.set(now);
        }
    }

    /// Charges the drive for an error that came after `latency`. True if it has spent too much.
    ///
    /// Queues that race here may lose a charge, which only puts the verdict off.
    pub(crate) fn charge_error(&self, latency: Duration, now: Instant) -> bool {
        let spent = latency.min(now - self.last_slow_success.get());
        if spent < SLOW_ERROR {
            return false;
        }
        // Errors that overlap pay for their time once.
        let charge = spent.min(now - self.last_slow_error.get());
        self.last_slow_error.set(now);
        let forgotten_at = self.errors_forgotten_at.get().max(now) + charge * ERROR_MEMORY;
        self.errors_forgotten_at.set(forgotten_at);
        forgotten_at - now > ERROR_ALLOWANCE * ERROR_MEMORY
    }
}

#[derive(Debug, Default)]
struct SharedInstant {
    nanoseconds: AtomicU64,
}

impl SharedInstant {
    fn get(&self) -> Instant {
        Instant::default() + Duration::from_nanos(self.nanoseconds.load(Relaxed))
    }

    fn set(&self, instant: Instant) {
        let nanoseconds = instant.since_start().as_nanos().try_into().unwrap_or(u64::MAX);
        self.nanoseconds.store(nanoseconds, Relaxed);
    }
}
