//! Overlapping the processor's cache misses.
//!
//! Sending data pushes the directory out of the processor's cache, and a lookup is a chain of loads.
//! Taken a step at a time for a whole batch, they cost about as much as those of one read.

use super::directory::Step;
use super::track::{Index, Key, NONE, place};
use super::{Shard, Slot};

impl Shard {
    /// Readies the processor for requests that begin at these pages.
    #[inline]
    pub fn prefetch(&self, starts: &[(Slot, u64)]) {
        for step in Step::ALL {
            for &(volume, page) in starts {
                let key = Key::of(volume, page);
                self.directory.prefetch(key, step);
                if step == Step::Neighbours {
                    match self.directory.get(key).and_then(|it| it.pages[place(page)].as_ref()) {
                        Some(page) => page.prefetch(),
                        None => self.marginal.prefetch(key),
                    }
                }
            }
        }
    }

    /// Asks for the track of `page` alone, so that a later [`Self::prefetch`] need not wait for it.
    #[inline]
    pub fn prefetch_track(&self, volume: Slot, page: u64) {
        self.directory.prefetch(Key::of(volume, page), Step::Track);
    }

    /// Readies it for evicting the tail of a list, if it has one.
    pub(super) fn prefetch_victim(&self, tail: Index) {
        if tail != NONE {
            let track = &self.directory[tail];
            self.directory.prefetch(track.key, Step::Bucket);
            self.directory.prefetch_track(track.newer);
            self.marginal.prefetch(track.key);
            track.pages.iter().flatten().for_each(|page| page.prefetch());
        }
    }
}
