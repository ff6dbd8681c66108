//! Each kind of request, its failures, and volumes that come and go.

use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_lite::future::poll_once;
use remora_block::{Allocation, BlockError, Blocks, ByteRange, Operation, Outcome};
use remora_loop::{self as reactor, ReactorId};

use crate::rig::{Host, KIB, MIB, READ, Rig, WRITE, filled, page, scan};

const MILLISECOND: Duration = Duration::from_millis(1);

#[test]
fn a_bad_request_is_refused() {
    Rig { volume_bytes: 4 * MIB, ..Rig::default() }.run(async |_, store| {
        let mut host = Host::new(&store);
        let refused = [
            (READ, ByteRange::new(4 * MIB, 512), 0),
            (READ, ByteRange::new(100, 512), 0),
            (READ, ByteRange::new(0, MIB + 512), 0),
            (READ, ByteRange::new(u64::MAX - 511, 1024), 0),
            (WRITE, ByteRange::new(3584, 1024), 1),
            (Operation::Zero, ByteRange::new(512, 4 * MIB), 0),
            (Operation::CompareAndWrite, ByteRange::new(3584, 1024), 2),
            (Operation::CompareAndWrite, page(0), 1),
            (Operation::Prefetch { host: 1 }, ByteRange::new(0, u64::MAX - 511), 0),
            (Operation::Allocation, ByteRange::new(0, 0), 0),
        ];
        for (operation, range, pages) in refused {
            let result = host.ask(operation, range, vec![filled(1); pages]).await;
            assert_eq!(result, Err(BlockError::OutOfRange), "{operation:?} {range:?}");
        }
        for operation in [READ, WRITE, Operation::Zero] {
            assert_eq!(
                host.ask(operation, ByteRange::new(512, 0), vec![]).await,
                Ok(Outcome::Done)
            );
        }
    });
}

#[test]
fn concurrent_misses_share_one_drive_read_of_just_their_page() {
    Rig::default().run(async |cache, store| {
        let shared = store.clone();
        reactor::call_all(async move || Host::new(&shared).read_all(4, [page(99); 4]).await).await;
        let statistics = cache.statistics().await;
        assert_eq!((statistics.read_misses, statistics.read_hits), (1, 7));
        assert_eq!(store.state().pages_read, 1);
    });
}

#[test]
fn a_change_that_overtakes_a_read_leaves_no_old_data() {
    for (operation, range) in
        [(WRITE, page(0)), (WRITE, ByteRange::new(0, 512)), (Operation::Zero, page(0))]
    {
        Rig::default().run(async move |_, store| {
            let (mut slow, mut host) = (Host::new(&store), Host::new(&store));
            store.state().pages.insert(0, filled(7));
            store.state().delays = (Duration::ZERO, 10 * MILLISECOND);
            slow.submit(0, READ, page(0), Vec::new());
            assert!(reactor::timeout(MILLISECOND, slow.completion()).await.is_none());
            store.state().delays.1 = Duration::ZERO;
            host.ask(operation, range, vec![filled(0)]).await.unwrap();
            assert_eq!(host.read(page(0)).await.unwrap()[0][0], 0);
            assert_eq!(slow.completion().await.pages[0][0], 7);
            assert_eq!(host.read(page(0)).await.unwrap()[0][0], 0);
        });
    }
}

#[test]
fn a_lost_page_fails_only_the_reads_that_touch_it() {
    for depth in [1, 16] {
        Rig::default().run(async move |cache, store| {
            store.state().lost.extend([300, 701]);
            let (mut host, mut failed) = (Host::new(&store), Vec::new());
            for first in (0..1024).step_by(depth) {
                (first..)
                    .take(depth)
                    .for_each(|number| host.submit(number, READ, page(number), Vec::new()));
                for _ in 0..depth {
                    let completion = host.completion().await;
                    failed.extend(completion.result.err().map(|error| (completion.tag, error)));
                }
            }
            assert_eq!(failed, [(300, BlockError::Medium), (701, BlockError::Medium)]);
            assert_eq!(cache.counters(store.volume.id).await.medium_errors, 2);
            host.write(page(300), 5).await;
            assert_eq!(host.read(ByteRange::of_pages(200..400)).await.unwrap()[100][0], 5);
        });
    }
}

#[test]
fn a_read_survives_the_failure_of_the_one_that_it_joined() {
    Rig::default().run(async |_, store| {
        store.state().lost.insert(3);
        let (mut wide, mut narrow) = (Host::new(&store), Host::new(&store));
        wide.submit(0, READ, ByteRange::of_pages(0..8), Vec::new());
        assert!(poll_once(wide.completion()).await.is_none());
        assert!(narrow.read(page(5)).await.is_ok());
        let failed = wide.completion().await;
        assert_eq!((failed.result, failed.pages.len()), (Err(BlockError::Medium), 0));
    });
}

#[test]
fn part_of_a_cached_page_is_written_without_losing_it() {
    Rig::default().run(async |_, store| {
        let mut host = Host::new(&store);
        host.write(page(0), 1).await;
        let before = host.read(page(0)).await.unwrap();
        host.write(ByteRange::new(1024, 512), 2).await;
        let after = host.read(page(0)).await.unwrap();
        assert_eq!([1023, 1024, 1535, 1536].map(|byte| after[0][byte]), [1, 2, 2, 1]);
        assert_eq!((before[0][1024], store.state().reads), (1, 0));
    });
}

#[test]
fn of_hosts_that_race_to_compare_and_write_one_wins() {
    for seed in 0..20 {
        Rig { reactors: 5, seed, ..Rig::default() }.run(async |_, store| {
            let range = ByteRange::new(8704, 1024);
            let shared = store.clone();
            let race = async move || {
                let pages = vec![filled(0), filled(u8::try_from(reactor::id().0).unwrap() + 1)];
                Host::new(&shared).ask(Operation::CompareAndWrite, range, pages).await.unwrap()
            };
            let mut outcomes = reactor::call_all(race).await;
            let winner = outcomes.iter().position(|&outcome| outcome == Outcome::Done).unwrap();
            outcomes.remove(winner);
            assert_eq!(outcomes, [Outcome::Miscompare { offset: 0 }; 4]);
            assert_eq!(usize::from(store.state().page(2)[512]), winner + 1);

            let (longer, pages) = (ByteRange::new(8704, 2048), vec![store.state().page(2); 2]);
            let mut host = Host::new(&store);
            host.write(ByteRange::new(9728, 512), 9).await;
            let outcome = host.ask(Operation::CompareAndWrite, longer, pages).await;
            assert_eq!(outcome, Ok(Outcome::Miscompare { offset: 1024 }));
        });
    }
}

#[test]
fn a_huge_range_is_zeroed_a_few_extents_at_a_time() {
    Rig::default().run(async |_, store| {
        let (mut host, end) = (Host::new(&store), store.volume.size());
        for offset in [0, 500 * MIB, end - 4096] {
            host.write(ByteRange::new(offset, 4096), 1).await;
        }
        host.ask(Operation::Zero, ByteRange::new(512, end - 1024), Vec::new()).await.unwrap();
        assert_eq!(store.state().most_changing, 16);
        for (byte, expected) in [(511, 1), (512, 0), (500 * MIB, 0), (end - 513, 0), (end - 512, 1)]
        {
            let pages = host.read(page(byte / 4096)).await.unwrap();
            assert_eq!(pages[0][usize::try_from(byte % 4096).unwrap()], expected);
        }
        let outcome = host.ask(Operation::Allocation, ByteRange::new(MIB, 9 * MIB), vec![]).await;
        assert_eq!(outcome, Ok(Outcome::Allocation(Allocation { mapped: false, bytes: 4096 })));
    });
}

#[test]
fn a_barrier_waits_for_a_dropped_queues_changes_and_for_no_later_one() {
    Rig { reactors: 3, ..Rig::default() }.run(async |cache, store| {
        store.state().delays.0 = MILLISECOND;
        let shared = store.clone();
        let abandon = async move || {
            let mut host = Host::new(&shared);
            (1..=5).for_each(|byte| host.submit(0, WRITE, page(0), vec![filled(byte)]));
        };
        reactor::call(ReactorId(2), abandon).await;
        let barrier = cache.barrier(store.volume.id);
        reactor::sleep(MILLISECOND).await;
        Host::new(&store).submit(0, Operation::Zero, ByteRange::new(MIB, 1000 * MIB), Vec::new());
        barrier.await;
        assert_eq!(store.state().page(0)[0], 5);
        assert!(!store.state().changing.is_empty());
        cache.barrier(store.volume.id).await;
        assert!(store.state().changing.is_empty());
    });
}

#[test]
fn a_volume_grows_and_goes_while_it_is_served() {
    let rig = Rig { volume_bytes: 20 * KIB, ..Rig::default() };
    rig.run(async move |cache, store| {
        let (id, mut host) = (store.volume.id, Host::new(&store));
        host.read_all(1, scan(0, 20 * KIB, 4 * KIB)).await;
        assert_eq!(host.read(page(5)).await.err(), Some(BlockError::OutOfRange));
        let changed = cache.changed();
        store.volume.size_bytes.store(1 << 40, Ordering::Release);
        cache.resized().await;
        assert!(poll_once(changed).await.is_some());
        host.write(page(5), 3).await;
        cache.save_note(id, b"kept".to_vec()).await.unwrap();
        assert_eq!(cache.note(id).await.unwrap(), b"kept");

        host.submit(0, Operation::Zero, ByteRange::new(MIB, 1 << 39), Vec::new());
        cache.hint(id, ByteRange::new(0, 1 << 40)).await.unwrap();
        cache.detach(id).await;
        assert!(store.state().changing.is_empty());
        assert_eq!(store.state().pages_reading, 0);
        assert_eq!(host.completion().await.result, Err(BlockError::NoSuchVolume));
        assert_eq!(host.read(page(0)).await.err(), Some(BlockError::NoSuchVolume));
        assert_eq!(cache.note(id).await, Err(BlockError::NoSuchVolume));
        assert!(cache.volumes().is_empty() && cache.workload(id).await.is_none());

        let next = Rig { volume_bytes: MIB, ..rig }.attach(&cache).await;
        assert_eq!(Host::new(&next).read(page(5)).await.unwrap()[0][0], 0);
    });
}

#[test]
fn requests_are_counted_and_timed_over_all_reactors() {
    Rig::default().run(async |cache, store| {
        let shared = store.clone();
        reactor::call_all(async move || {
            let (mut host, own) = (Host::new(&shared), reactor::id().0 as u64 * 100 * MIB);
            host.write(ByteRange::new(own, 512), 1).await;
            host.read_all(1, [ByteRange::new(own + MIB / 2, MIB); 3]).await;
        })
        .await;
        let statistics = cache.volume_statistics(store.volume.id).await.unwrap();
        let counters = statistics.counters;
        assert_eq!((counters.reads, counters.bytes_read, statistics.read_misses), (6, 6 * MIB, 2));
        assert_eq!((counters.writes, counters.bytes_written), (2, 1024));
        let slow = (Duration::from_micros(128), 2);
        assert_eq!(statistics.read_latency.count(), 6);
        assert!(statistics.read_latency.buckets().any(|bucket| bucket == slow));
        assert!(statistics.write_latency.buckets().any(|bucket| bucket == slow));
    });
}

#[test]
fn all_zeroing_shares_one_budget_in_which_nobody_starves() {
    let rig = Rig::default();
    rig.run(async move |cache, store| {
        let mut stalled = Vec::new();
        for _ in 0..8 {
            let store = rig.attach(&cache).await;
            store.state().delays.0 = Duration::from_secs(3600);
            Host::new(&store).submit(0, Operation::Zero, ByteRange::new(0, 64 * MIB), vec![]);
            stalled.push(store);
        }
        reactor::sleep(Duration::from_secs(1)).await;
        let changing = stalled.iter().map(|store| store.state().most_changing);
        assert_eq!(changing.collect::<Vec<_>>(), [16, 16, 16, 16, 1, 1, 1, 1]);
        let outcome =
            Host::new(&store).ask(Operation::Zero, ByteRange::new(0, 3 * MIB), vec![]).await;
        assert_eq!(outcome, Ok(Outcome::Done));
    });
    rig.run(async |_, store| {
        let mut host = Host::new(&store);
        for tag in 0..32 {
            host.submit(tag, Operation::Zero, ByteRange::new(tag * 32 * MIB, 31 * MIB), vec![]);
        }
        host.submit(99, Operation::Zero, ByteRange::new(31 * MIB, MIB), vec![]);
        assert_eq!(host.completion().await.tag, 99);
        for _ in 0..32 {
            assert_eq!(host.completion().await.result, Ok(Outcome::Done));
        }
        assert_eq!(store.state().most_changing, 16);
    });
}
