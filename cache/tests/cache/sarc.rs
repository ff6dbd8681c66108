//! What the policies fetch and keep, by replay.

use fastrand::Rng;
use remora_block::{ByteRange, Operation, Retention};
use remora_cache::{Layout, PolicyKind, Replay, Settings};
use remora_pages::PAGE_BYTES;

use crate::rig::{Host, KIB, MIB, Rig, page, scan};

const TRACK: u64 = 32 * KIB;

pub fn replay(cache_bytes: u64, policy: PolicyKind, shards: usize) -> Replay {
    let layout = Layout { shards, extent_stripes: 4, ..Layout::default() };
    Replay::with_settings(Settings::new(cache_bytes, policy), layout)
}

fn track(number: u64) -> ByteRange {
    ByteRange::new(number * TRACK, TRACK)
}

fn hit_share(reads: u32, mut read: impl FnMut() -> bool) -> f64 {
    f64::from((0..reads).map(|_| u32::from(read())).sum::<u32>()) / f64::from(reads)
}

#[test]
fn published_sarc_reads_ahead_as_the_paper_says() {
    let mut cache = replay(16 * MIB, PolicyKind::SarcPublished, 1);
    let mut staged_after =
        |number| (cache.read(0, track(number)), cache.statistics().staging.bytes() / TRACK);
    assert_eq!(staged_after(7), (false, 1));
    assert_eq!(staged_after(8), (false, 24), "to track 8 + 24 - 8 mod 6 = 30");
    (9..27).for_each(|number| assert_eq!(staged_after(number), (true, 24)));
    assert_eq!(staged_after(27), (true, 42), "the trigger, three from the end: to track 48");
}

#[test]
fn every_policy_that_reads_ahead_hands_its_streams_over() {
    use PolicyKind::*;
    for policy in [Sarc, SarcPublished, SarcRamp, LruTop, LruBottom, PrefetchOnHit, GrayBox] {
        for shards in [1, 4] {
            let mut cache = replay(64 * MIB, policy, shards);
            // The first request is the last of an extent.
            let misses = scan(23 * TRACK, 256 * MIB, TRACK).filter(|&range| !cache.read(0, range));
            assert_eq!(misses.count(), 2, "{policy} on {shards}");
        }
    }
}

#[test]
fn without_the_anomaly_fix_streams_lose_what_they_need_next() {
    let misses = |anomaly_fix| {
        let mut settings = Settings::new(16 * MIB, PolicyKind::LruTop);
        settings.anomaly_fix = anomaly_fix;
        let (mut cache, mut random) =
            (Replay::with_settings(settings, Layout::default()), Rng::with_seed(1));
        let missed = (0..2000).filter(|&number| {
            (0..24).for_each(|_| _ = cache.read(1, track(random.u64(..1 << 30))));
            !cache.read(0, track(number))
        });
        missed.count()
    };
    assert_eq!(misses(true), 2);
    assert!(misses(false) > 50, "{}", misses(false));
}

#[test]
fn uniform_random_reads_stage_little_more_than_they_miss() {
    for volume_mib in [2, 4, 5, 6, 8, 16, 64, 1024] {
        for (reactors, request_bytes) in [(1, 4 * KIB), (2, 4 * KIB), (2, TRACK)] {
            let volume_bytes = volume_mib * MIB;
            let rig = Rig { reactors, cache_bytes: 4 * MIB, volume_bytes, ..Rig::default() };
            rig.run(async move |cache, store| {
                let mut random = Rng::with_seed(2);
                let offsets = (0..10_000).map(|_| random.u64(..volume_bytes / request_bytes));
                let ranges = offsets.map(|n| ByteRange::new(n * request_bytes, request_bytes));
                Host::new(&store).read_all(8, ranges).await;
                let missed = cache.statistics().await.read_misses * request_bytes;
                let staged = store.state().pages_read * PAGE_BYTES;
                let extra = (staged - missed) as f64 / (10_000 * request_bytes) as f64;
                println!("{volume_mib} MiB, {request_bytes} bytes: {extra:.3} extra");
                assert!(extra < 0.05);
                assert!(cache.workload(store.volume.id).await.unwrap().sequential_share() < 0.15);
            });
        }
    }
}

#[test]
fn each_region_is_staged_as_widely_as_pays_there() {
    let (mut cache, mut random) = (replay(16 * MIB, PolicyKind::Sarc, 1), Rng::with_seed(3));
    // Each region's tracks are visited at page 2, and then at these.
    let habits: [&[u64]; 3] = [&[], &[7], &[7, 0]];
    let mut last = [0; 3];
    for _ in 0..600 {
        for (region, later) in (0..).zip(habits) {
            let first = region * 16_384 + random.u64(..2048) * 8;
            let before = cache.statistics().staging.bytes();
            if !cache.read(0, page(first + 2)) {
                last[usize::try_from(region).unwrap()] =
                    (cache.statistics().staging.bytes() - before) / PAGE_BYTES;
            }
            later.iter().for_each(|place| _ = cache.read(0, page(first + place)));
        }
    }
    assert_eq!(last, [1, 6, 8]);
}

#[test]
fn read_ahead_backs_off_where_runs_are_short() {
    let staged = |policy| {
        let (mut cache, mut random) = (replay(16 * MIB, policy, 1), Rng::with_seed(4));
        for _ in 0..2000 {
            scan(random.u64(..1 << 30) * TRACK, 2 * TRACK, TRACK)
                .for_each(|range| _ = cache.read(0, range));
        }
        cache.statistics().staging.bytes() as f64 / (4000 * TRACK) as f64
    };
    assert!(staged(PolicyKind::SarcPublished) > 10.0);
    assert!(staged(PolicyKind::Sarc) < 1.6, "{}", staged(PolicyKind::Sarc));
}

#[test]
fn a_scan_does_not_push_out_a_dense_hot_set() {
    for (shards, scan_first) in [(1, false), (1, true), (4, false), (4, true)] {
        let kept = |policy| {
            let (mut cache, mut random) = (replay(48 * MIB, policy, shards), Rng::with_seed(5));
            let mut scan = scan(0, 1 << 40, 128 * KIB);
            if scan_first {
                scan.by_ref().take(1000).for_each(|range| _ = cache.read(1, range));
            }
            crate::rig::scan(0, 42 * MIB, 64 * KIB).for_each(|range| _ = cache.read(0, range));
            hit_share(30_000, || cache.read(0, page(random.u64(..42 * 256))));
            hit_share(3840, || {
                cache.read(1, scan.next().unwrap());
                cache.read(0, page(random.u64(..42 * 256)))
            })
        };
        assert!(kept(PolicyKind::Sarc) >= 0.95, "{shards} shards: {}", kept(PolicyKind::Sarc));
        assert!(kept(PolicyKind::LruTop) < 0.5);
    }
}

#[test]
fn a_hot_set_wins_its_room_from_a_scan_that_came_first() {
    let (mut cache, mut random) = (replay(16 * MIB, PolicyKind::Sarc, 2), Rng::with_seed(6));
    let mut scan = scan(0, 1 << 40, 128 * KIB);
    scan.by_ref().take(1000).for_each(|range| _ = cache.read(1, range));
    let mut both = || {
        cache.read(1, scan.next().unwrap());
        cache.read(0, page(random.u64(..12 * 256)))
    };
    hit_share(20_000, &mut both);
    let share = hit_share(5000, &mut both);
    assert!(share > 0.95, "{share}");
}

#[test]
fn a_file_that_is_read_over_and_over_displaces_stale_data() {
    for (cache_mib, shards) in [(16, 1), (512, 2)] {
        let mut cache = replay(cache_mib * MIB, PolicyKind::Sarc, shards);
        scan(0, 2 * cache_mib * MIB, MIB).for_each(|range| cache.write(0, range));
        let mut pass = || {
            let before = cache.statistics().staging.bytes();
            scan(0, cache_mib * MIB / 2, 128 * KIB).for_each(|range| _ = cache.read(1, range));
            cache.statistics().staging.bytes() - before
        };
        let staged = [(); 5].map(|()| pass());
        assert!(staged[4] < staged[0] / 20, "{staged:?}");
    }
}

#[test]
fn seq_grows_when_many_streams_need_it() {
    for shards in [1, 4] {
        let (mut cache, mut random) =
            (replay(64 * MIB, PolicyKind::Sarc, shards), Rng::with_seed(7));
        hit_share(60_000, || cache.read(0, page(random.u64(..1 << 18))));
        let mut step = 0;
        let mut both = || {
            step += 1;
            cache.read(0, page(random.u64(..1 << 18)));
            cache.read(1, track(step % 30 * 1_000_003 + step / 30))
        };
        hit_share(30_000, &mut both);
        let share = hit_share(10_000, &mut both);
        let grown = cache.statistics().sequential_bytes;
        assert!(share > 0.9 && grown > 6 * MIB, "{shards} shards: {share} with {grown} bytes");
    }
}

#[test]
fn pages_that_a_host_will_not_read_again_go_first() {
    for low in [Operation::Read(Retention::Low), Operation::Write(Retention::Low)] {
        Rig { cache_bytes: 4 * MIB, ..Rig::default() }.run(async move |cache, store| {
            let (mut host, mut random) = (Host::new(&store), Rng::with_seed(8));
            let kept = (0..768).map(|number| page(number * 65));
            host.read_all(1, kept.clone()).await;
            for _ in 0..5000 {
                let range = page(random.u64(65_536..262_144));
                host.ask(low, range, vec![crate::rig::filled(1)]).await.unwrap();
            }
            let before = cache.statistics().await.read_misses;
            host.read_all(1, kept).await;
            assert_eq!(cache.statistics().await.read_misses, before);
        });
    }
}

#[test]
fn the_forecast_is_what_half_and_twice_the_cache_hit() {
    for skew in [1, 3] {
        let run = |cache_bytes| {
            let (mut cache, mut random) =
                (replay(cache_bytes, PolicyKind::Sarc, 2), Rng::with_seed(9));
            #[allow(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "in range")]
            let mut read = || cache.read(0, page((random.f64().powi(skew) * 12_000.0) as u64 * 67));
            hit_share(60_000, &mut read);
            (hit_share(30_000, &mut read), cache.statistics())
        };
        let (_, seen) = run(16 * MIB);
        for (size, hits) in
            [(8, seen.recent_hits_at_half), (16, seen.recent_hits), (32, seen.recent_hits_at_twice)]
        {
            let (forecast, real) = (hits as f64 / seen.recent_reads as f64, run(size * MIB).0);
            assert!((forecast - real).abs() < 0.05, "{size} MiB: {forecast} against {real}");
        }
    }
}

#[test]
fn metadata_is_under_three_percent() {
    const PAGE_HEADER_BYTES: u64 = 12;
    for cache_bytes in [MIB, 17 * MIB, 256 * MIB, 8192 * MIB] {
        let mut cache = replay(cache_bytes, PolicyKind::Sarc, 2);
        // A page to a track is the worst case.
        (0..(2 * cache_bytes / PAGE_BYTES).min(200_000))
            .for_each(|n| _ = cache.read(0, page(n * 67)));
        let bytes =
            cache.statistics().metadata_bytes + cache_bytes / PAGE_BYTES * PAGE_HEADER_BYTES;
        assert!(bytes * 100 < cache_bytes * 3, "{bytes} of {cache_bytes}");
    }
}

#[test]
fn a_wild_line_in_a_trace_is_harmless() {
    for &policy in PolicyKind::ALL {
        let mut cache = replay(MIB, policy, 3);
        for (offset, length) in
            [(u64::MAX, 1), (1 << 59, 0), ((1 << 60) - 1, u64::MAX), (1, 1), (7, 50 * MIB)]
        {
            cache.write(9, ByteRange::new(offset, length));
            cache.hint(u64::MAX, 9, ByteRange::new(offset, length));
            cache.read(9, ByteRange::new(offset, length));
        }
        assert!(cache.statistics().used_bytes() <= MIB);
    }
}
