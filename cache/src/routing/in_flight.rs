//! The drive reads that are under way, which misses share.
//!
//! A page is **registered** to at most one drive read, and only while no change to it has ended
//! since that read began. Only a registered page is joined or cached, so a write that overtakes a
//! read never leaves old data behind.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ops::Range;

use foldhash::fast::FixedState;
use remora_loop::Instant;
use slab::Slab;
use smallvec::SmallVec;

use super::pacing::Purpose;
use crate::directory::track::VolumeIndex;
use crate::per_volume::PerVolume;

pub struct DriveRead {
    pub volume: VolumeIndex,
    pub pages: Range<u64>,
    pub purpose: Purpose,
    pub started: Instant,
    /// Each waiter, with the pages that it wants from this read.
    pub waiters: SmallVec<[(usize, Range<u64>); 1]>,
}

#[derive(Default)]
pub struct InFlight {
    reads: Slab<DriveRead>,
    /// The id of the read that is bringing each page.
    registered: PerVolume<HashMap<u64, usize, FixedState>>,
}

impl InFlight {
    /// Adds a read, whose pages are not yet registered, and returns its id.
    #[inline]
    pub fn insert(
        &mut self,
        volume: VolumeIndex,
        pages: Range<u64>,
        purpose: Purpose,
        started: Instant,
    ) -> usize {
        self.reads.insert(DriveRead { volume, pages, purpose, started, waiters: SmallVec::new() })
    }

    pub fn pages(&self, id: usize) -> &Range<u64> {
        &self.reads[id].pages
    }

    /// Lets misses join a read, and lets its pages be cached.
    pub fn register(&mut self, id: usize) {
        let read = &self.reads[id];
        self.registered[read.volume].extend(read.pages.clone().map(|page| (page, id)));
    }

    /// Keeps the reads under way from being joined or cached for `pages`, which have changed.
    pub fn unregister(&mut self, volume: VolumeIndex, pages: Range<u64>) {
        let registered = &mut self.registered[volume];
        if registered.is_empty() {
            return;
        }
        for page in pages {
            registered.remove(&page);
        }
    }

    /// The same for all of a volume's pages. It also readies the table for a new volume.
    pub fn unregister_all(&mut self, volume: VolumeIndex) {
        self.registered.reset(volume);
    }

    /// Takes from `pages` its first run of lacking pages that no read is bringing.
    pub fn next_gap(
        &self,
        volume: VolumeIndex,
        pages: &mut Range<u64>,
        lacks: impl Fn(u64) -> bool,
    ) -> Option<Range<u64>> {
        let registered = &self.registered[volume];
        let needed = |page: &u64| lacks(*page) && !registered.contains_key(page);
        let start = pages.find(needed)?;
        let end = pages.end;
        Some(start..pages.find(|page| !needed(page)).unwrap_or(end))
    }

    /// Has `waiter` wait for a registered page. Returns whether that is one more delivery to wait
    /// for, as opposed to a longer one.
    #[inline]
    pub fn join(&mut self, volume: VolumeIndex, page: u64, waiter: usize) -> bool {
        let id = self.registered[volume][&page];
        match self.reads[id].waiters.last_mut() {
            Some((last, pages)) if (*last, pages.end) == (waiter, page) => {
                pages.end += 1;
                false
            }
            _ => {
                self.add_waiter(id, waiter, page..page + 1);
                true
            }
        }
    }

    pub fn add_waiter(&mut self, id: usize, waiter: usize, pages: Range<u64>) {
        self.reads[id].waiters.push((waiter, pages));
    }

    /// Ends a read, and calls `current` for each page that was still registered to it.
    #[inline]
    pub fn remove(&mut self, id: usize, mut current: impl FnMut(&DriveRead, u64)) -> DriveRead {
        let read = self.reads.remove(id);
        for page in read.pages.clone() {
            if let Entry::Occupied(entry) = self.registered[read.volume].entry(page)
                && *entry.get() == id
            {
                entry.remove();
                current(&read, page);
            }
        }
        read
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_that_changes_under_a_read_is_neither_joined_nor_cached() {
        let (mut in_flight, volume) = (InFlight::default(), VolumeIndex(0));
        in_flight.unregister_all(volume);
        let stale = in_flight.insert(volume, 0..4, Purpose::ReadAhead, Instant::default());
        in_flight.register(stale);
        in_flight.unregister(volume, 1..3);
        assert_eq!(in_flight.next_gap(volume, &mut (0..4), |_| true), Some(1..3));
        let fresh = in_flight.insert(volume, 1..3, Purpose::ReadAhead, Instant::default());
        in_flight.register(fresh);
        let mut cached = Vec::new();
        for id in [stale, fresh] {
            in_flight.remove(id, |_, page| cached.push((id, page)));
        }
        assert_eq!(cached, [(stale, 0), (stale, 3), (fresh, 1), (fresh, 2)]);
    }
}
