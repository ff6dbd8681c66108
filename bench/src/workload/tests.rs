use std::collections::{HashMap, HashSet};

use clap::ValueEnum;
use rand::SeedableRng;

use super::*;
use crate::units::{GIB, MIB};

fn sample(pattern: Pattern, bytes: u64, share: Share, count: usize) -> Vec<Access> {
    let geometry = Geometry { bytes, sector_bytes: 512, max_transfer_bytes: 128 * KIB };
    let shape = Shape { pattern, read_percent: 70.0, ..Shape::default() };
    shape.check(geometry).unwrap();
    let mut random = Random::seed_from_u64(5);
    let mut workload = shape.workload(geometry, share, &mut random);
    (0..count).map(|_| workload(&mut random)).collect()
}

/// For each request, whether it starts where an earlier one in the same direction ended.
fn continuations(accesses: &[Access]) -> Vec<bool> {
    let mut ends = HashSet::new();
    let continues = |access: &Access| {
        let reads = access.direction == Direction::Read;
        ends.insert((access.range.end(), reads));
        ends.remove(&(access.range.offset, reads))
    };
    accesses.iter().map(continues).collect()
}

#[test]
fn every_request_fits_the_smallest_span_and_an_odd_one() {
    for &pattern in Pattern::value_variants() {
        for bytes in [MIX_LEAST_SPAN, 21 * MIB + 512] {
            for Access { range, .. } in sample(pattern, bytes, Share { number: 2, of: 3 }, 50_000) {
                assert!(range.is_sectors_within(bytes), "{pattern:?} {range:?}");
                assert!((1..=128 * KIB).contains(&range.length), "{pattern:?} {range:?}");
                assert!((range.offset | range.length).is_multiple_of(4096));
            }
        }
    }
}

#[test]
fn zipf_favours_blocks_by_their_rank() {
    let mut counts = HashMap::<u64, f64>::new();
    for access in sample(Pattern::Zipf, 4 * MIB, Share::ALL, 200_000) {
        *counts.entry(access.range.offset).or_default() += 1.0 / 200_000.0;
    }
    let mut shares: Vec<_> = counts.into_values().collect();
    shares.sort_by(|a, b| b.total_cmp(a));
    assert_eq!(shares.len(), 1024, "scattering loses no block");
    let sum: f64 = (1..=1024).map(|rank| f64::from(rank).powf(-0.99)).sum();
    for (rank, share) in (1..=4).zip(shares) {
        assert!((share * sum / f64::from(rank).powf(-0.99) - 1.0).abs() < 0.05, "rank {rank}");
    }
}

#[test]
fn connections_stream_through_parts_of_their_own() {
    let accesses = sample(Pattern::Sequential, MIB, Share { number: 3, of: 4 }, 66);
    let blocks: Vec<_> = accesses.iter().map(|access| access.range.offset / 4096).collect();
    assert_eq!(blocks, (192..256).chain(0..2).collect::<Vec<_>>());

    let accesses = sample(Pattern::Streams, GIB, Share::ALL, 10_000);
    let ends: HashSet<_> = accesses.iter().map(|access| access.range.end()).collect();
    assert_eq!(accesses.iter().filter(|it| !ends.contains(&it.range.offset)).count(), 16);
    let reads = accesses.iter().filter(|access| access.direction == Direction::Read).count();
    assert!((6800..7200).contains(&reads), "{reads}");
}

#[test]
fn the_spc1_mix_has_its_shares_and_its_log() {
    let bytes = 10_000 * GIB;
    let accesses = sample(Pattern::Spc1, bytes, Share::ALL, 100_000);
    let mut percents = [[0.0_f64; 2]; 2];
    for (access, continues) in accesses.iter().zip(continuations(&accesses)) {
        // A wander lands beside an earlier page now and then, in the bands that hold no runs.
        let place = access.range.offset as f64 / bytes as f64;
        let wanders = [0.0675..0.09, 0.315..0.3375, 0.6615..0.684];
        let by_chance = wanders.iter().any(|band| band.contains(&place))
            && (access.range.length == 4096 && !(0.6615..0.684).contains(&place)
                || access.direction == Direction::Write);
        percents[access.direction as usize][usize::from(continues && !by_chance)] += 0.001;
        assert!(place < 0.9 || access.direction == Direction::Write, "the log is never read");
    }
    for (found, wanted) in percents.as_flattened().iter().zip([29.0, 11.0, 32.0, 28.0]) {
        assert!((found - wanted).abs() < 0.7, "{percents:?}");
    }
}

#[test]
fn the_spc2_mix_is_large_streams() {
    let accesses = sample(Pattern::Spc2, 100 * GIB, Share::ALL, 10_000);
    assert!(accesses.iter().all(|access| access.range.length >= 64 * KIB));
    assert!(continuations(&accesses).iter().filter(|it| **it).count() > 9_800);
}

#[test]
fn a_volume_that_cannot_take_the_job_is_named() {
    let geometry = Geometry { bytes: MIB, sector_bytes: 4096, max_transfer_bytes: 128 * KIB };
    let refusal = |shape: Shape| shape.check(geometry).unwrap_err().to_string();
    assert!(refusal(Shape { block_bytes: 512, ..Shape::default() }).contains("4096-byte"));
    assert!(refusal(Shape { block_bytes: MIB, ..Shape::default() }).contains("at most 128 KiB"));
    assert!(refusal(Shape { pattern: Pattern::Spc1, ..Shape::default() }).contains("16 MiB"));
}
