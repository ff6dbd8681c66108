//! Read-ahead on running reactors.

use std::time::Duration;

use remora_block::ByteRange;
use remora_cache::{PolicyKind, Settings, Stream};
use remora_loop as reactor;
use remora_pages::PAGE_BYTES;

use crate::rig::{Host, KIB, MIB, Rig, page, scan};

#[test]
fn one_long_stream_misses_only_at_its_start() {
    let shapes =
        [(512, 1), (4 * KIB, 1), (4 * KIB, 32), (10 * KIB, 4), (128 * KIB, 8), (MIB, 1), (MIB, 4)];
    for reactors in [1, 2, 5] {
        for (request_bytes, depth) in shapes {
            Rig { reactors, cache_bytes: 128 * MIB, ..Rig::default() }.run(
                async move |cache, store| {
                    let mut host = Host::new(&store);
                    let mut stream =
                        scan(3584, (request_bytes * 20_000).min(1000 * MIB), request_bytes);
                    let start = stream.clone().count() / 20;
                    host.read_all(depth, stream.by_ref().take(start)).await;
                    let early = cache.statistics().await.read_misses;
                    host.read_all(depth, stream).await;
                    reactor::sleep(Duration::from_millis(1)).await;
                    let statistics = cache.statistics().await;
                    let case = format!("{reactors} reactors, {request_bytes} bytes, depth {depth}");
                    assert_eq!(statistics.read_misses, early, "{case}");
                    assert!(early <= 3 + 2 * depth as u64, "{case}: {early}");
                    assert_eq!(statistics.staging.read_ahead.wasted_pages, 0, "{case}");
                    assert_eq!(statistics.staging.bytes(), store.state().pages_read * PAGE_BYTES);
                },
            );
        }
    }
}

#[test]
fn reads_that_no_host_waits_for_stay_within_the_page_budget() {
    for &policy in PolicyKind::ALL {
        let rig = Rig { policy, cache_bytes: 4 * MIB, ..Rig::default() };
        rig.run(async move |cache, store| {
            store.state().delays.0 = Duration::from_millis(10);
            cache.hint(store.volume.id, ByteRange::new(900 * MIB, 100 * MIB)).await.unwrap();
            let streams = (0..20).flat_map(|step| (0..64).map(move |n| (n * 8 * MIB, step)));
            let reads =
                streams.map(|(start, step)| ByteRange::new(start + step * 32 * KIB, 32 * KIB));
            Host::new(&store).read_all(64, reads).await;
            let budget = Settings::new(rig.cache_bytes, policy).page_budget(rig.reactors) as u64;
            let allowed = budget - rig.cache_bytes / PAGE_BYTES + 64 * 8;
            assert!((64 * 8..=allowed).contains(&store.state().most_pages_reading), "{policy}");
        });
    }
}

#[test]
fn the_workload_report_finds_the_streams_under_every_policy() {
    for (policy, reactors) in PolicyKind::ALL.iter().flat_map(|&policy| [(policy, 1), (policy, 3)])
    {
        Rig { policy, reactors, cache_bytes: 64 * MIB, ..Rig::default() }.run(
            async move |cache, store| {
                let (mut host, mut random) = (Host::new(&store), fastrand::Rng::with_seed(4));
                for step in 0..96 {
                    let slow = ByteRange::new(step * 32 * KIB, 32 * KIB);
                    let fast = ByteRange::new(100 * MIB + step * 96 * KIB, 96 * KIB);
                    let noise = [(); 2].map(|()| page(random.u64(65_536..262_144)));
                    host.read_all(1, [slow, fast].into_iter().chain(noise)).await;
                }
                host.read(ByteRange::new(109 * MIB, 96 * KIB)).await.unwrap();
                let workload = cache.workload(store.volume.id).await.unwrap();
                let stream = |start, length_bytes| Stream {
                    next_offset: start + length_bytes,
                    length_bytes,
                };
                let case = format!("{policy} on {reactors}: {workload:?}");
                assert_eq!(
                    workload.streams,
                    [stream(100 * MIB, 97 * 96 * KIB), stream(0, 3 * MIB)],
                    "{case}"
                );
                assert!((0.47..0.53).contains(&workload.sequential_share()), "{case}");
                assert_eq!(
                    workload.staging.read_ahead.used_pages > 0,
                    policy != PolicyKind::Lru,
                    "{case}"
                );

                reactor::sleep(Duration::from_secs(6)).await;
                assert_eq!(cache.workload(store.volume.id).await.unwrap().streams, []);
            },
        );
    }
}
