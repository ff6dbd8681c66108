//! When a simulated drive's commands end.

use std::collections::BTreeSet;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use fastrand::Rng;
use remora_loop::{Instant, now};

pub(super) struct Timing {
    pub latency: (Duration, Duration),
    pub error_delay: Duration,
    pub hangs_next: bool,
    /// When each of the drive's servers is free. With none, it serves any number at once.
    servers: Vec<Instant>,
    is_stalled: bool,
    /// By serial number.
    hung: BTreeSet<u64>,
    /// The commands that are due, and are stalled or hung.
    held: Vec<Waker>,
}

impl Timing {
    pub fn new() -> Self {
        Self {
            latency: (Duration::from_micros(20), Duration::from_micros(200)),
            error_delay: Duration::ZERO,
            hangs_next: false,
            servers: Vec::new(),
            is_stalled: false,
            hung: BTreeSet::new(),
            held: Vec::new(),
        }
    }

    pub fn set_parallelism(&mut self, commands: Option<usize>) {
        self.servers = vec![Instant::default(); commands.unwrap_or(0)];
    }

    /// When a command that reaches the drive now is due.
    pub fn schedule(&mut self, serial: u64, random: &mut Rng) -> Instant {
        if std::mem::take(&mut self.hangs_next) {
            self.hung.insert(serial);
        }
        let (least, most) = self.latency;
        let service = least + (most - least) * random.u32(..=1024) / 1024;
        let Some(free_at) = self.servers.iter_mut().min() else { return now() + service };
        *free_at = now().max(*free_at) + service;
        *free_at
    }

    /// Whether a command that is due may end.
    pub fn poll_release(&mut self, serial: u64, context: &mut Context<'_>) -> Poll<()> {
        if !self.is_stalled && !self.hung.contains(&serial) {
            return Poll::Ready(());
        }
        self.held.push(context.waker().clone());
        Poll::Pending
    }

    /// Whether any command that the drive has may never end.
    pub fn is_stuck(&self) -> bool {
        self.is_stalled || !self.hung.is_empty()
    }

    pub fn set_stalled(&mut self, is_stalled: bool) {
        self.is_stalled = is_stalled;
        if !is_stalled {
            self.hangs_next = false;
            self.release();
        }
    }

    /// The drive has dropped its commands.
    pub fn disconnect(&mut self) {
        self.servers.fill(Instant::default());
        self.release();
    }

    fn release(&mut self) {
        self.hung.clear();
        self.held.drain(..).for_each(Waker::wake);
    }
}
