//! Hosts on every reactor make overlapping requests, and each sector that they read is checked.
//!
//! Every change fills its sectors with a number of its own. A read may return that number unless
//! another change, begun after that one had ended, had succeeded before the read began.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use remora_block::{BlockError, ByteRange, Completion, Operation, Outcome, Retention, SECTOR_SIZE};
use remora_cache::PolicyKind;
use remora_loop as reactor;
use remora_pages::{PAGE_BYTES, Page, PageMut};

use crate::rig::{Host, KIB, MIB, Rig, scan};
use crate::store::TestStore;

const SECTOR: u64 = SECTOR_SIZE as u64;

struct Change {
    stamp: u64,
    began: u64,
    ended: u64,
    succeeded: bool,
}

struct Model {
    clock: u64,
    /// The first stands for the zeros that the volume starts with.
    changes: Vec<Change>,
    by_sector: BTreeMap<u64, Vec<usize>>,
}

/// What the model needs to know of a request when it ends.
enum Begun {
    Read(ByteRange, u64),
    Change(usize),
    Other,
}

fn sectors(range: ByteRange) -> std::ops::Range<u64> {
    range.offset / SECTOR..range.end() / SECTOR
}

/// What a sector holds after the change `stamp`. It depends on the place, to show misplaced pages.
fn content(stamp: u64, sector: u64) -> [u8; 8] {
    if stamp == 0 { [0; 8] } else { (stamp << 32 | sector).to_le_bytes() }
}

fn place(sector: u64) -> usize {
    usize::try_from(sector * SECTOR % PAGE_BYTES).unwrap()
}

/// Pages for a write, with rubbish outside its range.
fn stamped(range: ByteRange, stamp: u64) -> Vec<Page> {
    let page = |piece| {
        let mut page = PageMut::copy_of(&[0xee; 4096]);
        for sector in sectors(piece) {
            page[place(sector)..][..SECTOR_SIZE].fill(0);
            page[place(sector)..][..8].copy_from_slice(&content(stamp, sector));
        }
        page.freeze()
    };
    range.split(PAGE_BYTES).map(page).collect()
}

impl Model {
    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn begin_change(&mut self, range: ByteRange, stamp: u64) -> Begun {
        let (number, began) = (self.changes.len(), self.tick());
        self.changes.push(Change { stamp, began, ended: u64::MAX, succeeded: false });
        sectors(range)
            .for_each(|sector| self.by_sector.entry(sector).or_insert(vec![0]).push(number));
        Begun::Change(number)
    }

    /// The stamps that a read of `sector` may return if it began at `began`.
    fn allowed(&self, sector: u64, began: u64) -> impl Iterator<Item = u64> {
        let numbers = self.by_sector.get(&sector).map_or(&[0][..], Vec::as_slice);
        let changes = numbers.iter().map(|&number| &self.changes[number]);
        let settled = changes.clone().rfind(|change| change.succeeded && change.ended < began);
        let settled = settled.unwrap().began;
        changes.rev().filter(move |change| change.ended >= settled).map(|change| change.stamp)
    }

    fn end(&mut self, begun: Begun, Completion { result, pages, .. }: Completion) {
        match begun {
            Begun::Read(range, began) => {
                assert_eq!((result, pages.len()), (Ok(Outcome::Done), range.page_count()));
                for (piece, page) in range.split(PAGE_BYTES).zip(pages) {
                    for sector in sectors(piece) {
                        let found = &page[place(sector)..][..8];
                        let mut allowed = self.allowed(sector, began);
                        assert!(
                            allowed.any(|stamp| content(stamp, sector) == found),
                            "sector {sector}"
                        );
                    }
                }
            }
            Begun::Change(number) => {
                assert!(matches!(result, Ok(_) | Err(BlockError::Unavailable)) && pages.is_empty());
                self.changes[number].ended = self.tick();
                self.changes[number].succeeded = result == Ok(Outcome::Done);
                if let Ok(Outcome::Miscompare { .. }) = result {
                    self.changes[number].stamp = u32::MAX.into();
                }
            }
            Begun::Other => assert!(result.is_ok()),
        }
    }

    fn begin(
        &mut self,
        random: &mut Rng,
        range: ByteRange,
    ) -> (Begun, Operation, ByteRange, Vec<Page>) {
        let retention = if random.u8(..8) == 0 { Retention::Low } else { Retention::Normal };
        let stamp = self.tick();
        match random.u8(..20) {
            0..=10 => (Begun::Read(range, stamp), Operation::Read(retention), range, Vec::new()),
            11..=14 => {
                let pages = stamped(range, stamp);
                (self.begin_change(range, stamp), Operation::Write(retention), range, pages)
            }
            15 => (self.begin_change(range, 0), Operation::Zero, range, Vec::new()),
            16 => {
                let range = ByteRange::new(range.offset, SECTOR);
                let likely = self.allowed(range.offset / SECTOR, stamp).next().unwrap();
                let pages = [stamped(range, likely), stamped(range, stamp)].concat();
                (self.begin_change(range, stamp), Operation::CompareAndWrite, range, pages)
            }
            17 => (Begun::Other, Operation::Allocation, range, Vec::new()),
            _ => (Begun::Other, Operation::Prefetch { host: random.u64(..3) }, range, Vec::new()),
        }
    }
}

async fn load(store: TestStore, model: Arc<Mutex<Model>>) {
    let (mut random, mut host) = (Rng::with_seed(reactor::random()), Host::new(&store));
    let (size, depth) = (store.volume.size(), random.usize(1..12));
    let (mut outstanding, mut next) = (BTreeMap::new(), 0);
    for tag in (0..600 / reactor::count() as u64).map(Some).chain(vec![None; depth]) {
        if let Some(tag) = tag {
            let unit = if random.bool() { SECTOR } else { PAGE_BYTES };
            let offset = if random.bool() { next % size } else { random.u64(..size / unit) * unit };
            let longest = [8, 8, 8, 24, 24, 256][random.usize(..6)];
            let range = ByteRange::new(offset, (random.u64(1..=longest) * unit).min(size - offset));
            next = range.end();
            let (begun, operation, range, pages) = model.lock().unwrap().begin(&mut random, range);
            outstanding.insert(tag, begun);
            host.submit(tag, operation, range, pages);
        }
        if outstanding.len() == depth || tag.is_none() && !outstanding.is_empty() {
            let completion = host.completion().await;
            model.lock().unwrap().end(outstanding.remove(&completion.tag).unwrap(), completion);
        }
    }
}

/// Returns the virtual time that the run took, and the drive reads in it.
fn run(reactors: usize, seed: u64) -> (Duration, u64) {
    println!("{reactors} reactors, seed {seed}");
    let mut random = Rng::with_seed(seed);
    let stripe_bytes = [8 * KIB, 12 * KIB, 32 * KIB, 96 * KIB][random.usize(..4)];
    let rig = Rig {
        reactors,
        seed,
        cache_bytes: [0, 40 * KIB, 512 * KIB, 4 * MIB][random.usize(..4)],
        policy: if random.bool() {
            PolicyKind::Sarc
        } else {
            PolicyKind::ALL[random.usize(..PolicyKind::ALL.len())]
        },
        volume_bytes: random.u64(16..600) * PAGE_BYTES,
        stripe_bytes,
        extent_bytes: stripe_bytes * if stripe_bytes < 32 * KIB { 8 } else { random.u64(1..4) },
    };
    rig.run(async move |cache, store| {
        store.state().delays = (Duration::from_micros(100), Duration::from_micros(100));
        store.state().jitter = true;
        store.state().fail_one_in = [0, 10][random.usize(..2)];
        store.state().finds_data = random.bool();
        let changes = vec![Change { stamp: 0, began: 0, ended: 0, succeeded: true }];
        let model = Arc::new(Mutex::new(Model { clock: 0, changes, by_sector: BTreeMap::new() }));
        let shared = store.clone();
        reactor::call_all(move || load(shared, model)).await;

        let mut host = Host::new(&store);
        for range in scan(0, rig.volume_bytes, PAGE_BYTES) {
            let page = host.read(range).await.unwrap().remove(0);
            assert!(*page == *store.state().page(range.pages().start), "{range:?} is stale");
        }
        assert!(cache.statistics().await.used_bytes() <= rig.cache_bytes);
        cache.detach(store.volume.id).await;
        assert_eq!(cache.statistics().await.used_bytes(), 0);
        let state = store.state();
        assert_eq!(state.pages_reading, 0);
        (reactor::now().since_start(), state.reads)
    })
}

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("REMORA_CACHE_SEEDS").map_or(60, |seeds| seeds.parse().unwrap())
}

#[test]
fn one_reactor_reads_what_was_written() {
    seeds().for_each(|seed| _ = run(1, seed));
}

#[test]
fn two_reactors_read_what_was_written() {
    seeds().for_each(|seed| _ = run(2, seed));
}

#[test]
fn five_reactors_read_what_was_written() {
    seeds().for_each(|seed| _ = run(5, seed));
}

#[test]
fn a_seed_replays_exactly() {
    (0..5).for_each(|seed| assert_eq!(run(3, seed), run(3, seed)));
}
