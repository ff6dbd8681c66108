//! How the registry reaches a connection on another reactor.

use std::sync::OnceLock;
use std::task::Waker;

use crate::atomic::{AtomicBool, AtomicU8, Ordering};

/// Something that a queue is told.
#[derive(Clone, Copy, Debug)]
pub enum Signal {
    /// To an admin queue: the volume has grown, or discovery has something else to say.
    Changed = 1,
    /// To an I/O queue: its host has enabled another controller, perhaps in place of this one.
    Suspect = 2,
    /// To an I/O queue: its controller is no longer fenced.
    Unfenced = 4,
}

/// A set of [`Signal`].
#[derive(Clone, Copy, Debug)]
pub struct Signals(u8);

impl Signals {
    pub fn has(self, signal: Signal) -> bool {
        self.0 & signal as u8 != 0
    }
}

/// The registry's hold on one queue: it can signal it, and close it.
#[derive(Debug)]
pub struct QueueHandle {
    closed: AtomicBool,
    pending: AtomicU8,
    waker: Waker,
    /// The identifiers of its controller and its queue, once it has joined.
    pub(super) ids: OnceLock<(u16, u16)>,
}

impl QueueHandle {
    pub fn new(waker: Waker) -> Self {
        Self { closed: false.into(), pending: 0.into(), waker, ids: OnceLock::new() }
    }

    /// Whether the connection must end, and submit nothing more.
    pub fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Acquire)
    }

    #[inline]
    pub fn take_signals(&self) -> Option<Signals> {
        (self.pending.load(Ordering::Relaxed) != 0)
            .then(|| Signals(self.pending.swap(0, Ordering::Acquire)))
    }

    pub(super) fn signal(&self, signal: Signal) {
        self.pending.fetch_or(signal as u8, Ordering::Release);
        self.waker.wake_by_ref();
    }

    pub(super) fn close(&self) {
        self.closed.store(true, Ordering::Release);
        self.waker.wake_by_ref();
    }
}
