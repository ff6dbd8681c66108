//! The changes that a record can hold.

use smallvec::SmallVec;

use crate::integrity::{Checksum, SectorChecksums};
use crate::table::Mapping;
use crate::units::{Address, Position, Sectors, Slot, Stripe};

/// A page in the journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Source {
    pub position: Position,
    pub checksum: Checksum,
}

/// One change. Where it has `covers`, it contains every write to its pages in the records before
/// that position, and none from there on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Entry {
    /// Some sectors of a page have new data: that of `source`, or else zeros.
    Write { address: Address, sectors: Sectors, source: Option<Source> },
    /// A stripe has been written whole at a new place, or has become all zeros. A page with no
    /// checksum is unwritten.
    Map { stripe: Stripe, mapping: Mapping, covers: Position, checksums: Vec<Option<Checksum>> },
    /// A row of a stripe is about to be overwritten.
    Row { stripe: Stripe, slot: Slot, row: usize, covers: Position, update: RowUpdate },
}

/// What is new in a row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RowUpdate {
    /// Its data, and then its parity unless there is an `intent`.
    pub cells: SmallVec<[Cell; 1]>,
    /// The checksums of the new parity, which is made durable before any of the data is written.
    pub intent: Option<SectorChecksums>,
}

/// A page of a row that changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Cell {
    pub column: usize,
    /// Its new content. With none, it becomes unwritten.
    pub source: Option<Source>,
    pub was_unwritten: bool,
}

/// What would be unknown if an entry were lost. Later records repeat it for that case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Footprint {
    Sectors(Address, Sectors),
    Stripe(Stripe),
}

impl Cell {
    pub(crate) fn checksum(&self) -> Option<Checksum> {
        self.source.map(|source| source.checksum)
    }
}

impl Entry {
    /// The journal pages that it names, in its own record or an earlier one.
    pub(super) fn sources(&self) -> SmallVec<[Source; 2]> {
        match self {
            Self::Write { source, .. } => source.iter().copied().collect(),
            Self::Map { .. } => SmallVec::new(),
            Self::Row { update, .. } => update.cells.iter().filter_map(|it| it.source).collect(),
        }
    }

    /// A row has none: its data is in the writes before it, and checksums guard its parity.
    pub(super) fn footprint(&self) -> Option<Footprint> {
        match *self {
            Self::Write { address, sectors, .. } => Some(Footprint::Sectors(address, sectors)),
            Self::Map { stripe, .. } => Some(Footprint::Stripe(stripe)),
            Self::Row { .. } => None,
        }
    }
}
