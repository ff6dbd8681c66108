//! A track: eight pages that are found, aged and evicted together.

use std::ops::Range;

use remora_pages::Page;

/// The pages in a track.
pub const TRACK_PAGES: u64 = 8;

/// A volume's place in one shard's tables. It is reused once the volume's tracks are gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VolumeIndex(pub u16);

impl VolumeIndex {
    pub fn get(self) -> usize {
        self.0.into()
    }
}

/// Names a track: the volume's index above the track's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(u64);

impl Key {
    const NUMBER_BITS: u32 = 48;

    /// The track that holds `page`.
    pub fn of(volume: VolumeIndex, page: u64) -> Self {
        Self(u64::from(volume.0) << Self::NUMBER_BITS | (page / TRACK_PAGES))
    }

    pub fn volume(self) -> VolumeIndex {
        VolumeIndex((self.0 >> Self::NUMBER_BITS) as u16)
    }

    pub fn first_page(self) -> u64 {
        (self.0 & ((1 << Self::NUMBER_BITS) - 1)) * TRACK_PAGES
    }

    /// A hash that is the same in every run.
    pub fn hash(self) -> u64 {
        mix(self.0)
    }

    /// A hash that keeps sixteen neighbours side by side, so that a dense working set touches few
    /// lines of the index.
    pub fn clustered_hash(self) -> u64 {
        mix(self.0 >> 4).wrapping_add(self.0 & 15)
    }
}

/// Spreads every bit of `value` over the low bits of the result.
pub fn mix(value: u64) -> u64 {
    let product = value.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (product ^ (product >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93).rotate_left(32)
}

/// A set of a track's pages, the first in the lowest bit.
pub type Mask = u8;

/// Where `page` is in its track.
pub fn page_in_track(page: u64) -> usize {
    (page % TRACK_PAGES) as usize
}

/// How many pages `mask` has.
pub fn count(mask: Mask) -> u64 {
    short_count(mask).into()
}

/// The same, by a table: a build for any x86-64 has no instruction that counts bits.
pub fn short_count(mask: Mask) -> u32 {
    static COUNTS: [u8; 256] = {
        let (mut counts, mut mask) = ([0; 256], 1);
        while mask < counts.len() {
            counts[mask] = counts[mask / 2] + (mask % 2 == 1) as u8;
            mask += 1;
        }
        counts
    };
    COUNTS[usize::from(mask)].into()
}

/// The tracks that `pages` touches, each with its part of them.
pub fn tracks(volume: VolumeIndex, pages: Range<u64>) -> impl Iterator<Item = (Key, Mask)> {
    let mut next = pages.start;
    std::iter::from_fn(move || {
        (next < pages.end).then(|| {
            let first = next;
            next = (first + 1).next_multiple_of(TRACK_PAGES).min(pages.end);
            let mask =
                (Mask::MAX << page_in_track(first)) & (Mask::MAX >> (7 - page_in_track(next - 1)));
            (Key::of(volume, first), mask)
        })
    })
}

/// The runs of neighbouring pages in `mask`.
pub fn spans(key: Key, mut mask: Mask) -> impl Iterator<Item = Range<u64>> {
    std::iter::from_fn(move || {
        (mask != 0).then(|| {
            let start = mask.trailing_zeros();
            let end = start + (mask >> start).trailing_ones();
            mask &= Mask::MAX.checked_shl(end).unwrap_or(0);
            key.first_page() + u64::from(start)..key.first_page() + u64::from(end)
        })
    })
}

/// How far a stream had come at some point: its pages and its requests, both saturating.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Run(u32);

impl Run {
    /// The most requests that a run counts.
    pub const MAX_REQUESTS: u8 = 7;
    const MAX_PAGES: u32 = u32::MAX >> 3;

    pub fn pages(self) -> u64 {
        (self.0 >> 3).into()
    }

    pub fn requests(self) -> u8 {
        (self.0 & 7) as u8
    }

    /// The run after `requests` more requests and `pages` more pages.
    pub fn extended(self, requests: u8, pages: u64) -> Self {
        let pages = u32::try_from(self.pages() + pages).unwrap_or(u32::MAX).min(Self::MAX_PAGES);
        Self(pages << 3 | u32::from((self.requests() + requests).min(Self::MAX_REQUESTS)))
    }
}

/// The lists that a track can be on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ListId {
    /// What was read at random, read again, or written.
    Random,
    /// What streams have read or will read.
    Sequential,
    /// What a host has said it will read.
    Hinted,
    /// What a host has said it is done with.
    Spent,
}

impl ListId {
    pub const ALL: [Self; 4] = [Self::Random, Self::Sequential, Self::Hinted, Self::Spent];
}

/// A track's place in the directory.
pub type TrackIndex = u32;

/// No track.
pub const NONE: TrackIndex = TrackIndex::MAX;

/// One cache line that holds all that is known of a track.
#[derive(Debug)]
#[repr(align(64))]
pub struct Track {
    /// The data. A held page has none while it is on its way, and in a replay.
    pub pages: [Option<Page>; Mask::BITS as usize],
    pub key: Key,
    pub newer: TrackIndex,
    pub older: TrackIndex,
    /// The next track in the same bucket of the index.
    pub chain: TrackIndex,
    /// The shard's clock when the track last went to the top of a list.
    pub stamp: u32,
    /// The stream that last read the track, or for which it was read ahead.
    pub run: Run,
    /// The pages that count against the cache's size.
    pub held: Mask,
    /// The pages that a host has read.
    pub read: Mask,
    /// The pages that were fetched on a guess, and have not been read.
    pub ahead: Mask,
    /// The list in the low bits, and flags above it.
    state: u8,
}

const _: () = assert!(size_of::<Track>() == 64);

/// A fact about a track.
#[derive(Clone, Copy)]
pub enum Flag {
    /// Reading it starts the next read-ahead.
    Trigger = 4,
    /// It had a random miss lately, so what follows shows whether wider staging pays.
    Probe = 8,
    /// Its guessed pages came with a miss, and not by read-ahead.
    Widened = 16,
}

impl Track {
    const LIST_BITS: u8 = 3;

    pub fn new(key: Key, chain: TrackIndex) -> Self {
        Self {
            pages: Default::default(),
            key,
            newer: NONE,
            older: NONE,
            chain,
            stamp: 0,
            run: Run::default(),
            held: 0,
            read: 0,
            ahead: 0,
            state: 0,
        }
    }

    pub fn list(&self) -> ListId {
        ListId::ALL[usize::from(self.state & Self::LIST_BITS)]
    }

    pub fn set_list(&mut self, list: ListId) {
        self.state = self.state & !Self::LIST_BITS | list as u8;
    }

    pub fn has(&self, flag: Flag) -> bool {
        self.state & flag as u8 != 0
    }

    pub fn set(&mut self, flag: Flag, value: bool) {
        self.state = self.state & !(flag as u8) | if value { flag as u8 } else { 0 };
    }

    /// The page after the last that a host has read.
    pub fn read_end(&self) -> u64 {
        self.key.first_page() + TRACK_PAGES - u64::from(self.read.leading_zeros())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_fall_on_tracks_and_come_back() {
        let parts: Vec<_> = tracks(VolumeIndex(3), 6..19).collect();
        assert_eq!(parts.iter().map(|part| part.1).collect::<Vec<_>>(), [0xc0, 0xff, 0x07]);
        assert_eq!((parts[2].0.volume(), parts[2].0.first_page()), (VolumeIndex(3), 16));
        assert_eq!(spans(parts[1].0, 0b1100_1101).collect::<Vec<_>>(), [8..9, 10..12, 14..16]);
    }

    #[test]
    fn every_mask_is_counted() {
        (0..=Mask::MAX).for_each(|mask| assert_eq!(short_count(mask), mask.count_ones()));
    }

    #[test]
    fn a_run_saturates() {
        let run = Run::default().extended(6, 1 << 40).extended(3, 5);
        assert_eq!((run.requests(), run.pages()), (Run::MAX_REQUESTS, Run::MAX_PAGES.into()));
    }
}
