//! An array after a power cut, with labels or journal records that lie and have right checksums.
//!
//! It may refuse to start or fail requests. The offsets are those of `docs/format.md`.

use std::time::Duration;

use remora_block::ByteRange;
use remora_drives::sim::{SimDrive, Snapshot};
use remora_loop::{self as reactor, Simulation};
use remora_pages::{PAGE_SIZE, PageMut, crc32c};
use remora_raid::Options;
use remora_raid::simulation::{Geometry, Place};
use remora_simulator::rig::{Disk, Rig, Stamp};

use crate::bytes::records;

const GEOMETRY: Geometry = Geometry {
    drives: 4,
    chunk_pages: 2,
    extent_stripes: 4,
    extents: 4,
    slots: 24,
    journal_pages: 128,
    run_pages: 16,
};
const VOLUME: ByteRange = ByteRange::new(0, 192 << 10);
const CHECKSUM: std::ops::Range<usize> = 8..12;
const LABEL_BODY_BYTES: std::ops::Range<usize> = 16..20;
const LABEL_HEADER_BYTES: usize = 36;

/// Edits to the label's JSON, on some drives or all. True if the array still started.
pub fn label(input: &[u8]) -> bool {
    let Some((&spared, edits)) = input.split_first() else { return false };
    let rig = crashed_array();
    for role in (0..GEOMETRY.drives).filter(|role| spared >> role & 1 == 0) {
        for page in rig.atlas.label_copies() {
            let old = member(&rig, role).peek(page);
            let mut body = old[LABEL_HEADER_BYTES..].to_vec();
            body.retain(|&byte| byte != 0);
            records(edits).for_each(|(how, text)| edit_json(&mut body, how, text));
            body.truncate(PAGE_SIZE - LABEL_HEADER_BYTES);
            let mut bytes = [&old[..LABEL_HEADER_BYTES], &body].concat();
            let length = u32::try_from(body.len()).expect("it is within a page");
            bytes[LABEL_BODY_BYTES].copy_from_slice(&length.to_le_bytes());
            seal(&rig, (role, page), bytes);
        }
    }
    start_and_use(rig)
}

/// Edits to the headers of journal records, in both copies. True if the array still started.
pub fn journal(input: &[u8]) -> bool {
    let rig = crashed_array();
    let peek = |(role, page): Place| member(&rig, role).peek(page);
    let pages = (0..2 * GEOMETRY.journal_pages).map(|page| rig.atlas.journal_page(page));
    let headers: Vec<_> =
        pages.filter(|copies| peek(copies[0]).starts_with(b"REMORA\0J")).collect();
    for ([record, offset], new) in records(input) {
        let copies = &headers[usize::from(record) % headers.len()];
        let mut bytes = peek(copies[0]).to_vec();
        bytes[CHECKSUM.end + usize::from(offset)..][..new.len()].copy_from_slice(new);
        copies.iter().for_each(|&place| seal(&rig, place, bytes.clone()));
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

fn seal(rig: &Rig, (role, page): Place, mut bytes: Vec<u8>) {
    let checksum = crc32c(&bytes[CHECKSUM.end..]);
    bytes[CHECKSUM].copy_from_slice(&checksum.to_le_bytes());
    let mut content = PageMut::zeroed();
    content[..bytes.len()].copy_from_slice(&bytes);
    member(rig, role).poke(page, content.freeze());
}

fn member(rig: &Rig, role: usize) -> SimDrive {
    rig.drive(&rig.spec.drives[role])
}

fn crashed_array() -> Rig {
    thread_local!(static DRIVES: Vec<Snapshot> = write_and_crash());
    let rig = Rig::new(1, GEOMETRY, 0, 512);
    DRIVES.with(|drives| (0..).zip(drives).for_each(|(role, it)| member(&rig, role).restore(it)));
    rig
}

/// Leaves every kind of entry in two lanes.
fn write_and_crash() -> Vec<Snapshot> {
    let rig = Rig::new(1, GEOMETRY, 0, 512);
    let own = rig.clone();
    Simulation::new(2, 1).block_on(async move {
        let node = own.start(Options::default(), 0).await.expect("it is new");
        node.array.create_volume("v", VOLUME.length, 512).await.expect("it has room");
        node.attach_volumes().await;
        let mut disk = Disk::new(node.volume("v").expect("it was created"));
        let small = (0..14).map(|nth| (ByteRange::new(nth * 26 * 512, 2048), Stamp(nth % 5)));
        for (range, stamp) in [(VOLUME, Stamp(9))].into_iter().chain(small) {
            disk.write(range, stamp).await.expect("nothing is wrong yet");
        }
    });
    rig.drives.cut_power();
    (0..GEOMETRY.drives).map(|role| member(&rig, role).snapshot()).collect()
}

fn start_and_use(rig: Rig) -> bool {
    let work = async move {
        let Ok(node) = rig.start(Options::default(), 0).await else { return false };
        let volumes = node.array.exports().into_iter().map(|export| export.volume);
        for mut disk in volumes.map(Disk::new) {
            let _ = disk.read(VOLUME).await;
            let _ = disk.write(ByteRange::new(512, 64 << 10), Stamp(1)).await;
        }
        let _ = node.array.create_volume("w", 4096, 512).await;
        let _ = node.array.start_scrub().await;
        reactor::sleep(Duration::from_millis(20)).await;
        node.array.status().await;
        node.array.stop().await.is_ok()
    };
    let in_time = async { reactor::timeout(Duration::from_secs(600), work).await };
    Simulation::new(2, 1).block_on(in_time).expect("the array hangs")
}
