//! The changes that a record can hold, and their encoding.

use smallvec::SmallVec;

use crate::integrity::Checksum;
use crate::layout::Geometry;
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
    /// A stripe has been written whole at a new place, or has become all zeros.
    Map { stripe: Stripe, mapping: Mapping, covers: Position, checksums: Vec<Checksum> },
    /// A row of a stripe is about to be overwritten. The last of its `cells` is the parity.
    Row {
        stripe: Stripe,
        slot: Slot,
        row: usize,
        covers: Position,
        cells: SmallVec<[(usize, Source); 2]>,
    },
}

/// What would be unknown if an entry were lost. Later records repeat it for that case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Footprint {
    Sectors(Address, Sectors),
    Stripe(Stripe),
}

const WRITE: u8 = 1;
const ZERO: u8 = 2;
const MAP: u8 = 3;
const ROW: u8 = 4;

/// Reads little-endian numbers off the front of some bytes.
pub(super) struct Reader<'a>(pub &'a [u8]);

impl Reader<'_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*bytes)
    }

    fn u8(&mut self) -> Option<u8> {
        self.take().map(u8::from_le_bytes)
    }

    pub(super) fn count(&mut self) -> Option<usize> {
        self.take().map(u16::from_le_bytes).map(usize::from)
    }

    fn u32(&mut self) -> Option<u32> {
        self.take().map(u32::from_le_bytes)
    }

    pub(super) fn u64(&mut self) -> Option<u64> {
        self.take().map(u64::from_le_bytes)
    }

    fn source(&mut self) -> Option<Source> {
        Some(Source { position: Position(self.u64()?), checksum: Checksum(self.u32()?) })
    }

    fn stripe(&mut self, geometry: &Geometry) -> Option<Stripe> {
        self.u64().filter(|&stripe| stripe < geometry.stripes()).map(Stripe)
    }
}

pub(super) fn put_count(bytes: &mut Vec<u8>, count: usize) {
    bytes.extend(u16::try_from(count).expect("the geometry keeps counts small").to_le_bytes());
}

fn put_source(bytes: &mut Vec<u8>, source: Source) {
    bytes.extend(source.position.0.to_le_bytes());
    bytes.extend(source.checksum.0.to_le_bytes());
}

impl Entry {
    pub(crate) const WRITE_BYTES: usize = 22;

    pub(crate) const fn map_bytes(checksums: usize) -> usize {
        21 + 4 * checksums
    }

    pub(crate) const fn row_bytes(cells: usize) -> usize {
        25 + 14 * cells
    }

    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::Write { address, sectors, source } => {
                bytes.push(if source.is_some() { WRITE } else { ZERO });
                bytes.extend(address.0.to_le_bytes());
                bytes.push(sectors.0);
                source.inspect(|&source| put_source(bytes, source));
            }
            Self::Map { stripe, mapping, covers, checksums } => {
                bytes.push(MAP);
                bytes.extend(stripe.0.to_le_bytes());
                bytes.extend(mapping.encode().to_le_bytes());
                bytes.extend(covers.0.to_le_bytes());
                checksums.iter().for_each(|checksum| bytes.extend(checksum.0.to_le_bytes()));
            }
            Self::Row { stripe, slot, row, covers, cells } => {
                bytes.push(ROW);
                bytes.extend(stripe.0.to_le_bytes());
                bytes.extend(slot.0.to_le_bytes());
                put_count(bytes, *row);
                bytes.extend(covers.0.to_le_bytes());
                put_count(bytes, cells.len());
                for &(column, source) in cells {
                    put_count(bytes, column);
                    put_source(bytes, source);
                }
            }
        }
    }

    /// `None` if the bytes are no entry, or name something that the array does not have.
    pub(super) fn decode(reader: &mut Reader<'_>, geometry: &Geometry) -> Option<Self> {
        match reader.u8()? {
            kind @ (WRITE | ZERO) => {
                let (address, sectors) = (Address(reader.u64()?), Sectors(reader.u8()?));
                let source = if kind == WRITE { Some(reader.source()?) } else { None };
                (geometry.stripe_of(address).0.0 < geometry.stripes()).then_some(Self::Write {
                    address,
                    sectors,
                    source,
                })
            }
            MAP => {
                let (stripe, mapping, covers) = (
                    reader.stripe(geometry)?,
                    Mapping::decode(reader.u32()?),
                    Position(reader.u64()?),
                );
                let count = if mapping.slot().is_some() { geometry.stripe_pages() } else { 0 };
                let checksums =
                    (0..count).map(|_| reader.u32().map(Checksum)).collect::<Option<_>>()?;
                mapping.slot().is_none_or(|slot| slot.0 < geometry.slots).then_some(Self::Map {
                    stripe,
                    mapping,
                    covers,
                    checksums,
                })
            }
            ROW => {
                let (stripe, slot) = (reader.stripe(geometry)?, Slot(reader.u32()?));
                let (row, covers) = (reader.count()?, Position(reader.u64()?));
                let cells: SmallVec<[(usize, Source); 2]> = (0..reader.count()?)
                    .map(|_| Some((reader.count()?, reader.source()?)))
                    .collect::<Option<_>>()?;
                let fits = slot.0 < geometry.slots
                    && row < geometry.chunk_pages
                    && cells.iter().all(|cell| cell.0 < geometry.drives);
                fits.then_some(Self::Row { stripe, slot, row, covers, cells })
            }
            _ => None,
        }
    }

    /// The journal pages that it names, in its own record or an earlier one.
    pub(super) fn sources(&self) -> SmallVec<[Source; 2]> {
        match self {
            Self::Write { source, .. } => source.iter().copied().collect(),
            Self::Map { .. } => SmallVec::new(),
            Self::Row { cells, .. } => cells.iter().map(|cell| cell.1).collect(),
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

impl Footprint {
    pub(super) const BYTES: usize = 8;

    pub(super) fn encode(self) -> u64 {
        match self {
            Self::Sectors(address, sectors) => address.0 << 8 | u64::from(sectors.0),
            Self::Stripe(stripe) => stripe.0 << 8,
        }
    }

    pub(super) fn decode(reader: &mut Reader<'_>, geometry: &Geometry) -> Option<Self> {
        let encoded = reader.u64()?;
        let (number, sectors) = (encoded >> 8, encoded.to_le_bytes()[0]);
        let (stripe, footprint) = match sectors {
            0 => (Stripe(number), Self::Stripe(Stripe(number))),
            _ => (
                geometry.stripe_of(Address(number)).0,
                Self::Sectors(Address(number), Sectors(sectors)),
            ),
        };
        (stripe.0 < geometry.stripes()).then_some(footprint)
    }
}
