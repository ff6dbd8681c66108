//! A hit neither allocates nor copies, on its own reactor or across a ring.

use std::cell::Cell;
use std::rc::Rc;

use remora_block::ByteRange;
use remora_cache::{Cache, Settings};
use remora_loop::{ReactorId, Simulation, yield_now};

use crate::rig::{Host, KIB, MIB, READ, Rig, scan};

/// Queues and pools grow to the most that is ever outstanding, and stay.
const WARM_UP_BATCHES: u64 = 100;
const BATCHES: u64 = 300;

#[test]
fn a_hit_neither_allocates_nor_copies() {
    for reactors in [1, 2, 5] {
        let rig =
            Rig { reactors, volume_bytes: 4 * MIB, extent_bytes: 256 * KIB, ..Rig::default() };
        let (mut simulation, batches) =
            (Simulation::new(reactors, rig.seed), Rc::new(Cell::new(0)));
        let cache =
            simulation.block_on(Cache::start_with(Settings::new(rig.cache_bytes, rig.policy)));
        let _host =
            simulation.spawn(ReactorId::FIRST, read_for_ever(rig, cache.clone(), batches.clone()));
        // A simulation's reactors all run on this thread, which is the one that is counted.
        let mut allocations_until = |end| {
            let run = || {
                while batches.get() < end {
                    assert!(simulation.step());
                }
            };
            allocation_counter::measure(run).count_total
        };
        assert!(allocations_until(WARM_UP_BATCHES) > 0, "the allocator does not count");
        assert_eq!(allocations_until(BATCHES), 0, "with {reactors} reactors");
        let statistics = simulation.block_on(async move { cache.statistics().await });
        assert!(statistics.read_hits >= BATCHES * 16 && statistics.read_misses == 0);
    }
}

/// Fills the volume, and then counts batches of 16 reads, whose pages must be the store's own.
async fn read_for_ever(rig: Rig, cache: Cache, batches: Rc<Cell<u64>>) {
    let store = rig.attach(&cache).await;
    let (mut host, mut random) = (Host::new(&store), fastrand::Rng::with_seed(1));
    for range in scan(0, rig.volume_bytes, 4 * KIB) {
        host.write(range, 1).await;
    }
    let mut vectors: Vec<_> = (0..16).map(|_| Vec::with_capacity(257)).collect();
    let mut batch = async |longest_sectors: std::ops::RangeInclusive<u64>| {
        let ranges: [_; 16] = std::array::from_fn(|_| {
            let length = random.u64(longest_sectors.clone()) * 512;
            ByteRange::new(random.u64(..=(4 * MIB - length) / 512) * 512, length)
        });
        for (tag, range) in (0..).zip(ranges) {
            host.submit(tag, READ, range, vectors.pop().unwrap());
        }
        for _ in ranges {
            let mut completion = host.completion().await;
            let numbers = ranges[usize::try_from(completion.tag).unwrap()].pages();
            assert_eq!(completion.pages.len(), numbers.clone().count());
            for (number, page) in numbers.zip(completion.pages.drain(..)) {
                assert_eq!(page.as_ptr(), store.state().page(number).as_ptr());
            }
            vectors.push(completion.pages);
        }
    };
    for round in 0.. {
        let sectors = match round % 2 {
            0 => 1..=16,
            _ if round < WARM_UP_BATCHES => 2048..=2048,
            _ => 1..=2048,
        };
        batch(sectors).await;
        batches.set(round + 1);
        yield_now().await;
    }
}
