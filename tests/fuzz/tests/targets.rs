//! Each target on seeded input, and on every input in `found/`, which once made it fail.

use std::path::Path;

use fastrand::Rng;

/// `make` gives an input, and at least one in twenty must get far.
fn exercise(name: &str, target: fn(&[u8]) -> bool, count: usize, make: fn(&mut Rng) -> Vec<u8>) {
    let found = Path::new(env!("CARGO_MANIFEST_DIR")).join("found").read_dir().unwrap();
    for file in found.map(Result::unwrap) {
        if file.file_name().to_str().unwrap().starts_with(name) {
            target(&std::fs::read(file.path()).unwrap());
        }
    }
    let mut random = Rng::with_seed(1);
    let deep = (0..count).filter(|_| target(&make(&mut random))).count();
    assert!(deep * 20 >= count, "only {deep} of {count} inputs got far");
}

/// Mostly zeros and small numbers, as real fields are.
fn bytes(random: &mut Rng, count: usize) -> Vec<u8> {
    let byte = |_| [0, 0, 0, 0, 0, 1, random.u8(..32), random.u8(..)][random.usize(..8)];
    (0..count).map(byte).collect()
}

/// A few records, each with two bytes of any value and `head` more before its data.
fn records(random: &mut Rng, head: usize, most_data: u8) -> Vec<u8> {
    let record = |_| {
        let length = random.u8(..=most_data);
        let start = vec![random.u8(..), random.u8(..)];
        [start, bytes(random, head), vec![length], bytes(random, length.into())].concat()
    };
    (0..3).flat_map(record).collect()
}

/// A record that gives a sound command, with `sectors` of data, to the admin or the I/O queue.
fn nvme_command(is_io: bool, opcode: u8, dword10: u8, bytes: u16, sectors: u8) -> Vec<u8> {
    let mut entry = [0; 64];
    (entry[0], entry[4], entry[40]) = (opcode, 1, dword10);
    entry[32..34].copy_from_slice(&bytes.to_le_bytes());
    // The data is repeated as often as the second byte says.
    let data = vec![1; if sectors > 0 { 128 } else { 0 }];
    let length = u8::try_from(data.len()).unwrap();
    [&[24 + u8::from(is_io), 4 * sectors][..], &entry, &[length], &data].concat()
}

/// A sound command with a few bytes of its entry changed.
fn damaged_nvme_command(random: &mut Rng) -> Vec<u8> {
    let (is_io, opcode, dword10, bytes, sectors) = [
        (true, 0x01, 9, 512, 1),
        (true, 0x02, 9, 512, 0),
        (true, 0x05, 9, 512, 1),
        (true, 0x08, 9, 0, 0),
        (true, 0x09, 0, 512, 1),
        (true, 0x0d, 0, 512, 1),
        (false, 0x06, 1, 4096, 0),
        (false, 0x02, 2, 4, 0),
        (false, 0x0a, 4, 0, 0),
    ][random.usize(..9)];
    let mut record = nvme_command(is_io, opcode, dword10, bytes, sectors);
    (0..random.u8(1..8)).for_each(|_| record[random.usize(2..66)] = random.u8(..));
    record
}

#[test]
fn nvme() {
    exercise("nvme", remora_fuzz::nvme, 1000, |random| match random.u8(..3) {
        0 => records(random, 64, 1),
        _ => (0..3).flat_map(|_| damaged_nvme_command(random)).collect(),
    });
}

#[test]
fn an_nvme_command_that_is_rejected_has_not_got_far() {
    assert!(remora_fuzz::nvme(&nvme_command(true, 0x01, 0, 512, 1)));
    assert!(!remora_fuzz::nvme(&nvme_command(true, 0x7e, 0, 0, 0)));
}

#[test]
fn iscsi() {
    exercise("iscsi", remora_fuzz::iscsi, 2000, |random| match random.bool() {
        true => [vec![0], records(random, 0, 40)].concat(),
        false => [vec![255], records(random, 46, 8)].concat(),
    });
}

#[test]
fn scsi() {
    exercise("scsi", remora_fuzz::scsi, 1000, |random| {
        (0..20).flat_map(|_| records(random, 15, 2)).collect()
    });
}

#[test]
fn label() {
    exercise("label", remora_fuzz::label, 400, |random| {
        [vec![random.u8(..) & random.u8(..), random.u8(..)], bytes(random, 2), vec![0]].concat()
    });
}

#[test]
fn journal() {
    exercise("journal", remora_fuzz::journal, 400, |random| records(random, 0, 2));
}

#[test]
fn catalogue() {
    exercise("catalogue", remora_fuzz::catalogue, 400, |random| records(random, 0, 2));
}

#[test]
fn trace() {
    const WORDS: [&str; 12] =
        ["8 ", "8 ", "8 ", "1 ", "\n", "8,", "r,", "\"", "\r", "#", "\u{feff}", "-1e99 "];
    exercise("trace", remora_fuzz::trace, 5000, |random| {
        let noise: String = (0..12).map(|_| WORDS[random.usize(..WORDS.len())]).collect();
        [&[random.u8(..)], ["8 8 0 0\n", ""][random.usize(..2)].as_bytes(), noise.as_bytes()]
            .concat()
    });
}
