//! Requests, and how they end.

use remora_pages::Page;

use crate::range::ByteRange;
use crate::volume::VolumeId;

/// The most that one read or write may carry.
pub const MAX_TRANSFER_BYTES: u64 = 1 << 20;

/// Something to do to a volume.
#[derive(Debug)]
pub struct Request {
    /// The caller's name for the request, handed back in its completion.
    pub tag: u64,
    /// The volume.
    pub volume: VolumeId,
    /// Whole sectors inside the volume; anything else fails with [`BlockError::OutOfRange`].
    pub range: ByteRange,
    /// What to do there.
    pub operation: Operation,
    /// The data to write, or an empty vector for a read to fill. It comes back in the completion,
    /// so a caller that reuses its vectors never allocates.
    pub pages: Vec<Page>,
}

/// The kinds of request. A change is durable when it completes, so there is no flush.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Reads at most [`MAX_TRANSFER_BYTES`].
    Read(Retention),
    /// Writes at most [`MAX_TRANSFER_BYTES`].
    Write(Retention),
    /// Makes a range of any length read as zeros, and frees the whole stripes in it.
    Zero,
    /// If the range holds the bytes of `pages[0]`, atomically replaces them with those of
    /// `pages[1]`. The range lies within one page.
    CompareAndWrite,
    /// Advice that the range will be read soon, after the ranges that this host gave before.
    Prefetch {
        /// Tells hosts apart, so that each has its own order and its own bound.
        host: u64,
    },
    /// Asks how the start of the range is stored. See [`Outcome::Allocation`].
    Allocation,
}

/// How much a host wants the pages of a request kept in the cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Retention {
    /// The host did not say.
    #[default]
    Normal,
    /// The host will not come back for them.
    Low,
}

/// The end of a [`Request`].
#[derive(Debug)]
pub struct Completion {
    /// The request's tag.
    pub tag: u64,
    /// How it went.
    pub result: Result<Outcome, BlockError>,
    /// After a successful read, every page that the range touches. Otherwise empty.
    pub pages: Vec<Page>,
}

/// What a successful request has to say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It was done.
    Done,
    /// A compare-and-write found other data, and wrote nothing.
    Miscompare {
        /// The first byte that differs, from the start of the range.
        offset: u32,
    },
    /// The answer to [`Operation::Allocation`].
    Allocation(Allocation),
}

/// A run of bytes that are all stored, or all unstored and so zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocation {
    /// Whether the run takes space on the drives.
    pub mapped: bool,
    /// Its length: never zero, and perhaps short of where the run really ends.
    pub bytes: u64,
}

/// Why a request failed. After a failed change, each of its sectors is old or new.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BlockError {
    /// The range is misaligned, too long or past the end.
    #[error("the range is not one that the volume has")]
    OutOfRange,
    /// The volume was deleted.
    #[error("there is no such volume")]
    NoSuchVolume,
    /// A page is damaged beyond repair. Retrying will not help; rewriting it will.
    #[error("data is damaged beyond repair")]
    Medium,
    /// The array has failed or is stopping. A later retry may succeed.
    #[error("the array is not available")]
    Unavailable,
    /// What lies under a drive is full.
    #[error("no space is left under a drive")]
    NoSpace,
}
