//! An engine on its own, on simulated drives, with a stand-in for its mount.

use std::future::ready;
use std::sync::Mutex;

use remora_block::{BlockError, ByteRange};
use remora_drives::sim::SimDrives;
use remora_drives::{DriveError, Durability, Opener};
use remora_loop::{LocalFuture, Simulation};
use remora_pages::{PAGE_SIZE, Page, PageMut};
use uuid::Uuid;

use super::*;
use crate::error::BlockResult;
use crate::format::Version;
use crate::layout::Place;
use crate::lost_pages::LossReport;
use crate::members::MemberDrive;
use crate::memory::MapMemory;
use crate::stale::Salvaged;
use crate::table::Mapping;
use crate::units::{Address, Extent, Stripe};

/// Notes what the engine tells its mount.
#[derive(Default)]
struct FakeMount {
    checkpoints: Mutex<u32>,
    lost: Mutex<LostPages>,
}

impl FaultHandler for FakeMount {
    fn exclude(&self, _: Vec<(Uuid, DriveError)>) -> LocalFuture<BlockResult<()>> {
        Box::pin(ready(Err(BlockError::Unavailable)))
    }

    fn read_stale(&self, _: Place, _: usize) -> LocalFuture<BlockResult<Vec<Salvaged>>> {
        Box::pin(ready(Ok(Vec::new())))
    }

    fn halt(&self, reason: String) {
        panic!("the engine halted: {reason}");
    }
}

impl CheckpointRequests for FakeMount {
    fn request(&self) {
        *self.checkpoints.lock().unwrap() += 1;
    }
}

impl LossSink for FakeMount {
    fn report(&self, report: LossReport, _: Durability) -> LocalFuture<BlockResult<()>> {
        self.lost.lock().unwrap().apply(&report);
        Box::pin(ready(Ok(())))
    }
}

/// Three drives, with stripes of four pages.
struct Fixture {
    engine: Engine,
    drives: SimDrives,
    mount: Arc<FakeMount>,
}

fn with_engine(test: impl AsyncFnOnce(Fixture) + 'static) {
    Simulation::new(1, 1).block_on(async {
        let layout = Arc::new(crate::plan::smallest(8 << 10));
        let (drives, mount, mut members) = (SimDrives::new(1), Arc::<FakeMount>::default(), vec![]);
        for role in 0..3 {
            drives.add(&role.to_string(), crate::plan::MIN_DRIVE_PAGES, 512);
            let drive = drives.open(&role.to_string()).await.unwrap();
            members.push(Some(MemberDrive {
                id: Uuid::from_u128(role),
                drive,
                readable: true,
                is_returning: false,
            }));
        }
        let unread = Members::new(mount.clone(), layout.clone(), Sabotage::None);
        let tables =
            Tables::open(&layout, Uuid::max(), &[], &unread, MapMemory::new(None)).await.unwrap();
        let engine = Engine::start(EngineConfig {
            slots: SlotBitmap::of(&tables, &layout).await,
            tables: Arc::new(tables),
            journal: JournalState::new(&layout, 1, false, 1),
            members: MemberSet { layout, drives: members },
            features: Feature::all_for(1),
            test: TestSettings::default(),
            checksum_pages: 16,
            lost: LostPages::default(),
            faults: mount.clone(),
            checkpoints: mount.clone(),
            losses: mount.clone(),
            sabotage: Sabotage::None,
        });
        engine.start_destaging();
        test(Fixture { engine, drives, mount }).await;
    });
}

impl Fixture {
    async fn write(&self, pages: std::ops::Range<u64>, byte: u8) {
        let page = PageMut::copy_of(&[byte; PAGE_SIZE]).freeze();
        let data: Vec<Page> = pages.clone().map(|_| page.clone()).collect();
        self.engine.writer().write(ByteRange::of_pages(pages), &data).await.unwrap();
    }

    /// The first byte of each page of the first stripe.
    async fn read(&self) -> BlockResult<Vec<u8>> {
        Ok(self.engine.reader().read(Address(0), 4).await?.iter().map(|page| page[0]).collect())
    }

    fn mapping(&self) -> Mapping {
        self.engine.stripes().tables().mapping(Stripe(0))
    }

    async fn destage(&self) {
        let tail = self.engine.journal().save(CheckpointScope::All, Version::of(1)).await.unwrap();
        self.engine.journal().release(tail);
    }

    /// Damages the first row of the first stripe.
    fn rot(&self, column: usize) {
        let slot = self.mapping().slot().unwrap();
        let Place { role, page, .. } = self.engine.members().locate(slot, 0, column);
        self.drives.get(&role.0.to_string()).unwrap().rot(page);
    }
}

#[test]
fn a_small_write_stays_dirty_and_a_whole_stripe_goes_to_a_new_slot() {
    with_engine(async |it| {
        it.write(1..2, 7).await;
        assert_eq!((it.mapping(), it.read().await), (Mapping::Unmapped, Ok(vec![0, 7, 0, 0])));
        it.write(0..4, 8).await;
        let first = it.mapping();
        it.write(0..4, 9).await;
        assert!(first.slot().is_some() && it.mapping() != first);
        assert_eq!(it.engine.stripes().dirty().pages(), 0);
        assert_eq!(it.read().await, Ok(vec![9; 4]));
    });
}

#[test]
fn a_destage_updates_a_row_in_place_with_its_parity() {
    with_engine(async |it| {
        it.write(0..4, 1).await;
        let slot = it.mapping();
        it.write(0..1, 2).await;
        it.destage().await;
        assert_eq!((it.mapping(), it.engine.stripes().dirty().pages()), (slot, 0));
        it.rot(0);
        assert_eq!(it.read().await, Ok(vec![2, 1, 1, 1]));
    });
}

#[test]
fn a_lane_that_fills_asks_once_for_a_checkpoint() {
    with_engine(async |it| {
        let lane = it.engine.journal().lane();
        while lane.used_pages() <= lane.capacity_pages() / 2 {
            assert_eq!(*it.mount.checkpoints.lock().unwrap(), 0);
            it.write(0..1, 1).await;
        }
        it.write(0..1, 1).await;
        assert_eq!(*it.mount.checkpoints.lock().unwrap(), 1);
    });
}

#[test]
fn a_sweep_repairs_one_bad_page_of_a_row_and_reports_two() {
    with_engine(async |it| {
        let sweep = async || it.engine.scrubber().sweep(Extent(0), SweepKind::Scrub).await.unwrap();
        let lost = || it.mount.lost.lock().unwrap().ranges().collect::<Vec<_>>();
        it.write(0..4, 1).await;
        it.rot(2);
        assert_eq!(sweep().await.repaired_pages, 1);

        it.rot(0);
        it.rot(1);
        assert_eq!((sweep().await.lost_pages, lost()), (2, vec![0..1, 2..3]));
        assert_eq!(it.read().await, Err(BlockError::Medium));
        it.write(0..3, 2).await;
        assert_eq!((it.read().await, lost()), (Ok(vec![2, 2, 2, 1]), vec![]));
    });
}
