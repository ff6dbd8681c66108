//! The memory that arrays share for their tables.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::error::ArrayError;

/// Memory that arrays share. Clones are the same budget.
#[derive(Clone, Debug)]
pub struct MemoryBudget(Arc<Balance>);

#[derive(Debug)]
struct Balance {
    total_bytes: u64,
    /// What arrays cannot do without.
    needed_bytes: AtomicU64,
    /// What they have been given besides. It never keeps another from starting.
    extra_bytes: AtomicU64,
}

/// A part of a budget, which goes back to it when this is dropped.
pub(crate) struct MemoryGrant {
    budget: MemoryBudget,
    needed_bytes: u64,
    pub extra_bytes: u64,
}

impl MemoryBudget {
    /// A budget of so many bytes.
    pub fn new(bytes: u64) -> Self {
        Self(Arc::new(Balance {
            total_bytes: bytes,
            needed_bytes: 0.into(),
            extra_bytes: 0.into(),
        }))
    }

    fn left_bytes(&self) -> u64 {
        self.0.total_bytes.saturating_sub(self.0.needed_bytes.load(Relaxed))
    }

    /// What nobody has been given at all.
    fn unused_bytes(&self) -> u64 {
        self.left_bytes().saturating_sub(self.0.extra_bytes.load(Relaxed))
    }

    /// Gives up so many bytes for good, unless the arrays need them. Says whether it did.
    pub fn give_up(&self, bytes: u64) -> bool {
        let has_room = self.left_bytes() > bytes;
        self.0.needed_bytes.fetch_add(if has_room { bytes } else { 0 }, Relaxed);
        has_room
    }

    /// Takes what is needed, and as much of what is wanted besides as leaves room for a map of
    /// `map_bytes`, and as much again for others. If that map could never fit, it takes a small
    /// share. The error is what was left. Only the first reactor calls it.
    pub(crate) fn take(
        &self,
        needed_bytes: u64,
        map_bytes: u64,
        wanted_bytes: u64,
    ) -> Result<MemoryGrant, u64> {
        if self.left_bytes() < needed_bytes {
            return Err(self.left_bytes());
        }
        self.0.needed_bytes.fetch_add(needed_bytes, Relaxed);
        let unused = self.unused_bytes();
        let extra_bytes =
            wanted_bytes.min(unused.checked_sub(map_bytes).map_or(unused / 8, |spare| spare / 2));
        self.0.extra_bytes.fetch_add(extra_bytes, Relaxed);
        Ok(MemoryGrant { budget: self.clone(), needed_bytes, extra_bytes })
    }
}

impl Drop for MemoryGrant {
    fn drop(&mut self) {
        self.budget.0.needed_bytes.fetch_sub(self.needed_bytes, Relaxed);
        self.budget.0.extra_bytes.fetch_sub(self.extra_bytes, Relaxed);
    }
}

/// What one array's map and directories take. It grows with what is written, on any reactor.
pub(crate) struct MapMemory {
    budget: MemoryBudget,
    bytes: AtomicU64,
    has_refused: AtomicBool,
}

impl MapMemory {
    pub(crate) fn new(budget: Option<MemoryBudget>) -> Self {
        let budget = budget.unwrap_or_else(|| MemoryBudget::new(u64::MAX));
        Self { budget, bytes: 0.into(), has_refused: false.into() }
    }

    /// What is durable must be kept, so this never fails. New writes ask [`Self::has_room`] first.
    pub(crate) fn take(&self, bytes: u64) {
        self.bytes.fetch_add(bytes, Relaxed);
        self.budget.0.needed_bytes.fetch_add(bytes, Relaxed);
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub(crate) fn has_room(&self) -> bool {
        let has_room = self.budget.unused_bytes() > 0;
        self.has_refused.store(!has_room, Relaxed);
        has_room
    }

    /// Whether the last write that needed more was refused.
    pub(crate) fn has_refused(&self) -> bool {
        self.has_refused.load(Relaxed)
    }

    pub(crate) fn is_overdrawn(&self) -> bool {
        self.budget.left_bytes() == 0
    }

    /// Refuses an array whose map has taken all that there was.
    pub(crate) fn check(&self) -> Result<(), ArrayError> {
        if !self.is_overdrawn() {
            return Ok(());
        }
        Err(ArrayError::Unavailable(format!(
            "its map needs more than the {}MiB that the cache and buffers leave of what this \
             process can have: raise that limit, or lower `cache.size`",
            self.bytes() >> 20
        )))
    }
}

impl Drop for MapMemory {
    fn drop(&mut self) {
        self.budget.0.needed_bytes.fetch_sub(self.bytes(), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_one_array_only_wants_does_not_keep_out_what_another_needs() {
        let budget = MemoryBudget::new(100);
        let first = budget.take(20, 0, 1000).unwrap();
        let second = budget.take(70, 0, 1000).unwrap();
        assert_eq!((first.extra_bytes, second.extra_bytes), (40, 0));
        assert_eq!(budget.take(11, 0, 0).err(), Some(10));
        drop((first, second));
        assert_eq!(budget.take(41, 0, 9).unwrap().extra_bytes, 9);
    }

    #[test]
    fn what_is_only_wanted_leaves_room_for_a_full_map_if_that_fits_at_all() {
        let extra =
            |map_bytes| MemoryBudget::new(100).take(20, map_bytes, 1000).unwrap().extra_bytes;
        assert_eq!([60, 80, 81].map(extra), [10, 0, 10]);
        let budget = MemoryBudget::new(100);
        assert!(budget.give_up(60) && !budget.give_up(60) && budget.left_bytes() == 40);
    }

    #[test]
    fn a_map_grows_into_what_nobody_has_and_gives_it_back() {
        let budget = MemoryBudget::new(100);
        let (_cache, map) =
            (budget.take(20, 0, 1000).unwrap(), MapMemory::new(Some(budget.clone())));
        map.take(39);
        assert!(map.has_room() && !map.has_refused());
        map.take(1);
        assert!(!map.has_room() && map.has_refused() && map.check().is_ok());
        map.take(40);
        assert!(map.check().is_err());
        drop(map);
        assert_eq!(budget.left_bytes(), 80);
    }
}
