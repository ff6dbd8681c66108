//! Entries as bytes. Each takes the first kind that can express it.

use smallvec::SmallVec;

use super::bytes::{Reader, put_count};
use super::entry::{Cell, Entry, Footprint, RowUpdate, Source};
use crate::format::{MAX_SLOTS, SLOTS_PER_MAP_ENTRY};
use crate::integrity::{Checksum, SectorChecksums};
use crate::layout::Layout;
use crate::table::Mapping;
use crate::units::{Address, Position, Sectors, Slot, Stripe};

const WRITE: u8 = 1;
const ZERO: u8 = 2;
const MAP: u8 = 3;
const ROW: u8 = 4;
const SPARSE_MAP: u8 = 5;
const SPARSE_ROW: u8 = 6;
const INTENT: u8 = 7;

/// The flags of a cell.
const HAS_SOURCE: u8 = 1;
const WAS_UNWRITTEN: u8 = 2;

impl Entry {
    pub(crate) const WRITE_BYTES: usize = 22;

    /// The most that the entry for a stripe of so many pages takes, if so many of them are written.
    pub(crate) const fn map_bytes(pages: usize, written: usize) -> usize {
        25 + pages.div_ceil(8) + 4 * written
    }

    pub(crate) const fn row_bytes(cells: usize, is_intent: bool) -> usize {
        29 + 14 * cells + if is_intent { size_of::<SectorChecksums>() } else { 0 }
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
                let is_sparse = |slot: &Slot| !is_narrow(*slot) || checksums.contains(&None);
                let sparse_slot = mapping.slot().filter(is_sparse);
                bytes.push(if sparse_slot.is_some() { SPARSE_MAP } else { MAP });
                bytes.extend(stripe.0.to_le_bytes());
                match sparse_slot {
                    Some(slot) => bytes.extend(slot.0.to_le_bytes()),
                    None => bytes.extend(mapping.encode().0.to_le_bytes()),
                }
                bytes.extend(covers.0.to_le_bytes());
                if sparse_slot.is_some() {
                    let bits = |eight: &[Option<_>]| {
                        eight.iter().rfold(0, |bits, it| bits << 1 | u8::from(it.is_some()))
                    };
                    bytes.extend(checksums.chunks(8).map(bits));
                }
                put_checksums(bytes, checksums.iter().flatten());
            }
            Self::Row { stripe, slot, row, covers, update: RowUpdate { cells, intent } } => {
                let is_plain = |cell: &Cell| cell.source.is_some() && !cell.was_unwritten;
                let kind = match intent {
                    Some(_) => INTENT,
                    None if is_narrow(*slot) && cells.iter().all(is_plain) => ROW,
                    None => SPARSE_ROW,
                };
                bytes.push(kind);
                bytes.extend(stripe.0.to_le_bytes());
                bytes.extend(&slot.0.to_le_bytes()[..if kind == ROW { 4 } else { 8 }]);
                put_count(bytes, *row);
                bytes.extend(covers.0.to_le_bytes());
                put_count(bytes, cells.len());
                cells.iter().for_each(|cell| put_cell(bytes, cell, kind));
                put_checksums(bytes, intent.iter().flatten());
            }
        }
    }

    /// `None` if the bytes are no entry, or name something that the array does not have.
    pub(super) fn decode(reader: &mut Reader<'_>, layout: &Layout) -> Option<Self> {
        match reader.u8()? {
            kind @ (WRITE | ZERO) => {
                let (address, sectors) = (Address(reader.u64()?), Sectors(reader.u8()?));
                let source = if kind == WRITE { Some(source(reader)?) } else { None };
                within(layout, layout.geometry.stripe_of(address).0)?;
                Some(Self::Write { address, sectors, source })
            }
            kind @ (MAP | SPARSE_MAP) => Self::decode_map(reader, layout, kind),
            kind @ (ROW | SPARSE_ROW | INTENT) => Self::decode_row(reader, layout, kind),
            _ => None,
        }
    }

    fn decode_map(reader: &mut Reader<'_>, layout: &Layout, kind: u8) -> Option<Self> {
        let stripe = within(layout, Stripe(reader.u64()?))?;
        let mapping = match kind {
            MAP => Mapping::decode(reader.u32()?, 0),
            _ => Mapping::At(Slot(reader.u64().filter(|&slot| slot < layout.slot_limit())?)),
        };
        let covers = Position(reader.u64()?);
        let pages = if mapping.slot().is_some() { layout.geometry.stripe_pages() } else { 0 };
        let bits = if kind == MAP { None } else { Some(reader.bytes(pages.div_ceil(8))?) };
        let is_written =
            |nth: usize| bits.as_ref().is_none_or(|it| it[nth / 8] >> (nth % 8) & 1 == 1);
        let checksum = |nth| if is_written(nth) { checksum(reader).map(Some) } else { Some(None) };
        let checksums = (0..pages).map(checksum).collect::<Option<_>>()?;
        Some(Self::Map { stripe, mapping, covers, checksums })
    }

    fn decode_row(reader: &mut Reader<'_>, layout: &Layout, kind: u8) -> Option<Self> {
        let (geometry, stripe) = (&layout.geometry, within(layout, Stripe(reader.u64()?))?);
        let slot = Slot(if kind == ROW { reader.u32()?.into() } else { reader.u64()? });
        let (row, covers) = (reader.count()?, Position(reader.u64()?));
        let cells: SmallVec<[Cell; 1]> =
            (0..reader.count()?).map(|_| cell(reader, kind)).collect::<Option<_>>()?;
        let mut intent = (kind == INTENT).then(SectorChecksums::default);
        for sector in intent.iter_mut().flatten() {
            *sector = checksum(reader)?;
        }
        let columns = if kind == INTENT { geometry.columns() } else { geometry.width };
        let fits = slot.0 < MAX_SLOTS
            && row < geometry.chunk_pages
            && (kind != INTENT || geometry.parity == 1)
            && cells.iter().all(|cell| cell.column < columns);
        fits.then_some(Self::Row { stripe, slot, row, covers, update: RowUpdate { cells, intent } })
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

    pub(super) fn decode(reader: &mut Reader<'_>, layout: &Layout) -> Option<Self> {
        let encoded = reader.u64()?;
        let (number, sectors) = (encoded >> 8, encoded.to_le_bytes()[0]);
        if sectors == 0 {
            return within(layout, Stripe(number)).map(Self::Stripe);
        }
        within(layout, layout.geometry.stripe_of(Address(number)).0)?;
        Some(Self::Sectors(Address(number), Sectors(sectors)))
    }
}

fn is_narrow(slot: Slot) -> bool {
    slot.0 < SLOTS_PER_MAP_ENTRY
}

fn within(layout: &Layout, stripe: Stripe) -> Option<Stripe> {
    (stripe.0 < layout.geometry.stripes_in(layout.extents())).then_some(stripe)
}

fn put_checksums<'a>(bytes: &mut Vec<u8>, checksums: impl Iterator<Item = &'a Checksum>) {
    checksums.for_each(|checksum| bytes.extend(checksum.0.to_le_bytes()));
}

fn checksum(reader: &mut Reader<'_>) -> Option<Checksum> {
    reader.u32().map(Checksum)
}

fn put_source(bytes: &mut Vec<u8>, source: Source) {
    bytes.extend(source.position.0.to_le_bytes());
    bytes.extend(source.checksum.0.to_le_bytes());
}

fn source(reader: &mut Reader<'_>) -> Option<Source> {
    Some(Source { position: Position(reader.u64()?), checksum: checksum(reader)? })
}

fn put_cell(bytes: &mut Vec<u8>, cell: &Cell, kind: u8) {
    let flags =
        u8::from(cell.source.is_some()) * HAS_SOURCE + u8::from(cell.was_unwritten) * WAS_UNWRITTEN;
    let column = u8::try_from(cell.column).expect("stripes are not so wide");
    bytes.extend([column, if kind == ROW { 0 } else { flags }]);
    cell.source.inspect(|&source| put_source(bytes, source));
}

fn cell(reader: &mut Reader<'_>, kind: u8) -> Option<Cell> {
    let (column, flags) = match kind {
        ROW => (reader.count()?, HAS_SOURCE),
        _ => (reader.u8()?.into(), reader.u8()?),
    };
    let source = if flags & HAS_SOURCE == 0 { None } else { Some(source(reader)?) };
    Some(Cell { column, source, was_unwritten: flags & WAS_UNWRITTEN != 0 })
}
