//! The tracks of one shard: an index to find them, and lists to age them.
//!
//! Every track is in one bucket's chain and on one list, and a list's stamps rise towards its top.
//! The index never grows, so no request ever waits for a rehash.

mod huge_pages;
pub mod segments;
pub mod track;

use std::ops;

use remora_pages::prefetch;

use self::segments::Segments;
use self::track::{Key, ListId, Mask, NONE, Track, TrackIndex, count, short_count};

/// Tracks in order of their last use.
#[derive(Debug)]
pub struct List {
    pub newest: TrackIndex,
    pub oldest: TrackIndex,
    /// The pages that its tracks hold.
    pub pages: u64,
    segments: Segments,
}

/// The loads from memory that a hit takes, each of which needs the one before.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Bucket,
    Track,
    /// Those in its list, which raising it changes.
    Neighbours,
}

impl Step {
    pub const ALL: [Self; 3] = [Self::Bucket, Self::Track, Self::Neighbours];
}

pub struct Directory {
    tracks: Vec<Track>,
    /// Unused entries of `tracks`, linked by `chain`.
    free: TrackIndex,
    buckets: Vec<TrackIndex>,
    lists: [List; 4],
    /// Advances whenever a track goes to the top of a list.
    clock: u32,
}

impl Directory {
    /// Room for a track a page, which is what random reads of single pages need.
    pub fn new(capacity_pages: u64) -> Self {
        let most = usize::try_from(capacity_pages).expect("a cache fits in memory");
        let bucket_count = most.next_power_of_two().max(16);
        let mut buckets = huge_pages::table(bucket_count);
        buckets.resize(bucket_count, NONE);
        let list = |_| List { newest: NONE, oldest: NONE, pages: 0, segments: Segments::default() };
        Self {
            // A request is admitted before others are evicted for it.
            tracks: huge_pages::table(most + most / 16 + 8),
            free: NONE,
            buckets,
            lists: ListId::ALL.map(list),
            clock: 0,
        }
    }

    #[inline]
    pub fn find(&self, key: Key) -> Option<TrackIndex> {
        let mut index = self.buckets[self.bucket(key)];
        while index != NONE && self[index].key != key {
            index = self[index].chain;
        }
        (index != NONE).then_some(index)
    }

    pub fn get(&self, key: Key) -> Option<&Track> {
        self.find(key).map(|index| &self[index])
    }

    /// The pages of `mask` that the track `key` does not hold.
    #[inline]
    pub fn missing(&self, key: Key, mask: Mask) -> Mask {
        mask & !self.get(key).map_or(0, |track| track.held)
    }

    /// Asks the processor for one step of finding a track, whose earlier steps should have come.
    #[inline]
    pub fn cpu_prefetch(&self, key: Key, step: Step) {
        let first = &self.buckets[self.bucket(key)];
        match step {
            Step::Bucket => prefetch(first),
            Step::Track => self.cpu_prefetch_track(*first),
            Step::Neighbours => self.get(key).into_iter().for_each(|track| {
                self.cpu_prefetch_track(track.newer);
                self.cpu_prefetch_track(track.older);
            }),
        }
    }

    #[inline]
    pub fn cpu_prefetch_track(&self, index: TrackIndex) {
        prefetch(self.tracks.as_ptr().wrapping_add(index as usize));
    }

    /// Adds an empty track at the top of `list`.
    pub fn insert(&mut self, key: Key, list: ListId) -> TrackIndex {
        let bucket = self.bucket(key);
        let track = Track::new(key, self.buckets[bucket]);
        let mut index = self.free;
        if index == NONE {
            index = self.entries();
            self.tracks.push(track);
        } else {
            self.free = std::mem::replace(&mut self[index], track).chain;
        }
        self.buckets[bucket] = index;
        self.link(index, list);
        index
    }

    /// Forgets a track, and lets go of its pages.
    pub fn remove(&mut self, index: TrackIndex) {
        self.unlink(index);
        let Track { key, chain, .. } = self[index];
        let bucket = self.bucket(key);
        if self.buckets[bucket] == index {
            self.buckets[bucket] = chain;
        } else {
            let mut before = self.buckets[bucket];
            while self[before].chain != index {
                before = self[before].chain;
            }
            self[before].chain = chain;
        }
        self[index] = Track::new(key, self.free);
        self.free = index;
    }

    /// Moves a track to the top of `list`.
    #[inline]
    pub fn raise(&mut self, index: TrackIndex, list: ListId) {
        self.unlink(index);
        self.link(index, list);
    }

    /// Makes a track hold the pages of `mask`, and returns those that it did not hold before.
    pub fn hold(&mut self, index: TrackIndex, mask: Mask) -> Mask {
        let track = &mut self.tracks[index as usize];
        let added = mask & !track.held;
        track.held |= added;
        let list = &mut self.lists[track.list() as usize];
        list.pages += count(added);
        list.segments.add(track.stamp, short_count(added));
        added
    }

    /// Lets go of the pages of `mask`, and of the track if that leaves it empty.
    pub fn release(&mut self, index: TrackIndex, mask: Mask) {
        let track = &mut self.tracks[index as usize];
        let list = &mut self.lists[track.list() as usize];
        list.pages -= count(mask & track.held);
        list.segments.remove(track.stamp, short_count(mask & track.held));
        for (place, page) in track.pages.iter_mut().enumerate() {
            page.take_if(|_| mask >> place & 1 == 1);
        }
        track.held &= !mask;
        track.read &= !mask;
        track.ahead &= !mask;
        if track.held == 0 {
            self.remove(index);
        }
    }

    pub fn list(&self, list: ListId) -> &List {
        &self.lists[list as usize]
    }

    /// The tracks of `list`, newest first.
    pub fn walk(&self, list: ListId) -> impl Iterator<Item = &Track> {
        let track = |index| (index != NONE).then(|| &self[index]);
        std::iter::successors(track(self.list(list).newest), move |newer| track(newer.older))
    }

    /// The pages held, over all lists.
    pub fn pages(&self) -> u64 {
        self.lists.iter().map(|list| list.pages).sum()
    }

    /// Every index in use is below this. An unused one holds no page.
    pub fn entries(&self) -> TrackIndex {
        TrackIndex::try_from(self.tracks.len()).expect("fewer tracks than pages")
    }

    /// How many tracks have gone to the top of a list since this one did.
    pub fn age(&self, track: &Track) -> u64 {
        self.clock.wrapping_sub(track.stamp).into()
    }

    /// Roughly how many pages of its list lie above a track.
    pub fn depth(&self, track: &Track) -> u64 {
        self.list(track.list()).segments.depth(track.stamp, self.clock)
    }

    /// The memory that the directory takes at most.
    pub fn memory_bytes(&self) -> usize {
        self.tracks.capacity() * size_of::<Track>() + size_of_val(&*self.buckets)
    }

    #[allow(clippy::cast_possible_truncation, reason = "only the low bits are wanted")]
    fn bucket(&self, key: Key) -> usize {
        key.clustered_hash() as usize & (self.buckets.len() - 1)
    }

    #[inline]
    fn link(&mut self, index: TrackIndex, id: ListId) {
        self.clock = self.clock.wrapping_add(1);
        let (track, list) = (&mut self.tracks[index as usize], &mut self.lists[id as usize]);
        track.set_list(id);
        (track.stamp, track.newer, track.older) = (self.clock, NONE, list.newest);
        list.segments.push(self.clock, short_count(track.held), list.pages);
        list.pages += count(track.held);
        match std::mem::replace(&mut list.newest, index) {
            NONE => list.oldest = index,
            older => self.tracks[older as usize].newer = index,
        }
    }

    #[inline]
    fn unlink(&mut self, index: TrackIndex) {
        let track = &self.tracks[index as usize];
        let (list, newer, older) =
            (&mut self.lists[track.list() as usize], track.newer, track.older);
        list.pages -= count(track.held);
        list.segments.remove(track.stamp, short_count(track.held));
        match newer {
            NONE => list.newest = older,
            _ => self.tracks[newer as usize].older = older,
        }
        match older {
            NONE => list.oldest = newer,
            _ => self.tracks[older as usize].newer = newer,
        }
    }
}

impl ops::Index<TrackIndex> for Directory {
    type Output = Track;

    fn index(&self, index: TrackIndex) -> &Track {
        &self.tracks[index as usize]
    }
}

impl ops::IndexMut<TrackIndex> for Directory {
    fn index_mut(&mut self, index: TrackIndex) -> &mut Track {
        &mut self.tracks[index as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::track::VolumeIndex;
    use super::*;

    #[test]
    fn it_agrees_with_a_plain_vector() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut directory = Directory::new(16);
        let mut model: Vec<(Key, ListId, Mask)> = Vec::new();
        for _ in 0..20_000 {
            let key = Key::of(VolumeIndex(random.u16(..2)), random.u64(..400));
            let (list, mask) = (ListId::ALL[random.usize(..4)], random.u8(1..));
            let known = model.iter().position(|entry| entry.0 == key);
            assert_eq!(directory.find(key).is_some(), known.is_some());
            match directory.find(key).zip(known) {
                None => {
                    let index = directory.insert(key, list);
                    directory.hold(index, mask);
                    model.push((key, list, mask));
                }
                Some((index, at)) if random.bool() => {
                    directory.raise(index, list);
                    let held = model.remove(at).2;
                    model.push((key, list, held));
                }
                Some((index, at)) => {
                    directory.release(index, mask);
                    model[at].2 &= !mask;
                    model.retain(|entry| entry.2 != 0);
                }
            }
            let expected = || model.iter().rev().filter(|entry| entry.1 == list);
            assert!(
                directory.walk(list).map(|track| track.key).eq(expected().map(|entry| entry.0))
            );
            assert_eq!(directory.list(list).pages, expected().map(|entry| count(entry.2)).sum());
        }
    }
}
