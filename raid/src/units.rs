//! The different things that are numbered, so that one cannot be passed for another.

use std::ops::{Add, Range, Sub};

use remora_block::SECTOR_SIZE;
use remora_pages::{PAGE_SIZE, Page};
use serde::{Deserialize, Serialize};

/// A hash map that behaves the same in every run, as the simulator needs.
pub(crate) type FixedMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::FixedState>;

/// A number of pages or entries that is known to fit in memory.
pub(crate) fn index(number: u64) -> usize {
    usize::try_from(number).expect("addresses have 64 bits")
}

/// Cuts `range` at every multiple of `unit`.
pub(crate) fn split(
    mut range: Range<usize>,
    unit: usize,
) -> impl Iterator<Item = Range<usize>> + Clone {
    std::iter::from_fn(move || {
        let piece = range.start..range.end.min((range.start / unit + 1) * unit);
        range.start = piece.end;
        (!piece.is_empty()).then_some(piece)
    })
}

/// A place for a drive in the array, from zero. Pieces belong to roles, whichever drive fills them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Role(pub usize);

/// A page in the array's address space, which its volumes share out by extents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Address(pub u64);

/// A stripe of the address space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Stripe(pub u64);

/// The stripes that share one page of checksums, and one owner.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Extent(pub u64);

/// A physical stripe: one chunk in every piece of a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Slot(pub u64);

/// How many pages a journal lane had been given before this one. It never wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Position(pub u64);

impl Add<usize> for Address {
    type Output = Self;

    fn add(self, pages: usize) -> Self {
        Self(self.0 + pages as u64)
    }
}

impl Add<usize> for Position {
    type Output = Self;

    fn add(self, pages: usize) -> Self {
        Self(self.0 + pages as u64)
    }
}

impl Sub for Position {
    type Output = usize;

    fn sub(self, earlier: Self) -> usize {
        index(self.0 - earlier.0)
    }
}

/// A set of the eight sectors of a page, the first in the lowest bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sectors(pub u8);

impl Sectors {
    pub(crate) const ALL: Self = Self(0xff);

    /// The sectors that hold these bytes of a page.
    pub(crate) fn of(bytes: Range<usize>) -> Self {
        let sectors = bytes.start / SECTOR_SIZE..bytes.end / SECTOR_SIZE;
        Self(sectors.map(|sector| 1 << sector).sum())
    }

    pub(crate) fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// `base`, with these sectors taken from `over`.
    pub(crate) fn overlay(self, over: &Page, base: Page) -> Page {
        if self == Self::ALL || (over.is_shared_zero() && base.is_shared_zero()) {
            return over.clone();
        }
        let mut merged = base.into_mut();
        for sector in (0..PAGE_SIZE / SECTOR_SIZE).filter(|sector| self.0 >> sector & 1 == 1) {
            let bytes = sector * SECTOR_SIZE..(sector + 1) * SECTOR_SIZE;
            merged[bytes.clone()].copy_from_slice(&over[bytes]);
        }
        merged.freeze()
    }
}
