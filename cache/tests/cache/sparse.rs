//! Zeroing and deleting cost what a volume holds, and not its size.

use std::time::Duration;

use remora_block::{Blocks, ByteRange, Operation, Outcome};
use remora_cache::{Cache, Settings};
use remora_loop::{self as reactor, ReactorId, Simulation};

use crate::rig::{Host, MIB, Rig, WRITE, filled, page};
use crate::store::TestStore;

const HUGE: u64 = 80 << 40;
const ALL: ByteRange = ByteRange::new(0, HUGE);

fn rig(reactors: usize) -> Rig {
    Rig { reactors, volume_bytes: HUGE, ..Rig::default() }
}

async fn zero(store: &TestStore, range: ByteRange) {
    assert_eq!(Host::new(store).ask(Operation::Zero, range, Vec::new()).await, Ok(Outcome::Done));
}

#[test]
fn an_empty_volume_is_zeroed_and_detached_in_a_few_steps() {
    for reactors in [1, 2, 40] {
        let (rig, mut simulation) = (rig(reactors), Simulation::new(reactors, 1));
        let cache = simulation.block_on(Cache::start_with(Settings::new(MIB, rig.policy)));
        let shared = cache.clone();
        let store = simulation.block_on(async move { rig.attach(&shared).await });
        store.state().finds_data = true;
        let (shared, (done, is_done)) = (store.clone(), std::sync::mpsc::channel());
        let _host = simulation.spawn(ReactorId::FIRST, async move {
            zero(&shared, ALL).await;
            cache.detach(shared.volume.id).await;
            done.send(()).unwrap();
        });
        (0..100 * reactors).for_each(|_| _ = simulation.step());
        assert!(is_done.try_recv().is_ok(), "with {reactors} reactors");
        let state = store.state();
        assert_eq!((state.searches, state.changes), (1, 0));
    }
}

#[test]
fn only_extents_that_hold_something_are_zeroed() {
    rig(3).run(async |_, store| {
        store.state().finds_data = true;
        let (mut host, last) = (Host::new(&store), HUGE / 4096 - 1);
        let inner = [1000, 1001, 1 << 20, 1 << 34];
        for number in inner.into_iter().chain([0, last]) {
            host.write(page(number), 1).await;
        }
        store.state().lost.insert(1 << 30);
        store.state().changes = 0;
        zero(&store, ByteRange::new(512, HUGE - 1024)).await;
        assert_eq!(store.state().changes, 6);
        assert_eq!(store.state().searches, 6);
        for number in inner.into_iter().chain([1 << 30]) {
            assert_eq!(*host.read(page(number)).await.unwrap()[0], [0; 4096]);
        }
        assert_eq!(host.read(page(0)).await.unwrap()[0][511..513], [1, 0]);
        assert_eq!(host.read(page(last)).await.unwrap()[0][3583..3585], [0, 1]);
    });
}

#[test]
fn zeroing_does_not_overtake_a_write_that_the_store_has_yet_to_see() {
    rig(3).run(async |_, store| {
        store.state().finds_data = true;
        let (mut host, numbers) = (Host::new(&store), [256, 512, 768, 1 << 33]);
        for number in numbers {
            host.submit(0, WRITE, page(number), vec![filled(1)]);
        }
        host.submit(0, Operation::Zero, ALL, Vec::new());
        for _ in 0..=numbers.len() {
            host.completion().await.result.unwrap();
        }
        assert!(store.state().pages.is_empty());
    });
}

#[test]
fn no_old_page_is_read_from_an_extent_that_another_host_is_emptying() {
    for extent in [0, 1, 2, 1000] {
        rig(3).run(async move |_, store| {
            let (mut host, range) = (Host::new(&store), page(extent * 256));
            store.state().finds_data = true;
            host.write(range, 1).await;
            store.state().delays = (Duration::ZERO, Duration::from_secs(2));
            let shared = store.clone();
            let other = reactor::call(ReactorId(1), async move || zero(&shared, range).await);
            reactor::sleep(Duration::from_secs(1)).await;
            assert!(store.state().pages.is_empty());
            zero(&store, ALL).await;
            assert_eq!(host.read(range).await.unwrap()[0][0], 0);
            other.await;
        });
    }
}

#[test]
fn a_protocol_learns_where_data_is_and_the_store_gets_no_bad_range() {
    rig(2).run(async |cache, store| {
        store.state().finds_data = true;
        Host::new(&store).write(page(1 << 30), 1).await;
        let next_data = |pages| cache.next_data(store.volume.id, pages);
        assert_eq!([0..1 << 30, 0..1 << 31].map(next_data), [None, Some(1 << 30)]);
        assert_eq!([5..5, 5..u64::MAX].map(next_data), [Some(5); 2]);
    });
}
