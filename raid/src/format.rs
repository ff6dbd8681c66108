//! The numbers of the on-drive format that several parts must agree on. See `docs/format.md`.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

/// The version of the whole on-drive format.
pub(crate) const FORMAT_VERSION: u32 = 2;

/// What an array uses beyond the least that its format has. A reader must know them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Feature {
    /// Pages of zeros are marked as such, and not stored.
    UnwrittenPages,
    /// The journal has only checksums of a row's new parity, which is written before its data.
    ParityFirst,
}

impl Feature {
    /// Those that an array with so many parities gets.
    pub(crate) fn all_for(parity: usize) -> BTreeSet<Self> {
        [Self::UnwrittenPages]
            .into_iter()
            .chain((parity == 1).then_some(Self::ParityFirst))
            .collect()
    }
}
/// The most that one copy of a label takes.
pub(crate) const LABEL_PLACE_PAGES: usize = 128;
/// What labels take at each end of a drive.
pub(crate) const LABEL_AREA_PAGES: u64 = 2 * LABEL_PLACE_PAGES as u64;
/// The most that the catalogue takes of a drive: in each half, the most volumes with the largest
/// reservations.
pub(crate) const MAX_CATALOGUE_PAGES: u64 = 10 << 10;

/// How many slots an entry of the map can tell apart.
pub(crate) const SLOTS_PER_MAP_ENTRY: u64 = LOST as u64 - 1;

/// Slots have lower numbers than this.
pub(crate) const MAX_SLOTS: u64 = 1 << 44;

/// How many 32-bit entries a table page holds.
pub(crate) const ENTRIES_PER_PAGE: usize = 1008;
/// What every entry of a table's sector reads as when no copy of that sector is left.
pub(crate) const LOST: u32 = u32::MAX;

/// A page of one table: checksums come first, then the map, then directories.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TablePage(pub u64);

impl TablePage {
    /// Of pages that follow each other, which one has their `nth` entry, and where.
    pub(crate) fn of_entry(nth: u64) -> (u64, usize) {
        let per_page = ENTRIES_PER_PAGE as u64;
        (nth / per_page, crate::units::index(nth % per_page))
    }
}

/// Which checkpoint wrote a table page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Version(pub(crate) u32);

impl Version {
    /// The page was never written, and all its entries are zero.
    pub(crate) const NEVER: Self = Self(0);
    /// The directory sector that knew is lost, so no copy of the page can be trusted.
    pub(crate) const UNKNOWN: Self = Self(LOST);

    /// The version for a checkpoint that will be committed by the label of this sequence or later.
    pub(crate) fn of(sequence: u64) -> Self {
        Self(u32::try_from(sequence % u64::from(LOST - 1)).expect("less than a 32-bit number") + 1)
    }

    /// Whether a page of this version may have changed after the checkpoint of that one.
    pub(crate) fn is_after(self, checkpoint: Self) -> bool {
        self != Self::NEVER
            && (checkpoint == Self::NEVER || self == Self::UNKNOWN || !checkpoint.satisfies(self))
    }

    /// Later is fine too: a checkpoint was cut short, and the journal still has what it wrote.
    pub(crate) fn satisfies(self, expected: Self) -> bool {
        self.0.wrapping_sub(expected.0) < 1 << 31
    }
}
