//! The flags that an array's reactors share without taking turns.

use crate::atomic::{AtomicBool, AtomicU64, Ordering};

/// Sixty-four things, each of which has at most one taker.
pub(crate) struct Claims(AtomicU64);

impl Claims {
    pub(crate) fn new(taken: u64) -> Self {
        Self(AtomicU64::new(taken))
    }

    /// Takes the lowest that is free, and gives its number.
    pub(crate) fn take(&self) -> Option<u32> {
        let claim = |bits: u64| (bits != u64::MAX).then(|| bits | (bits + 1));
        self.0
            .fetch_update(Ordering::Acquire, Ordering::Relaxed, claim)
            .ok()
            .map(u64::trailing_ones)
    }

    /// Frees the one whose bit this is, and says whether it was taken.
    pub(crate) fn free(&self, bit: u64) -> bool {
        self.0.fetch_and(!bit, Ordering::Release) & bit != 0
    }
}

/// Whether a table page has changed since a checkpoint last saved it.
#[derive(Default)]
pub(crate) struct DirtyFlag(AtomicBool);

impl DirtyFlag {
    /// Call after the change, so that a checkpoint that takes the flag sees the change as well.
    pub(crate) fn raise(&self) {
        self.0.swap(true, Ordering::Release);
    }

    pub(crate) fn is_raised(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// Call before reading the page.
    pub(crate) fn take(&self) -> bool {
        self.is_raised() && self.0.swap(false, Ordering::AcqRel)
    }
}
