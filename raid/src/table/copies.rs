//! Table pages on the drives: their encoding, and piecing one together from its copies.

use remora_block::SECTOR_SIZE;
use remora_drives::Durability;
use remora_pages::{PAGE_SIZE, Page, PageMut, crc32c};
use uuid::Uuid;
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::error::BlockResult;
use crate::format::{ENTRIES_PER_PAGE, LOST, TablePage, Version};
use crate::layout::TableShape;
use crate::members::{Members, Writes};

type Entries = [u32; ENTRIES_PER_PAGE];

/// The entry of a page of checksums for a page that counts as zeros, whatever its drive has.
pub(super) const UNWRITTEN: u32 = LOST - 1;

/// The entry for a checksum. It is never mistaken for the mark.
pub(super) fn checksum_entry(bound: u32) -> u32 {
    if bound == UNWRITTEN { UNWRITTEN - 1 } else { bound }
}

const SECTORS: usize = PAGE_SIZE / SECTOR_SIZE;
const ENTRIES_PER_SECTOR: usize = ENTRIES_PER_PAGE / SECTORS;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Sector {
    checksum: U32,
    version: U32,
    entries: [U32; ENTRIES_PER_SECTOR],
}
const _: () = assert!(size_of::<Sector>() == SECTOR_SIZE);

/// A table page as its copies have it.
pub(super) struct Loaded {
    pub(super) entries: Entries,
    /// A copy that was looked at was wrong, so the page should be written again.
    pub(super) damaged: bool,
}

/// How many copies of a page to look at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Depth {
    AsNeeded,
    All,
}

/// Reads and writes the copies of one table's pages.
pub(super) struct TableCopies {
    pub(super) shape: TableShape,
    array: Uuid,
    /// Which of the array's tables it is.
    pub(super) number: usize,
}

impl TableCopies {
    pub(super) fn new(shape: TableShape, array: Uuid, number: usize) -> Self {
        Self { shape, array, number }
    }

    fn holds_checksums(&self, page: TablePage) -> bool {
        page.0 < self.shape.first_map_page
    }

    /// Ties a sector to its place and its array, so that a misdirected or left-over one fails.
    fn checksum(&self, sector: &Sector, page: TablePage, nth: usize) -> u32 {
        let mut place = [0; 24];
        place[..16].copy_from_slice(self.array.as_bytes());
        let number = ((self.number as u64) << 48) + page.0;
        place[16..].copy_from_slice(&(number * SECTORS as u64 + nth as u64).to_le_bytes());
        crc32c(&sector.as_bytes()[4..]) ^ crc32c(&place)
    }

    /// Missing `entries` are zero.
    pub(super) fn encode(
        &self,
        page: TablePage,
        version: Version,
        mut entries: impl Iterator<Item = u32>,
    ) -> Page {
        let mut bytes = PageMut::recycled();
        let sectors =
            <[Sector; SECTORS]>::mut_from_bytes(&mut *bytes).expect("the sizes are equal");
        for (nth, sector) in sectors.iter_mut().enumerate() {
            sector.version = version.0.into();
            sector.entries.fill_with(|| entries.next().unwrap_or(0).into());
            let has_marks =
                self.holds_checksums(page) && sector.entries.contains(&UNWRITTEN.into());
            let checksum = self.checksum(sector, page, nth);
            sector.checksum = if has_marks { !checksum } else { checksum }.into();
        }
        bytes.freeze()
    }

    /// Starts writing every copy of `pages`, which follow each other within one run.
    pub(super) fn write_run(
        &self,
        members: &Members,
        writes: &mut Writes,
        first: TablePage,
        pages: &[Page],
    ) {
        let (mirror, number) = self.shape.mirror_of(first);
        for copy in 0..mirror.copies {
            members.write(
                writes,
                members.locate_copy(mirror, number, copy),
                pages,
                Durability::Volatile,
            );
        }
    }

    /// Takes each sector from the first copy that has it right. `first_copy` spares a read.
    pub(super) async fn load(
        &self,
        members: &Members,
        page: TablePage,
        expected: Version,
        mut first_copy: Option<Page>,
        depth: Depth,
    ) -> BlockResult<Loaded> {
        let mut loaded = Loaded { entries: [LOST; ENTRIES_PER_PAGE], damaged: false };
        let changes = members.changes();
        match expected {
            Version::NEVER => return Ok(Loaded { entries: [0; ENTRIES_PER_PAGE], damaged: false }),
            Version::UNKNOWN => return Ok(loaded),
            _ => {}
        }
        let (mirror, number) = self.shape.mirror_of(page);
        let mut found = [false; SECTORS];
        for copy in 0..mirror.copies {
            let place = members.locate_copy(mirror, number, copy);
            if !members.is_readable(place.role) {
                first_copy = None;
                continue;
            }
            let bytes = match first_copy.take() {
                Some(bytes) => Some(bytes),
                None => members.read_page(place).await?,
            };
            let right = bytes.map_or(0, |bytes| {
                let fits = |version: Version| version.satisfies(expected);
                self.take_sectors(&bytes, page, fits, &mut loaded.entries, &mut found)
            });
            loaded.damaged |= right < SECTORS;
            if depth == Depth::AsNeeded && found == [true; SECTORS] {
                break;
            }
        }
        // A stale drive may have a later version from a history that was given up, so only the very
        // one that the directory names will do.
        for copy in 0..mirror.copies {
            if found != [true; SECTORS] {
                let offers =
                    members.read_stale(members.locate_copy(mirror, number, copy), 1).await?;
                for bytes in offers.iter().flatten().flatten() {
                    let fits = |version| version == expected;
                    self.take_sectors(bytes, page, fits, &mut loaded.entries, &mut found);
                    loaded.damaged = true;
                }
            }
        }
        loaded.damaged &= !members.is_read_only();
        if found == [true; SECTORS] {
            members.counters.repaired_metadata(u64::from(loaded.damaged));
        } else if members.changes() != changes {
            return Box::pin(self.load(members, page, expected, None, depth)).await;
        } else {
            // Left as it is, in case a drive that cannot read it now can later.
            loaded.damaged = false;
            members.counters.lost(1);
        }
        Ok(loaded)
    }

    /// Copies out the right sectors that were not yet `found`, and says how many are right.
    fn take_sectors(
        &self,
        bytes: &Page,
        page: TablePage,
        fits: impl Fn(Version) -> bool,
        entries: &mut Entries,
        found: &mut [bool; SECTORS],
    ) -> usize {
        let sectors = <[Sector; SECTORS]>::ref_from_bytes(&**bytes).expect("the sizes are equal");
        let mut right = 0;
        for (nth, (sector, entries)) in
            sectors.iter().zip(entries.chunks_mut(ENTRIES_PER_SECTOR)).enumerate()
        {
            let checksum = self.checksum(sector, page, nth);
            let has_marks = self.holds_checksums(page) && sector.checksum == !checksum;
            if (has_marks || sector.checksum == checksum) && fits(Version(sector.version.get())) {
                right += 1;
                if !std::mem::replace(&mut found[nth], true) {
                    for (entry, stored) in entries.iter_mut().zip(sector.entries.map(U32::get)) {
                        // Format 1 had no marks, so there a checksum may look like one.
                        let is_checksum = self.holds_checksums(page) && !has_marks;
                        *entry = if is_checksum { checksum_entry(stored) } else { stored };
                    }
                }
            }
        }
        right
    }
}
