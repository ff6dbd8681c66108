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

#[test]
fn nvme() {
    exercise("nvme", remora_fuzz::nvme, 1000, |random| records(random, 64, 1));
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
fn trace() {
    const WORDS: [&str; 12] =
        ["8 ", "8 ", "8 ", "1 ", "\n", "8,", "r,", "\"", "\r", "#", "\u{feff}", "-1e99 "];
    exercise("trace", remora_fuzz::trace, 5000, |random| {
        let noise: String = (0..12).map(|_| WORDS[random.usize(..WORDS.len())]).collect();
        [&[random.u8(..)], ["8 8 0 0\n", ""][random.usize(..2)].as_bytes(), noise.as_bytes()]
            .concat()
    });
}
