//! The flags that an array's reactors share with no lock. Each type is a word of sixty-four.

use crate::atomic::{AtomicU64, Ordering};

/// Things of which each has at most one taker.
#[derive(Default)]
pub(crate) struct Claims(AtomicU64);

impl Claims {
    /// Takes the lowest that is free among the `wanted` bits, and gives its number.
    pub(crate) fn take_lowest(&self, wanted: u64) -> Option<u32> {
        let lowest = |taken: u64| (wanted & !taken).trailing_zeros();
        let claim = |taken: u64| Some(taken | 1u64.checked_shl(lowest(taken))?);
        self.0.fetch_update(Ordering::Acquire, Ordering::Relaxed, claim).ok().map(lowest)
    }

    /// Takes all that are free among the `wanted` bits, and gives those.
    pub(crate) fn take_all(&self, wanted: u64) -> u64 {
        wanted & !self.0.fetch_or(wanted, Ordering::Acquire)
    }

    /// Those that were taken a moment ago.
    pub(crate) fn taken(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    /// Frees these bits, and says whether they were all taken.
    pub(crate) fn free(&self, bits: u64) -> bool {
        self.0.fetch_and(!bits, Ordering::Release) & bits == bits
    }
}

/// Which table pages have changed since a checkpoint last saved them.
#[derive(Default)]
pub(crate) struct DirtyFlags(AtomicU64);

impl DirtyFlags {
    /// Call after the change, so that a checkpoint that takes the flag sees the change as well.
    pub(crate) fn raise(&self, bit: u64) {
        self.0.fetch_or(bit, Ordering::Release);
    }

    pub(crate) fn raised(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    /// Call before reading the page.
    pub(crate) fn lower(&self, bit: u64) {
        self.0.fetch_and(!bit, Ordering::AcqRel);
    }
}
