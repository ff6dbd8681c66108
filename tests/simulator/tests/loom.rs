//! The atomics that reactors share, in every interleaving that the memory model allows.
//!
//! Each module is the shipped file, compiled here with loom's atomics. The rings themselves are
//! `rtrb`'s; what is ours about them is the wake-up.

#![allow(dead_code, reason = "the models use only what is shared between threads")]

#[path = "../../../cache/src/utility/aggregator.rs"]
mod aggregator;
#[path = "../../../raid/src/flags.rs"]
mod flags;
#[path = "../../../runtime/pages/src/page/free_list.rs"]
mod free_list;
#[path = "../../../protocols/nvmf/src/registry/handle.rs"]
mod handle;
#[path = "../../../runtime/pages/src/page/references.rs"]
mod references;
#[path = "../../../runtime/reactor/src/sleep_flag.rs"]
mod sleep_flag;

use std::rc::Rc;
use std::task::Waker;

use loom::cell::Cell;
use loom::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use loom::sync::atomic::{self, AtomicBool, AtomicU32};
use remora_loop::ReactorId;

use aggregator::{Aggregator, Evidence};
use flags::{Claims, DirtyFlags};
use free_list::FreeList;
use handle::{QueueHandle, Signal};
use references::References;
use sleep_flag::SleepFlag;

/// Runs `first` and `second` at once, and then `check`. Loom fails a race on any [`Cell`].
fn race<S: 'static, A: 'static, B: 'static>(
    make: fn() -> S,
    first: fn(&S) -> A,
    second: fn(&S) -> B,
    check: fn(&S, A, B),
) {
    loom::model(move || {
        let state = Rc::new(make());
        let shared = state.clone();
        let other = loom::thread::spawn(move || second(&shared));
        let own = first(&state);
        check(&state, own, other.join().unwrap());
    });
}

#[test]
fn a_reactor_never_sleeps_through_a_message_on_its_ring() {
    race(
        || (SleepFlag::default(), AtomicBool::new(false)),
        |(asleep, ring)| {
            asleep.set(true);
            ring.load(Acquire)
        },
        |(asleep, ring)| {
            ring.store(true, Release);
            asleep.take()
        },
        |_, found_work, is_woken| assert!(found_work || is_woken),
    );
}

#[test]
fn a_page_is_written_only_after_every_other_holder_has_read_it() {
    type Page = (References, Cell<u8>);
    fn shared() -> Page {
        let references = References::default();
        references.start();
        references.add();
        (references, Cell::new(1))
    }
    fn read_and_drop((references, byte): &Page) -> bool {
        assert_eq!(byte.get(), 1);
        references.remove().then(|| byte.set(2)).is_some()
    }
    fn write_or_drop(page: &Page) -> bool {
        page.0.is_sole().then(|| page.1.set(3)).is_some() || read_and_drop(page)
    }
    for second in [read_and_drop, write_or_drop] {
        race(shared, read_and_drop, second, |_, first, second| assert_ne!(first, second));
    }
}

#[test]
fn the_free_list_hands_out_each_item_once_though_items_come_back() {
    struct Stack(FreeList, [(AtomicU32, Cell<u8>); 4]);
    impl Stack {
        fn push(&self, item: u32) {
            self.1[item as usize].1.set(0);
            self.0.push(item, &self.1[item as usize].0);
        }
        fn pop(&self) -> u32 {
            let item = self.0.pop(|item| &self.1[item as usize].0);
            assert!(item == 0 || self.1[item as usize].1.replace(1) == 0);
            item
        }
    }
    race(
        || {
            let stack = Stack(FreeList::default(), Default::default());
            (1..=3).for_each(|item| stack.push(item));
            stack
        },
        Stack::pop,
        |stack| {
            let (returned, kept) = (stack.pop(), stack.pop());
            stack.push(returned);
            kept
        },
        |stack, first, second| {
            let mut all = [first, second, stack.pop(), stack.pop()];
            all.sort_unstable();
            assert_eq!(all, [0, 1, 2, 3]);
        },
    );
}

#[test]
fn a_slot_has_one_taker_at_a_time() {
    fn borrow((claims, slot): &(Claims, Cell<u8>)) -> u8 {
        let Some(number) = claims.take_lowest(0b100) else { return 0 };
        slot.set(slot.get() + 1);
        assert!(claims.free(1 << number));
        1
    }
    fn trim((claims, slot): &(Claims, Cell<u8>)) -> u8 {
        if claims.take_all(0b100) == 0 {
            return 0;
        }
        slot.set(slot.get() + 1);
        assert!(claims.free(0b100));
        1
    }
    race(
        || (Claims::default(), Cell::new(0)),
        borrow,
        trim,
        |(claims, slot), first, second| {
            assert_eq!((slot.get(), claims.take_lowest(0b100)), (first + second, Some(2)));
        },
    );
}

#[test]
fn a_change_to_the_map_is_saved_now_or_stays_dirty() {
    race(
        || {
            let dirty = DirtyFlags::default();
            dirty.raise(1);
            (dirty, AtomicU32::new(0))
        },
        |(dirty, entry)| {
            dirty.lower(1);
            entry.load(Relaxed)
        },
        |(dirty, entry)| {
            entry.store(7, Relaxed);
            dirty.raise(1);
        },
        |(dirty, _), saved, ()| assert!(saved == 7 || dirty.raised() == 1),
    );
}

#[test]
fn the_aggregator_counts_each_miss_once() {
    fn miss(aggregator: &Aggregator, shard: usize) {
        let evidence = Evidence { sequential_misses: 1, ..Evidence::default() };
        aggregator.publish(ReactorId(shard), evidence, 4);
        aggregator.aggregate(1);
    }
    race(
        || Aggregator::new(2),
        |aggregator| miss(aggregator, 0),
        |aggregator| miss(aggregator, 1),
        |aggregator, (), ()| {
            let hit = Evidence { random_bottom_hits: 2, ..Evidence::default() };
            aggregator.publish(ReactorId(0), hit, 4);
            aggregator.aggregate(1);
            assert_eq!(aggregator.adapt(), -0.5, "2 * 2 misses * 2 / 8 pages / 2 hits - 1");
        },
    );
}

#[test]
fn a_connection_hears_each_signal_once() {
    race(
        || QueueHandle::new(Waker::noop().clone()),
        QueueHandle::take_signals,
        |handle| [Signal::Suspect, Signal::Unfenced].map(|signal| handle.signal(signal)),
        |handle, early, _| {
            let heard = [early, handle.take_signals()];
            for signal in [Signal::Suspect, Signal::Unfenced] {
                assert_eq!(heard.iter().flatten().filter(|it| it.has(signal)).count(), 1);
            }
        },
    );
}
