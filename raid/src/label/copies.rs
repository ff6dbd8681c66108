//! A label's four copies on one drive.
//!
//! Each end of the drive has two places, and generations take turns at them. A torn write so
//! leaves the generation before, and damage at one end leaves the other.

use remora_drives::{DriveError, Durability, Queue};
use remora_pages::{PAGE_SIZE, Page, PageMut, Pages, crc32c};
use uuid::Uuid;
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::body::Label;
use super::encoding::{Encoded, Newer, decode};
use crate::format::{FORMAT_VERSION, LABEL_AREA_PAGES, LABEL_PLACE_PAGES};

pub(crate) const MAX_BODY_BYTES: usize = LABEL_PLACE_PAGES * PAGE_SIZE - size_of::<Header>();

const MAGIC: [u8; 8] = *b"REMORA\0L";
/// The checksum covers all that follows it.
const CHECKED_FROM: usize = 12;

/// Every version of the format begins this way.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    checksum: U32,
    version: U32,
    body_bytes: U32,
    drive: [u8; 16],
}

/// What a drive's labels say.
pub(crate) enum Found {
    Nothing,
    Newer(Newer),
    /// The newest of its labels, with how many copies were not fit to read.
    Label {
        drive: Uuid,
        label: Box<Label>,
        damaged: u64,
    },
}

enum Copy {
    Blank,
    /// It claims this version, but its checksum is wrong.
    Damaged(u32),
    Whole {
        version: u32,
        drive: Uuid,
        body: Vec<u8>,
    },
}

/// Where the copies for generations of this `sequence` start.
pub(crate) fn places(drive_pages: u64, sequence: u64) -> [u64; 2] {
    [0, drive_pages - LABEL_AREA_PAGES].map(|end| end + sequence % 2 * LABEL_PLACE_PAGES as u64)
}

/// Durably writes a label's `body` to the drive called `drive`. The writes start at once.
pub(crate) fn write(
    queue: &Queue,
    drive_pages: u64,
    drive: Uuid,
    Encoded { version, sequence, bytes: body }: &Encoded,
) -> impl Future<Output = Result<(), DriveError>> + use<> {
    assert!(body.len() <= MAX_BODY_BYTES, "the label has outgrown its place");
    let body_bytes = U32::new(u32::try_from(body.len()).expect("just checked"));
    let header = Header {
        magic: MAGIC,
        checksum: U32::ZERO,
        version: (*version).into(),
        body_bytes,
        drive: drive.into_bytes(),
    };
    let mut bytes = [header.as_bytes(), &body[..]].concat();
    let checksum = crc32c(&bytes[CHECKED_FROM..]);
    bytes[MAGIC.len()..CHECKED_FROM].copy_from_slice(&checksum.to_le_bytes());
    let to_page = |piece: &[u8]| {
        let mut page = PageMut::zeroed();
        page[..piece.len()].copy_from_slice(piece);
        page.freeze()
    };
    let pages: Pages = bytes.chunks(PAGE_SIZE).map(to_page).collect();
    let [head, tail] =
        places(drive_pages, *sequence).map(|place| queue.write(place, &pages, Durability::Durable));
    async { head.await.and(tail.await) }
}

impl Encoded {
    /// What [`write`] puts on one drive.
    pub(crate) fn pages_per_drive(&self) -> usize {
        2 * (size_of::<Header>() + self.bytes.len()).div_ceil(PAGE_SIZE)
    }
}

/// Durably clears both ends of a drive, of our labels and of anybody else's.
pub(crate) async fn wipe(queue: &Queue, drive_pages: u64) -> Result<(), DriveError> {
    let zeros = vec![Page::zero(); 2 * LABEL_PLACE_PAGES];
    let [head, tail] =
        places(drive_pages, 0).map(|end| queue.write(end, &zeros, Durability::Durable));
    head.await.and(tail.await)
}

/// Reads a drive's labels. A copy that cannot be read counts as damaged, unless none can.
pub(crate) async fn read(queue: &Queue, drive_pages: u64) -> Result<Found, DriveError> {
    if drive_pages < 2 * LABEL_AREA_PAGES {
        return Ok(Found::Nothing);
    }
    let ([first_head, first_tail], [second_head, second_tail]) =
        (places(drive_pages, 0), places(drive_pages, 1));
    let mut copies = Vec::new();
    for place in [first_head, second_head, first_tail, second_tail] {
        match read_copy(queue, place).await {
            Ok(copy) => copies.push(copy),
            Err(DriveError::Medium) => {}
            Err(error) => return Err(error),
        }
    }
    if copies.is_empty() { Err(DriveError::Medium) } else { Ok(choose(&copies)) }
}

async fn read_copy(queue: &Queue, place: u64) -> Result<Copy, DriveError> {
    let mut pages = queue.read(place, 1).await?;
    let (header, _) =
        Header::read_from_prefix(&*pages[0]).expect("a header is smaller than a page");
    let (version, body_bytes) = (header.version.get(), header.body_bytes.get() as usize);
    if header.magic != MAGIC {
        return Ok(Copy::Blank);
    } else if body_bytes > MAX_BODY_BYTES {
        return Ok(Copy::Damaged(version));
    }
    let length = size_of::<Header>() + body_bytes;
    if length > PAGE_SIZE {
        pages.extend(queue.read(place + 1, length.div_ceil(PAGE_SIZE) - 1).await?);
    }
    let mut bytes = Vec::with_capacity(pages.len() * PAGE_SIZE);
    pages.iter().for_each(|page| bytes.extend_from_slice(&**page));
    if crc32c(&bytes[CHECKED_FROM..length]) != header.checksum.get() {
        return Ok(Copy::Damaged(version));
    }
    let body = bytes[size_of::<Header>()..length].to_vec();
    Ok(Copy::Whole { version, drive: Uuid::from_bytes(header.drive), body })
}

fn choose(copies: &[Copy]) -> Found {
    let mut labels: Vec<(Uuid, &[u8], Label)> = Vec::new();
    let mut whole = 0;
    for copy in copies {
        let Copy::Whole { version, drive, body } = copy else { continue };
        // If the drive has shrunk, its far end is hosts' data, which may look like anything.
        if labels.first().is_some_and(|(first, ..)| first != drive) {
            continue;
        }
        whole += 1;
        if labels.iter().all(|(_, seen, _)| seen != body) {
            match decode(*version, body) {
                Ok(label) => labels.extend(label.map(|label| (*drive, &body[..], label))),
                Err(newer) => return Found::Newer(newer),
            }
        }
    }
    let claims_newer = |copy: &Copy| match *copy {
        Copy::Damaged(version) if version > FORMAT_VERSION => Some(version),
        _ => None,
    };
    match labels.into_iter().max_by_key(|(.., label)| label.generation.sequence) {
        Some((drive, _, label)) => {
            Found::Label { drive, label: Box::new(label), damaged: 4 - whole }
        }
        // Rot does not make two copies agree.
        None => match copies.iter().filter_map(claims_newer).collect::<Vec<_>>()[..] {
            [version, same, ..] if version == same => Found::Newer(Newer::Format(version)),
            _ => Found::Nothing,
        },
    }
}
