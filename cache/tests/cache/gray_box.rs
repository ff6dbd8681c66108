//! The gray-box paper's example and experiments.

#[path = "../../examples/gray_box/sequences.rs"]
mod sequences;

use remora_cache::PolicyKind;
use sequences::{Mix, Trial};

use crate::rig::{MIB, page};
use crate::sarc::replay;

const TECHNIQUES: [PolicyKind; 3] =
    [PolicyKind::PrefetchAlways, PolicyKind::PrefetchOnMiss, PolicyKind::PrefetchOnHit];

#[test]
fn the_papers_first_example_gets_its_hits() {
    let blocks = [
        1, 51, 99, 151, 89, 2, 3, 152, 999, 52, 4, 5, 251, 799, 53, 6, 351, 299, 199, 899, 7, 54,
        699, 599, 252, 499, 253, 3999, 352, 353, 451, 399, 8999, 7999, 6999, 254, 452, 8, 453, 501,
        5999, 4999, 502,
    ];
    for shards in [1, 2] {
        let hits = TECHNIQUES.map(|policy| {
            let mut cache = replay(16 * MIB, policy, shards);
            blocks.into_iter().filter(|&block| cache.read(0, page(block))).count()
        });
        assert_eq!((hits, blocks.len()), ([19, 12, 12], 43));
    }
}

#[test]
fn the_fifo_alone_comes_within_two_percent_of_the_theory_once_it_has_settled() {
    for mix in Mix::ALL {
        for policy in TECHNIQUES.into_iter().chain([PolicyKind::GrayBox]) {
            let samples = Trial::new(mix, policy).run();
            let settled = &samples[samples.len() / 2..];
            let hits: u64 = settled.iter().map(|sample| sample.hits).sum();
            let theory: u64 = settled.iter().map(|sample| sample.theoretical_hits).sum();
            let last = settled.last().unwrap();
            assert!(hits * 100 >= theory * 98, "{policy}, {mix:?}: {hits} of {theory}");
            assert!(
                last.lines < 20 * last.optimal_lines.max(50),
                "{policy}, {mix:?}: {}",
                last.lines
            );
        }
    }
}

#[test]
fn the_fifo_shrinks_when_its_streams_end() {
    let mut cache = replay(4 * MIB, PolicyKind::PrefetchOnHit, 1);
    (0..5000).for_each(|n| _ = cache.read(0, page(n % 50 * 100_000 + n / 50)));
    assert!((50..=55).contains(&cache.statistics().prefetch_cache_lines));
    (0..80_000).for_each(|n| _ = cache.read(1, page(n)));
    assert!(cache.statistics().prefetch_cache_lines <= 2);
}

#[test]
fn gray_box_switches_technique_by_the_share_of_random_reads() {
    let mut cache = replay(16 * MIB, PolicyKind::GrayBox, 1);
    let mut start = 0;
    let mut phase = |length| {
        let before = cache.statistics();
        for _ in 0..4000 {
            start += 1000;
            (start..start + length).for_each(|number| _ = cache.read(0, page(number)));
        }
        let after = cache.statistics();
        (
            after.read_hits - before.read_hits,
            after.staging.read_ahead.pages - before.staging.read_ahead.pages,
        )
    };
    assert!(phase(2).0 > 3900, "short streams hit only if their first read prefetches");
    assert!(phase(1).1 < 400, "random reads should not prefetch");
    assert!(phase(2).0 > 3800);
}
