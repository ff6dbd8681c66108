//! Drives that are away for a moment, and for how long that excuses the array.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use remora_drives::sim::SimDrive;
use remora_loop::{self as reactor, Instant};
use remora_raid::ArrayError;

use crate::rig::Node;

/// The array must serve this soon after its drives are back, even if one of them is faulty.
const LONGEST_RECOVERY: Duration = Duration::from_secs(20);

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
    unplugged: RefCell<Vec<SimDrive>>,
    stalled: RefCell<Vec<SimDrive>>,
    excuse: Cell<Excuse>,
}

impl Outage {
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

    /// Waits until the array has got over an outage that has ended.
    pub(crate) async fn await_recovery(&self, node: &Node) -> Result<(), ArrayError> {
        let began = reactor::now();
        // Only a command that writes labels shows that the array has noticed, and is back.
        while let Err(error) = node.array.start_scrub().await {
            if !matches!(error, ArrayError::Unavailable(_)) || began.elapsed() > LONGEST_RECOVERY {
                return Err(error);
            }
            reactor::timeout(Duration::from_secs(1), node.array.changed()).await;
        }
        self.withdraw_excuse();
        Ok(())
    }

    /// The array serves again.
    pub(crate) fn withdraw_excuse(&self) {
        self.excuse.set(Excuse::Until(reactor::now()));
    }

    /// The process has ended.
    pub(crate) fn forget(&self) {
        self.end();
        self.excuse.take();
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
