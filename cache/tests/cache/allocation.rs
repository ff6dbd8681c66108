//! A hit neither allocates nor copies, on its own reactor or across a ring.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use remora_block::ByteRange;

use crate::rig::{Host, KIB, MIB, READ, Rig, scan};

struct Counting;

thread_local! {
    // A simulation's reactors all run on the test's own thread.
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

// SAFETY: every call is passed on to the system's allocator, and counting does not allocate.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are the ones that this needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: `alloc` had it from there.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn a_hit_neither_allocates_nor_copies() {
    for reactors in [1, 2, 5] {
        let rig =
            Rig { reactors, volume_bytes: 4 * MIB, extent_bytes: 256 * KIB, ..Rig::default() };
        rig.run(async move |cache, store| {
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
            // Queues and pools grow to the most that is ever outstanding, and stay.
            let cold = ALLOCATIONS.get();
            for round in 0..100 {
                batch(if round % 2 == 0 { 1..=16 } else { 2048..=2048 }).await;
            }
            let warm = ALLOCATIONS.get();
            assert!(warm > cold, "the allocator does not count");
            for round in 0..200 {
                batch(if round % 2 == 0 { 1..=16 } else { 1..=2048 }).await;
            }
            assert_eq!(ALLOCATIONS.get() - warm, 0, "with {reactors} reactors");
            assert_eq!(cache.statistics().await.read_hits, 300 * 16);
        });
    }
}
