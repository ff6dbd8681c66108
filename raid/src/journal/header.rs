//! A record's first page: its entries, and an echo of the records just before it.
//!
//! The echo says only which sectors those records changed. If both copies of one are lost, that is
//! enough to fail the reads of just those sectors, instead of answering them with old data.

use std::collections::VecDeque;

use remora_pages::{PAGE_SIZE, Page, PageMut, crc32c};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::bytes::{Reader, put_count};
use super::entry::{Entry, Footprint};
use super::ring::Ring;
use crate::layout::{Layout, MAX_STRIPE_PAGES};
use crate::units::Position;

pub(super) const MAX_ENTRIES: usize = 128;
pub(super) const MAX_ENTRY_BYTES: usize = 2816;
const MAX_ECHO_BYTES: usize = PAGE_SIZE - size_of::<Fixed>() - MAX_ENTRY_BYTES;
const _: () = assert!(Entry::map_bytes(MAX_STRIPE_PAGES, MAX_STRIPE_PAGES) <= MAX_ENTRY_BYTES);
const _: () = assert!(10 + MAX_ENTRIES * Footprint::BYTES <= MAX_ECHO_BYTES);

const MAGIC: [u8; 8] = *b"REMORA\0J";
/// The checksum covers the rest of the page.
const CHECKED_FROM: usize = 12;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Fixed {
    magic: [u8; 8],
    checksum: U32,
    epoch: U64,
    position: U64,
    acknowledged: U64,
    lane: U16,
    carried_pages: U16,
    entry_bytes: U16,
    echo_bytes: U16,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub position: Position,
    pub end: Position,
    /// Every record before this position was durable when this one was written.
    pub acknowledged: Position,
    pub entries: Vec<Entry>,
    /// The records that came last before this one, with none left out.
    pub echoes: Vec<(Position, Vec<Footprint>)>,
}

/// Writes the headers of one lane, and remembers what to echo.
#[derive(Default)]
pub(super) struct HeaderWriter {
    entry_bytes: Vec<u8>,
    echo_bytes: Vec<u8>,
    echo_lengths: VecDeque<usize>,
}

impl HeaderWriter {
    pub(super) fn encode(
        &mut self,
        ring: &Ring,
        position: Position,
        acknowledged: Position,
        entries: &[Entry],
        carried_pages: usize,
    ) -> Page {
        self.entry_bytes.clear();
        entries.iter().for_each(|entry| entry.encode(&mut self.entry_bytes));
        let short = |count: usize| U16::new(u16::try_from(count).expect("a record is small"));
        let fixed = Fixed {
            magic: MAGIC,
            checksum: U32::ZERO,
            epoch: ring.epoch.into(),
            position: position.0.into(),
            acknowledged: acknowledged.0.into(),
            lane: ring.lane.into(),
            carried_pages: short(carried_pages),
            entry_bytes: short(self.entry_bytes.len()),
            echo_bytes: short(self.echo_bytes.len()),
        };
        let mut page = PageMut::recycled();
        let mut rest = &mut page[..];
        for part in [fixed.as_bytes(), &self.entry_bytes, &self.echo_bytes] {
            rest.split_off_mut(..part.len())
                .expect("the limits add up to a page")
                .copy_from_slice(part);
        }
        rest.fill(0);
        let checksum = crc32c(&page[CHECKED_FROM..]);
        page[MAGIC.len()..CHECKED_FROM].copy_from_slice(&checksum.to_le_bytes());
        self.remember(position, entries);
        page.freeze()
    }

    fn remember(&mut self, position: Position, entries: &[Entry]) {
        let (before, footprints) =
            (self.echo_bytes.len(), entries.iter().filter_map(Entry::footprint));
        self.echo_bytes.extend(position.0.to_le_bytes());
        put_count(&mut self.echo_bytes, footprints.clone().count());
        footprints.for_each(|footprint| self.echo_bytes.extend(footprint.encode().to_le_bytes()));
        self.echo_lengths.push_back(self.echo_bytes.len() - before);
        let mut forgotten = 0;
        while self.echo_bytes.len() - forgotten > MAX_ECHO_BYTES {
            forgotten += self.echo_lengths.pop_front().expect("the lengths add up to the bytes");
        }
        self.echo_bytes.drain(..forgotten);
    }
}

impl Header {
    /// `None` unless `page` is a whole header of this lane and epoch.
    pub(super) fn decode(page: &[u8; PAGE_SIZE], ring: &Ring, layout: &Layout) -> Option<Self> {
        let (fixed, rest) = Fixed::ref_from_prefix(page).ok()?;
        let is_ours = fixed.magic == MAGIC && fixed.epoch == ring.epoch && fixed.lane == ring.lane;
        if !is_ours
            || fixed.checksum != crc32c(&page[CHECKED_FROM..])
            || fixed.acknowledged > fixed.position
        {
            return None;
        }
        let (entry_bytes, rest) = rest.split_at_checked(fixed.entry_bytes.get().into())?;
        let (mut entries, mut reader) = (Vec::new(), Reader(entry_bytes));
        while !reader.0.is_empty() {
            entries.push(Entry::decode(&mut reader, layout)?);
        }
        let (mut echoes, mut reader) =
            (Vec::new(), Reader(rest.get(..fixed.echo_bytes.get().into())?));
        while !reader.0.is_empty() {
            let position = Position(reader.u64()?);
            let footprints = (0..reader.count()?).map(|_| Footprint::decode(&mut reader, layout));
            echoes.push((position, footprints.collect::<Option<_>>()?));
        }
        let position = Position(fixed.position.get());
        let end = Position(position.0.checked_add(1 + u64::from(fixed.carried_pages.get()))?);
        Some(Self {
            position,
            end,
            acknowledged: Position(fixed.acknowledged.get()),
            entries,
            echoes,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::integrity::Checksum;
    use crate::journal::{Cell, RowUpdate, Source};
    use crate::label::JournalState;
    use crate::plan;
    use crate::table::Mapping;
    use crate::units::{Address, Sectors, Slot, Stripe};

    fn second_header() -> (Page, Ring, Layout, Vec<Entry>) {
        let layout = plan::smallest(4096);
        let ring = Ring::new(
            &layout,
            &JournalState { epoch: 9, ..JournalState::new(&layout, 1, false, 1) },
            0,
        );
        let (source, covers) =
            (Source { position: Position(1), checksum: Checksum(2) }, Position(3));
        let plain = Cell { column: 1, source: Some(source), was_unwritten: false };
        let row = |slot, cells: &[Cell], intent| {
            let update = RowUpdate { cells: cells.into(), intent };
            Entry::Row { stripe: Stripe(1), slot: Slot(slot), row: 0, covers, update }
        };
        let entries = vec![
            Entry::Write { address: Address(4), sectors: Sectors(5), source: Some(source) },
            Entry::Write { address: Address(6), sectors: Sectors::ALL, source: None },
            Entry::Map {
                stripe: Stripe(7),
                mapping: Mapping::At(Slot(8)),
                covers,
                checksums: vec![Some(Checksum(1)); 2],
            },
            Entry::Map { stripe: Stripe(9), mapping: Mapping::Unmapped, covers, checksums: vec![] },
            Entry::Map {
                stripe: Stripe(3),
                mapping: Mapping::At(Slot(2)),
                covers,
                checksums: vec![None, Some(Checksum(5))],
            },
            row(2, &[plain, Cell { column: 2, ..plain }], None),
            row(1 << 40, &[plain], None),
            row(2, &[Cell { source: None, ..plain }], None),
            row(2, &[Cell { was_unwritten: true, ..plain }], Some([Checksum(6); 8])),
        ];
        let mut writer = HeaderWriter::default();
        writer.encode(&ring, Position(0), Position(0), &entries[..1], 1);
        (writer.encode(&ring, Position(2), Position(2), &entries, 3), ring, layout, entries)
    }

    #[test]
    fn a_header_comes_back_with_the_echo_of_the_one_before() {
        let (page, ring, layout, entries) = second_header();
        let echoes = vec![(Position(0), vec![Footprint::Sectors(Address(4), Sectors(5))])];
        let expected = Header {
            position: Position(2),
            end: Position(6),
            acknowledged: Position(2),
            entries,
            echoes,
        };
        assert_eq!(Header::decode(&page, &ring, &layout), Some(expected));
        assert_eq!(Header::decode(&page, &Ring { epoch: 10, ..ring }, &layout), None);
        assert_eq!(Header::decode(&page, &Ring { lane: 1, ..ring }, &layout), None);
    }

    #[test]
    fn a_header_with_a_right_checksum_and_wrong_bytes_stays_inside_the_array() {
        let (page, ring, layout, _) = second_header();
        let (mut random, mut accepted) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let mut page = PageMut::copy_of(&page);
            (0..random.usize(1..4)).for_each(|_| page[random.usize(20..420)] = random.u8(..));
            let checksum = crc32c(&page[CHECKED_FROM..]);
            page[MAGIC.len()..CHECKED_FROM].copy_from_slice(&checksum.to_le_bytes());
            for entry in
                Header::decode(&page, &ring, &layout).into_iter().flat_map(|header| header.entries)
            {
                let stripe = match entry {
                    Entry::Write { address, .. } => layout.geometry.stripe_of(address).0,
                    Entry::Map { stripe, .. } | Entry::Row { stripe, .. } => stripe,
                };
                assert!(stripe.0 < layout.geometry.stripes_in(layout.extents()));
                accepted += 1;
            }
        }
        assert!(accepted > 1000);
    }
}
