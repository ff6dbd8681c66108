//! Informed prefetching and caching, in virtual time over drives that take 100 µs.

use std::time::Duration;

use fastrand::Rng;
use remora_block::{ByteRange, Operation};
use remora_cache::{Cache, PolicyKind};
use remora_loop as reactor;
use remora_pages::PAGE_BYTES;

use crate::rig::{Host, KIB, MIB, Rig, page, scan};
use crate::store::TestStore;

const CACHE_BYTES: u64 = 20 * MIB;
const LOOP: ByteRange = ByteRange::new(512 * MIB, 26 * MIB);

fn rigs() -> impl Iterator<Item = Rig> {
    [1, 2].into_iter().map(|reactors| Rig { reactors, cache_bytes: CACHE_BYTES, ..Rig::default() })
}

async fn hint(host: &mut Host, name: u64, ranges: impl IntoIterator<Item = ByteRange>) {
    for range in ranges {
        host.ask(Operation::Prefetch { host: name }, range, Vec::new()).await.unwrap();
    }
}

fn scattered(seed: u64, count: usize) -> Vec<ByteRange> {
    let mut random = Rng::with_seed(seed);
    (0..count).map(|_| page(random.u64(32_768..131_072))).collect()
}

async fn timed(work: impl Future<Output = ()>) -> Duration {
    let start = reactor::now();
    work.await;
    start.elapsed()
}

async fn misses(cache: &Cache, work: impl Future<Output = ()>) -> u64 {
    let before = cache.statistics().await.read_misses;
    work.await;
    cache.statistics().await.read_misses - before
}

#[test]
fn hinted_random_reads_are_three_times_as_fast() {
    for rig in rigs() {
        rig.run(async move |_, store| {
            // Five drives that each do one read at a time.
            store.state().drives = vec![reactor::now(); 5];
            let mut host = Host::new(&store);
            let unhinted = timed(host.read_all(1, scattered(1, 2000))).await;
            let hinted = timed(async {
                hint(&mut host, 1, scattered(2, 2000)).await;
                host.read_all(1, scattered(2, 2000)).await;
            });
            let speedup = unhinted.div_duration_f64(hinted.await);
            println!("{} reactors: hinted reads are {speedup:.1} times as fast", rig.reactors);
            assert!(speedup >= 3.0);
        });
    }
}

#[test]
fn hints_are_fetched_up_to_the_horizon_and_neighbours_together() {
    for &policy in PolicyKind::ALL {
        Rig { reactors: 1, cache_bytes: 64 * MIB, policy, ..Rig::default() }.run(
            async |cache, store| {
                cache.hint(store.volume.id, ByteRange::new(0, 200 * MIB)).await.unwrap();
                reactor::sleep(Duration::from_millis(5)).await;
                assert_eq!(cache.statistics().await.horizon_tracks, 100, "100 µs over 1 µs");
                assert_eq!(store.state().pages_read, 800);
                assert_eq!(
                    misses(&cache, Host::new(&store).read_all(1, scan(0, 200 * MIB, 16 * KIB)))
                        .await,
                    0
                );
                let state = store.state();
                assert_eq!(state.pages_read * PAGE_BYTES, 200 * MIB);
                assert!(state.pages_read / state.reads >= 64, "{} reads", state.reads);
            },
        );
    }
}

#[test]
fn the_horizon_follows_the_drives() {
    Rig { reactors: 1, cache_bytes: 256 * MIB, ..Rig::default() }.run(async |cache, store| {
        for microseconds in [300, 50] {
            store.state().delays.0 = Duration::from_micros(microseconds);
            Host::new(&store).read_all(1, scattered(microseconds, 1000)).await;
            assert!(cache.statistics().await.horizon_tracks.abs_diff(microseconds) <= 2);
        }
    });
}

#[test]
fn hints_yield_to_a_host_that_is_missing() {
    Rig { reactors: 1, ..Rig::default() }.run(async |_, store| {
        store.state().drives = vec![reactor::now(); 5];
        let (mut plain, mut hinting) = (Host::new(&store), Host::new(&store));
        let alone = timed(plain.read_all(1, scattered(1, 300))).await;
        hint(&mut hinting, 1, scattered(2, 4000)).await;
        let _other = reactor::spawn(async move { hinting.read_all(1, scattered(2, 4000)).await });
        let beside = timed(plain.read_all(1, scattered(3, 300))).await;
        println!("misses take {:.2} times as long beside hints", beside.div_duration_f64(alone));
        assert!(beside < 2 * alone);
    });
}

/// When a looping host discloses its next pass.
#[derive(Clone, Copy, Debug)]
enum Disclosure {
    Never,
    BeforeThePassBefore,
    AfterEachRead,
    AfterThePassBefore,
}

async fn pass(host: &mut Host, disclosure: Disclosure) {
    if let Disclosure::BeforeThePassBefore = disclosure {
        hint(host, 1, [LOOP]).await;
    }
    for range in scan(LOOP.offset, LOOP.length, 64 * KIB) {
        host.read(range).await.unwrap();
        if let Disclosure::AfterEachRead = disclosure {
            hint(host, 1, [range]).await;
        }
    }
    if let Disclosure::AfterThePassBefore = disclosure {
        hint(host, 1, [LOOP]).await;
    }
}

/// The share of a loop's pages that come from memory, after its first passes.
fn loop_share(rig: Rig, disclosure: Disclosure) -> f64 {
    rig.run(async move |_, store| {
        let mut host = Host::new(&store);
        hint(&mut host, 1, (!matches!(disclosure, Disclosure::Never)).then_some(LOOP)).await;
        for number in 0..8 {
            if number == 2 {
                store.state().pages_read = 0;
            }
            pass(&mut host, disclosure).await;
        }
        1.0 - (store.state().pages_read * PAGE_BYTES) as f64 / (6 * LOOP.length) as f64
    })
}

#[test]
fn a_hinted_loop_over_more_than_the_cache_mostly_hits() {
    use Disclosure::*;
    for rig in rigs() {
        assert_eq!(loop_share(Rig { policy: PolicyKind::Lru, ..rig }, Never), 0.0);
        for disclosure in [BeforeThePassBefore, AfterEachRead, AfterThePassBefore] {
            let share = loop_share(rig, disclosure);
            println!("{} reactors, hinted {disclosure:?}: {share:.3} from memory", rig.reactors);
            assert!(share >= 0.6);
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Neighbour {
    Loop,
    WrongHints,
    Scan,
}

impl Neighbour {
    async fn run(self, store: TestStore) {
        let mut host = Host::new(&store);
        match self {
            Self::Loop => {
                hint(&mut host, 1, [LOOP]).await;
                for _ in 0..10 {
                    pass(&mut host, Disclosure::BeforeThePassBefore).await;
                }
            }
            Self::WrongHints => {
                for round in 0..100 {
                    // Among them is the other host's own data.
                    hint(&mut host, 1, [ByteRange::new(round * 8 * MIB, 8 * MIB)]).await;
                    hint(&mut host, 1, scattered(round, 100)).await;
                    reactor::sleep(Duration::from_millis(1)).await;
                }
            }
            Self::Scan => host.read_all(4, scan(256 * MIB, 10 * CACHE_BYTES, 128 * KIB)).await,
        }
    }
}

#[test]
fn an_unhinted_workload_that_fits_keeps_its_hits() {
    const HOT_PAGES: u64 = CACHE_BYTES / PAGE_BYTES * 8 / 10;
    for rig in rigs() {
        for neighbour in [Neighbour::Loop, Neighbour::WrongHints, Neighbour::Scan] {
            rig.run(async move |_, store| {
                let (mut host, mut random) = (Host::new(&store), Rng::with_seed(3));
                host.read_all(8, (0..12 * HOT_PAGES).map(|_| page(random.u64(..HOT_PAGES)))).await;
                let other = reactor::spawn(neighbour.run(store.clone()));
                let (mut reads, mut hits) = (0, 0);
                while !other.is_finished() {
                    let time = timed(host.read_all(1, [page(random.u64(..HOT_PAGES))])).await;
                    reads += 1;
                    hits += u32::from(time < Duration::from_micros(50));
                    reactor::sleep(Duration::from_micros(5)).await;
                }
                let share = f64::from(hits) / f64::from(reads);
                println!(
                    "{} reactors, beside {neighbour:?}: {share:.3} of {reads} hit",
                    rig.reactors
                );
                assert!(share >= 0.95 && reads > 1000);
            });
        }
    }
}

#[test]
fn wrong_hints_expire_and_right_ones_behind_them_are_followed() {
    Rig { reactors: 1, ..Rig::default() }.run(async |cache, store| {
        let mut host = Host::new(&store);
        hint(&mut host, 1, scattered(1, 1000)).await;
        hint(&mut host, 1, [LOOP]).await;
        let missed =
            misses(&cache, host.read_all(1, scan(LOOP.offset, LOOP.length, 32 * KIB))).await;
        let statistics = cache.statistics().await;
        assert!(missed <= 3 && statistics.hinted_reads > 800, "{missed} misses, {statistics:?}");
        assert_eq!(
            (statistics.hints_expired, statistics.hints_waiting),
            (1000 + 2, 0),
            "two reads only show the way"
        );

        hint(&mut host, 1, scattered(2, 1000)).await;
        host.read_all(1, (0..30_000).map(|_| page(0))).await;
        let statistics = cache.statistics().await;
        assert_eq!((statistics.hints_waiting, statistics.hinted_bytes), (0, 0));

        hint(&mut host, 1, scattered(3, 1000)).await;
        reactor::sleep(Duration::from_secs(11)).await;
        hint(&mut host, 1, [page(7)]).await;
        assert_eq!(misses(&cache, host.read_all(1, [page(7)])).await, 0);
    });
}

#[test]
fn a_host_that_floods_hints_is_bounded_and_leaves_room_for_another() {
    Rig { reactors: 1, ..Rig::default() }.run(async |cache, store| {
        let mut host = Host::new(&store);
        hint(&mut host, 1, scattered(1, 10_000)).await;
        let statistics = cache.statistics().await;
        assert_eq!(
            (statistics.hints_waiting, statistics.hints_refused),
            (1536, 10_000 - 1536 - 4096)
        );
        hint(&mut host, 2, [LOOP]).await;
        assert_eq!(
            misses(&cache, host.read_all(1, scan(LOOP.offset, LOOP.length, 32 * KIB))).await,
            0
        );
    });
}
