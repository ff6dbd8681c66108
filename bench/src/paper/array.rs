//! A RAID-5 array of 6 + 1 disks at 10,000 rpm, behind a write buffer, in virtual time.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::future::ready;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use remora_block::{Allocation, BlockError, ByteRange, Store};
use remora_loop::sync::Event;
use remora_loop::{self as reactor, Instant, LocalFuture, PerReactor};
use remora_pages::{PAGE_BYTES, Page, PageMut, Pages};

use crate::units::{MIB, index};

pub const DATA_DISKS: u64 = 6;
pub const TRACK_PAGES: u64 = 8;
const STRIPE_PAGES: u64 = DATA_DISKS * TRACK_PAGES;

const REVOLUTION_MS: f64 = 6.0;
const SHORTEST_SEEK_MS: f64 = 0.5;
const LONGEST_SEEK_MS: f64 = 8.5;
const DISK_PAGES: f64 = 72e9 / PAGE_BYTES as f64;
const PAGES_PER_MS: f64 = 60e3 / PAGE_BYTES as f64;

/// The array's sixteenth of the paper's 2 GB of non-volatile memory.
const BUFFER_PAGES: u64 = 128 * MIB / PAGE_BYTES;
/// Destaging starts when the buffer is half full, and is at this many stripes at once when full.
const MOST_DESTAGES: u64 = 16;

/// Serves its requests in the order that they came.
#[derive(Clone, Copy, Default)]
struct Disk {
    free_at: Instant,
    head_page: u64,
    busy: Duration,
}

impl Disk {
    /// Queues a transfer, and says when it will end. To `rewrite` is to read and then write.
    fn serve(&mut self, pages: Range<u64>, rewrite: bool) -> Instant {
        let follows_on = pages.start == self.head_page && self.free_at > reactor::now();
        let stroke = (pages.start.abs_diff(self.head_page) as f64 / DISK_PAGES).sqrt();
        let seek = SHORTEST_SEEK_MS + (LONGEST_SEEK_MS - SHORTEST_SEEK_MS) * stroke;
        let turning = REVOLUTION_MS * (reactor::random() as f64 / u64::MAX as f64);
        let milliseconds = if follows_on { 0.0 } else { seek + turning }
            + (pages.end - pages.start) as f64 / PAGES_PER_MS
            + if rewrite { REVOLUTION_MS } else { 0.0 };
        let service = Duration::from_secs_f64(milliseconds / 1e3);
        self.busy += service;
        self.head_page = pages.end;
        self.free_at = self.free_at.max(reactor::now()) + service;
        self.free_at
    }
}

/// One bit for each page of a stripe.
type Mask = u64;

#[derive(Default)]
struct State {
    disks: [Disk; 7],
    /// The buffered pages of each stripe, and those stripes from the oldest on.
    dirty: BTreeMap<u64, Mask>,
    order: VecDeque<u64>,
    buffered_pages: u64,
    destages: u64,
}

/// The array of this simulation.
pub struct Array {
    state: RefCell<State>,
    has_room: Event,
    /// What every read returns: only time is simulated.
    pub page: Page,
}

impl Default for Array {
    fn default() -> Self {
        let page = PageMut::zeroed().freeze();
        Self { state: RefCell::default(), has_room: Event::default(), page }
    }
}

/// Each stripe that `pages` touch, and which of its pages they are.
fn stripes(pages: Range<u64>) -> impl Iterator<Item = (u64, Mask)> {
    ByteRange::of_pages(pages).split(STRIPE_PAGES * PAGE_BYTES).map(|piece| {
        let Range { start, end } = piece.pages();
        (start / STRIPE_PAGES, ((1 << (end - start)) - 1) << (start % STRIPE_PAGES))
    })
}

impl State {
    /// Transfers `mask` of a stripe, with its parity if it `writes`. Says when all has ended.
    fn transfer(&mut self, stripe: u64, mask: Mask, writes: bool) -> Instant {
        let rewrite = writes && u64::from(mask.count_ones()) < STRIPE_PAGES;
        let tracks = &mask.to_le_bytes()[..index(DATA_DISKS)];
        let parity = if writes { tracks.iter().fold(0, |all, track| all | track) } else { 0 };
        let mut end = reactor::now();
        for (column, &pages) in (0..).zip(tracks.iter().chain([&parity])).filter(|it| *it.1 != 0) {
            // Left-symmetric: consecutive tracks of the volume are on consecutive disks.
            let disk = &mut self.disks[index((stripe * DATA_DISKS + column) % (DATA_DISKS + 1))];
            let at = |page: u32| stripe * TRACK_PAGES + u64::from(page);
            end = end.max(disk.serve(at(pages.trailing_zeros())..at(pages.ilog2() + 1), rewrite));
        }
        end
    }
}

impl Array {
    /// How long the average disk has been at work.
    pub fn busy_time(&self) -> Duration {
        let disks = self.state.borrow().disks;
        disks.iter().map(|disk| disk.busy).sum::<Duration>().div_f64(disks.len() as f64)
    }

    fn read(&self, pages: Range<u64>) -> Instant {
        let state = &mut *self.state.borrow_mut();
        let from_disks = |(stripe, mask): (u64, Mask)| {
            let buffered = state.dirty.get(&stripe).copied().unwrap_or(0);
            state.transfer(stripe, mask & !buffered, false)
        };
        stripes(pages).map(from_disks).max().expect("a read is not empty")
    }

    async fn write(self: Rc<Self>, pages: Range<u64>) {
        while self.state.borrow().buffered_pages >= BUFFER_PAGES {
            self.has_room.listen().await;
        }
        for (stripe, mask) in stripes(pages) {
            let State { dirty, order, buffered_pages, .. } = &mut *self.state.borrow_mut();
            let held = dirty.entry(stripe).or_default();
            if *held == 0 {
                order.push_back(stripe);
            }
            *buffered_pages += u64::from((mask & !*held).count_ones());
            *held |= mask;
        }
        self.destage();
    }

    /// Starts as many destages as the buffer's level calls for.
    fn destage(self: &Rc<Self>) {
        let state = &mut *self.state.borrow_mut();
        let excess = (2 * state.buffered_pages).saturating_sub(BUFFER_PAGES);
        while state.destages < (MOST_DESTAGES * excess).div_ceil(BUFFER_PAGES)
            && let Some(stripe) = state.order.pop_front()
        {
            let mask = state.dirty.remove(&stripe).expect("a stripe in line is dirty");
            let (end, array) = (state.transfer(stripe, mask, true), self.clone());
            state.destages += 1;
            let finish = async move {
                reactor::sleep_until(end).await;
                array.state.borrow_mut().destages -= 1;
                array.state.borrow_mut().buffered_pages -= u64::from(mask.count_ones());
                array.has_room.notify();
                array.destage();
            };
            reactor::spawn(finish).detach();
        }
    }
}

/// An [`Array`], as the cache sees it.
pub struct ArrayStore(PerReactor<Array>);

impl ArrayStore {
    /// The store works only on this reactor, which is the simulation's only one.
    pub fn new(array: Rc<Array>) -> Self {
        let handle = PerReactor::default();
        handle.set(array);
        Self(handle)
    }

    fn array(&self) -> Rc<Array> {
        self.0.get().expect("the simulation has one reactor")
    }
}

impl Store for ArrayStore {
    fn read(&self, pages: Range<u64>) -> LocalFuture<Result<Pages, BlockError>> {
        let array = self.array();
        let end = array.read(pages.clone());
        Box::pin(async move {
            reactor::sleep_until(end).await;
            Ok(pages.map(|_| array.page.clone()).collect())
        })
    }

    fn write(&self, range: ByteRange, _: Pages) -> LocalFuture<Result<(), BlockError>> {
        self.zero(range)
    }

    fn zero(&self, range: ByteRange) -> LocalFuture<Result<(), BlockError>> {
        let array = self.array();
        Box::pin(async move {
            array.write(range.pages()).await;
            Ok(())
        })
    }

    fn allocation(&self, range: ByteRange) -> Result<Allocation, BlockError> {
        Ok(Allocation { mapped: true, bytes: range.length })
    }

    fn note(&self) -> LocalFuture<Result<Vec<u8>, BlockError>> {
        Box::pin(ready(Ok(Vec::new())))
    }

    fn save_note(&self, _: Vec<u8>) -> LocalFuture<Result<(), BlockError>> {
        Box::pin(ready(Err(BlockError::Unavailable)))
    }
}

#[cfg(test)]
mod tests {
    use remora_loop::Simulation;

    use super::*;

    /// The milliseconds of all disks together that a transfer takes, on average, near track 0.
    fn cost(mask: Mask, writes: bool) -> f64 {
        Simulation::new(1, 1).block_on(async move {
            let array = Rc::new(Array::default());
            for _ in 0..2000 {
                let end = array.state.borrow_mut().transfer(0, mask, writes);
                reactor::sleep_until(end).await;
            }
            array.busy_time().as_secs_f64() * 7.0 * 1e3 / 2000.0
        })
    }

    #[test]
    fn a_small_write_costs_two_disks_a_revolution_and_a_whole_stripe_none() {
        let (access, page) = (0.5 + 3.0, 4096.0 / 60e3);
        for (found, wanted) in [
            (cost(1 << 9, false), access + page),
            (cost(1 << 9, true), 2.0 * (access + page + 6.0)),
            (cost((1 << 48) - 1, true), 7.0 * (access + 8.0 * page)),
        ] {
            assert!((found / wanted - 1.0).abs() < 0.03, "{found} for {wanted}");
        }
    }

    #[test]
    fn reads_queue_and_writes_wait_only_for_a_full_buffer() {
        Simulation::new(1, 1).block_on(async {
            let array = Rc::new(Array::default());
            let last = (0..100).map(|_| array.read(0..1)).max().unwrap() - reactor::now();
            assert!((320..400).contains(&last.as_millis()), "{last:?}");
            assert!(array.read(8..9) - reactor::now() < Duration::from_millis(7), "another disk");

            array.clone().write(0..BUFFER_PAGES).await;
            assert_eq!(array.read(40 * STRIPE_PAGES..41 * STRIPE_PAGES), reactor::now());
            assert!(reactor::now().since_start() < Duration::from_millis(1));
            array.clone().write(0..1).await;
            assert!(reactor::now().since_start() > last, "behind the reads");
        });
    }
}
