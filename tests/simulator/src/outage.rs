//! Drives that are away for a moment, and for how long that excuses the array.

use std::cell::{Cell, RefCell};

use remora_drives::sim::SimDrive;
use remora_loop::{self as reactor, Instant};

#[derive(Clone, Copy, Default)]
enum Excuse {
    #[default]
    None,
    UntilFurtherNotice,
    /// For requests that began by then.
    Until(Instant),
}

#[derive(Default)]
pub(crate) struct Outage {
    /// Whether the reactors have workers enough for more drives to stall than there are parities.
    pub may_stall: bool,
    unplugged: RefCell<Vec<SimDrive>>,
    stalled: RefCell<Vec<SimDrive>>,
    excuse: Cell<Excuse>,
    /// The requests that have found the array unavailable, and have not ended yet.
    pub held_requests: Cell<usize>,
}

impl Outage {
    pub(crate) fn new(may_stall: bool) -> Self {
        Self { may_stall, ..Self::default() }
    }

    pub(crate) fn unplug(&self, drives: Vec<SimDrive>) {
        self.excuse.set(Excuse::UntilFurtherNotice);
        drives.iter().for_each(SimDrive::vanish);
        self.unplugged.replace(drives);
    }

    /// Stalls drives for so short a time that the array must just wait.
    pub(crate) fn pause(&self, drives: Vec<SimDrive>) {
        drives.iter().for_each(|drive| drive.set_stalled(true));
        self.stalled.replace(drives);
    }

    /// Stalls drives for long enough that they may time out.
    pub(crate) fn stall(&self, drives: Vec<SimDrive>) {
        self.excuse.set(Excuse::UntilFurtherNotice);
        self.pause(drives);
    }

    pub(crate) fn end(&self) {
        self.unplugged.take().iter().for_each(SimDrive::reappear);
        self.stalled.take().iter().for_each(|drive| drive.set_stalled(false));
    }

    /// The array serves again.
    pub(crate) fn withdraw_excuse(&self) {
        self.excuse.set(Excuse::Until(reactor::now()));
    }

    /// The process has ended.
    pub(crate) fn forget(&self) {
        self.end();
        self.excuse.take();
        self.held_requests.take();
    }

    /// Whether a request that began then may find the array unavailable.
    pub(crate) fn excuses(&self, began: Instant) -> bool {
        match self.excuse.get() {
            Excuse::None => false,
            Excuse::UntilFurtherNotice => true,
            Excuse::Until(recovered) => began <= recovered,
        }
    }
}
