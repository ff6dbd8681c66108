//! An array after a power cut, with structures that lie and have right checksums.
//!
//! It may refuse to start or fail requests. The offsets are those of `docs/format.md`.

use std::ops::Range;

use remora_drives::sim::SimDrive;
use remora_pages::{PAGE_SIZE, PageMut, crc32c};

use crate::bytes::records;
use crate::crashed::{GEOMETRY, Kind, start_and_use};

const CHECKSUM: Range<usize> = 8..12;
const LABEL_BODY_BYTES: Range<usize> = 16..20;
const LABEL_HEADER_BYTES: usize = 36;
const CATALOGUE_PAGES: Range<u64> = 256..288;
const CATALOGUE_HEADER_BYTES: usize = 6;

/// Edits to the label's JSON, on some drives or all. True if every kind of array still started.
pub fn label(input: &[u8]) -> bool {
    let Some((&spared, edits)) = input.split_first() else { return false };
    let tamper = |kind: Kind| {
        let (rig, drives) = kind.crashed();
        for (_, drive) in (0..).zip(&drives).filter(|(role, _)| spared >> role & 1 == 0) {
            rig.atlas.label_copies().into_iter().for_each(|page| edit_label(drive, page, edits));
        }
        start_and_use(rig)
    };
    Kind::ALL.map(tamper) == [true; 3]
}

fn edit_label(drive: &SimDrive, page: u64, edits: &[u8]) {
    let old: Vec<u8> = (page..page + 4).flat_map(|page| drive.peek(page).to_vec()).collect();
    let length = u32::from_le_bytes(old[LABEL_BODY_BYTES].try_into().expect("it has four bytes"));
    let mut body = old[LABEL_HEADER_BYTES..][..length as usize].to_vec();
    records(edits).for_each(|(how, text)| edit_json(&mut body, how, text));
    let mut bytes = [&old[..LABEL_HEADER_BYTES], &body].concat();
    let length = u32::try_from(body.len()).expect("the input is short");
    bytes[LABEL_BODY_BYTES].copy_from_slice(&length.to_le_bytes());
    seal(drive, page, bytes);
}

/// Edits to the headers of journal records, in all copies. True if every kind of array still started.
pub fn journal(input: &[u8]) -> bool {
    let tamper = |kind: Kind| {
        let (rig, drives) = kind.crashed();
        let peek = |(role, page): (usize, u64)| drives[role].peek(page);
        let pages = (0..2 * GEOMETRY.journal_pages).map(|page| rig.atlas.journal_page(page));
        let headers: Vec<_> =
            pages.filter(|copies| peek(copies[0]).starts_with(b"REMORA\0J")).collect();
        for ([record, offset], new) in records(input) {
            let copies = &headers[usize::from(record) % headers.len()];
            let mut bytes = peek(copies[0]).to_vec();
            bytes[CHECKSUM.end + usize::from(offset)..][..new.len()].copy_from_slice(new);
            copies.iter().for_each(|&(role, page)| seal(&drives[role], page, bytes.clone()));
        }
        start_and_use(rig)
    };
    Kind::ALL.map(tamper) == [true; 3]
}

/// Edits to the pages of the catalogue, on all drives. True if the array still started.
pub fn catalogue(input: &[u8]) -> bool {
    let (rig, drives) = Kind::OneParity.crashed();
    let pages: Vec<u64> =
        CATALOGUE_PAGES.filter(|&page| drives[0].peek(page)[4..6] != [0; 2]).collect();
    for ([nth, offset], new) in records(input) {
        let page = pages[usize::from(nth) % pages.len()];
        let (old, mut edited) = (drives[0].peek(page), drives[0].peek(page).into_mut());
        edited[CATALOGUE_HEADER_BYTES - 2 + usize::from(offset)..][..new.len()]
            .copy_from_slice(new);
        // What binds the page to its place stays in the checksum.
        let difference = crc32c(&old[4..]) ^ crc32c(&edited[4..]);
        edited.iter_mut().zip(difference.to_le_bytes()).for_each(|(byte, bits)| *byte ^= bits);
        let edited = edited.freeze();
        drives.iter().for_each(|drive| drive.poke(page, edited.clone()));
    }
    start_and_use(rig)
}

/// Sets the `nth` value to a number, or overwrites it with `text`.
fn edit_json(json: &mut Vec<u8>, [nth, small, shift]: [u8; 3], text: &[u8]) {
    let is_mark = |byte: &u8| b":,[]{}".contains(byte);
    let starts = (1..json.len()).filter(|&at| b":[".contains(&json[at - 1]) && !is_mark(&json[at]));
    let Some(start) = starts.cycle().nth(nth.into()) else { return };
    let end = json[start..].iter().position(is_mark).map_or(json.len(), |length| start + length);
    let number = (u64::from(small) << (shift % 64)).wrapping_sub((shift / 128).into()).to_string();
    json.splice(start..end, if text.is_empty() { number.as_bytes() } else { text }.to_vec());
}

fn seal(drive: &SimDrive, first_page: u64, mut bytes: Vec<u8>) {
    let checksum = crc32c(&bytes[CHECKSUM.end..]);
    bytes[CHECKSUM].copy_from_slice(&checksum.to_le_bytes());
    for (page, piece) in (first_page..).zip(bytes.chunks(PAGE_SIZE)) {
        let mut content = PageMut::zeroed();
        content[..piece.len()].copy_from_slice(piece);
        drive.poke(page, content.freeze());
    }
}
