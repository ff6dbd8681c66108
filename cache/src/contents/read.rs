//! A host's read as one shard sees it, and what the directory knew of it.

use std::ops::Range;

use remora_block::{ByteRange, Retention};
use remora_pages::PAGE_BYTES;

use crate::directory::Directory;
use crate::directory::track::{Flag, Key, Mask, TrackIndex, VolumeIndex, tracks};

/// The part of a host's read that lies in one extent.
#[derive(Clone, Debug)]
pub struct Read {
    pub volume: VolumeIndex,
    pub pages: Range<u64>,
    /// The pages of the whole request.
    pub request: Range<u64>,
    pub retention: Retention,
    /// It starts inside a page, so it may be carrying on there rather than reading it again.
    pub resumes_page: bool,
    /// Some of its data is not here, if only because it is still on its way.
    pub waits: bool,
}

impl Read {
    pub fn new(
        volume: VolumeIndex,
        piece: ByteRange,
        request: ByteRange,
        retention: Retention,
    ) -> Self {
        let resumes_page = !piece.offset.is_multiple_of(PAGE_BYTES);
        Self {
            volume,
            pages: piece.pages(),
            request: request.pages(),
            retention,
            resumes_page,
            waits: false,
        }
    }

    /// A whole request for `pages` of the first volume.
    #[cfg(test)]
    pub fn example(pages: Range<u64>) -> Self {
        let range = ByteRange::of_pages(pages);
        Self::new(VolumeIndex(0), range, range, Retention::Normal)
    }

    /// The tracks that it touches, each with its part of the pages.
    #[inline]
    pub fn tracks(&self) -> impl Iterator<Item = (Key, Mask)> + use<> {
        tracks(self.volume, self.pages.clone())
    }

    pub fn starts_request(&self) -> bool {
        self.pages.start == self.request.start
    }

    pub fn ends_request(&self) -> bool {
        self.pages.end == self.request.end
    }

    pub fn request_pages(&self) -> u64 {
        self.request.end - self.request.start
    }
}

/// How things stood before a read changed them.
#[derive(Clone, Copy, Default)]
pub struct Lookup {
    /// Some page was not held.
    pub missing: bool,
    /// Some page had not been read since it came.
    pub fresh: bool,
    /// Some page had been fetched on a guess.
    pub guessed: bool,
    /// The first of its tracks that was in the directory.
    pub known: Option<TrackIndex>,
    /// A track that was flagged to start the next read-ahead.
    pub trigger: Option<TrackIndex>,
}

impl Lookup {
    #[inline]
    pub fn of(read: &Read, directory: &Directory) -> Self {
        let mut lookup = Self::default();
        for (key, mask) in read.tracks() {
            let Some(index) = directory.find(key) else {
                (lookup.missing, lookup.fresh) = (true, true);
                continue;
            };
            let track = &directory[index];
            lookup.missing |= mask & !track.held != 0;
            lookup.fresh |= mask & !track.read != 0;
            lookup.guessed |= mask & track.ahead != 0;
            lookup.known = lookup.known.or(Some(index));
            if track.has(Flag::Trigger) {
                lookup.trigger = Some(index);
            }
        }
        lookup
    }
}
