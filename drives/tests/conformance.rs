//! What every back end must do.
//!
//! To try a real drive, **whose content is destroyed**, name it in `REMORA_TEST_DRIVE` and run
//! `file_or_named_drive`. The guest tests do that for VFIO and SPDK.

mod common;

use std::rc::Rc;
use std::sync::Arc;

use common::{LoopDevice, Refusal, on_reactors, resize, sparse_file};
use futures_util::future::join_all;
use remora_drives::Durability::{Durable, Volatile};
use remora_drives::sim::SimDrives;
use remora_drives::{Drive, DriveError, Opener, Queue, SystemOpener};
use remora_loop::{self as reactor, PerReactor, ReactorId, Simulation};
use remora_pages::{Page, PageMut};

const PAGES: u64 = 4096;

/// Pages that differ from each other, from sector to sector, and from one `round` to the next.
fn pattern(first_page: u64, count: usize, round: u64) -> Vec<Page> {
    let page = |number: u64| {
        let mut page = PageMut::recycled();
        for (sector, bytes) in (0..).zip(page.chunks_mut(512)) {
            fastrand::Rng::with_seed(round << 48 | number << 3 | sector).fill(&mut bytes[..16]);
            bytes[16..].fill(number.to_le_bytes()[0]);
            bytes.copy_within(..16, 496);
        }
        page.freeze()
    };
    (first_page..).take(count).map(page).collect()
}

async fn expect(queue: &Queue, first_page: u64, count: usize, round: u64) {
    let found = queue.read(first_page, count).await.unwrap();
    assert_eq!(found.len(), count);
    for (index, expected) in pattern(first_page, count, round).iter().enumerate() {
        assert!(*found[index] == **expected, "page {index} of {count} at {first_page}");
    }
}

async fn every_size_comes_back(queue: &Queue, drive_pages: u64) {
    for (round, count) in (1..).zip([1, 2, 3, 8, 9, 16, 17, 33, 129, 511, 512]) {
        for (first_page, durability) in [(round, Durable), (drive_pages - count as u64, Volatile)] {
            queue.write(first_page, &pattern(first_page, count, round), durability).await.unwrap();
            expect(queue, first_page, count, round).await;
        }
    }
    queue.flush().await.unwrap();
}

async fn edges_are_kept(queue: &Queue, drive_pages: u64) {
    assert!(queue.read(0, 0).await.unwrap().is_empty());
    assert_eq!(queue.read(drive_pages - 1, 2).await.unwrap_err(), DriveError::Medium);
    assert_eq!(queue.write(u64::MAX, &[Page::zero()], Durable).await, Err(DriveError::Medium));

    queue.write(0, &pattern(0, 64, 20), Durable).await.unwrap();
    queue.discard(1..63).await.unwrap();
    queue.read(1, 62).await.unwrap();
    expect(queue, 0, 1, 20).await;
    expect(queue, 63, 1, 20).await;
}

async fn more_than_any_queue_holds_is_taken(queue: &Queue) {
    let before = queue.counters();
    let writes = (0..1500).map(|page| queue.write(page, &pattern(page, 1, 30), Volatile));
    assert!(join_all(writes).await.iter().all(Result::is_ok));
    join_all((0..1500).map(|page| expect(queue, page, 1, 30))).await;

    let after = queue.counters();
    assert_eq!((after.writes - before.writes, after.pages_read - before.pages_read), (1500, 1500));
    assert_eq!(after.errors, before.errors);
    assert_eq!(after.latency_buckets.iter().sum::<u64>(), after.operations());
}

/// If a dropped command's pages were reused too soon, one side would scribble on the other.
async fn dropped_commands_keep_their_pages(queue: &Queue) {
    drop(queue.write(2048, &pattern(2048, 256, 40), Volatile));
    drop(queue.read(0, 256));
    let bystanders: Vec<_> = (0..1024).map(|_| PageMut::zeroed()).collect();
    queue.idle().await;
    assert!(bystanders.iter().all(|page| **page == [0; 4096]));
    expect(queue, 2048, 256, 40).await;
}

async fn reactors_share_it(drive: Arc<dyn Drive>, queue: &Queue) {
    let theirs = reactor::call(ReactorId(1), move || async move {
        drive.open_queue().unwrap().write(100, &pattern(100, 100, 50), Volatile).await
    });
    queue.write(200, &pattern(200, 100, 50), Volatile).await.unwrap();
    theirs.await.unwrap();
    queue.flush().await.unwrap();
    expect(queue, 100, 200, 50).await;
}

/// Returns how the drive was reached.
async fn conform(opener: Rc<dyn Opener>, name: String) -> String {
    let drive = opener.open(&name).await.unwrap();
    let info = drive.info().clone();
    assert!(info.name == name && info.pages >= PAGES && [512, 4096].contains(&info.sector_size));
    assert_eq!(drive.refresh_pages().await, info.pages);
    let queue = drive.open_queue().unwrap();
    every_size_comes_back(&queue, info.pages).await;
    edges_are_kept(&queue, info.pages).await;
    more_than_any_queue_holds_is_taken(&queue).await;
    dropped_commands_keep_their_pages(&queue).await;
    reactors_share_it(drive, &queue).await;

    // A queue alone holds the drive. Once it lets go, the content is there for the next holder.
    assert!(opener.open(&name).await.unwrap_err().is_listed_twice());
    drop(queue);
    let drive = opener.open(&name).await.unwrap();
    expect(&drive.open_queue().unwrap(), 100, 200, 50).await;
    eprintln!("{info:?} {:?}", drive.health());
    info.access
}

/// `grow` gives the drive that many pages, behind the back of its holder.
async fn take_in_growth(opener: impl Opener, name: String, grow: impl Fn(u64)) {
    let drive = opener.open(&name).await.unwrap();
    let (queue, shared, theirs) =
        (drive.open_queue().unwrap(), drive.clone(), PerReactor::default());
    let open = async move || theirs.set(Rc::new(shared.open_queue().unwrap()));
    reactor::call(ReactorId(1), open).await;

    for end in [PAGES + 2, 3 * PAGES] {
        grow(end);
        assert_eq!(queue.read(end - 1, 1).await.unwrap_err(), DriveError::Medium);
        assert_eq!(drive.refresh_pages().await, end);
        queue.write(end - 3, &pattern(end - 3, 2, 60), Durable).await.unwrap();
        let write = async move || {
            theirs.get().unwrap().write(end - 1, &pattern(end - 1, 1, 60), Durable).await
        };
        reactor::call(ReactorId(1), write).await.unwrap();
        expect(&drive.open_queue().unwrap(), end - 3, 3, 60).await;
        edges_are_kept(&queue, end).await;
    }
    assert_eq!(drive.info().pages, PAGES);
}

fn conform_on_system(name: &str, refusals: &[Refusal]) -> String {
    let folder = common::folder();
    sparse_file(&folder.path().join("d.img"), PAGES);
    let (opener, name) = (SystemOpener::new(folder.path()), name.to_owned());
    on_reactors(refusals, move || conform(Rc::new(opener), name))
}

#[test]
fn simulated() {
    let drives = SimDrives::new(1);
    drives.add("d", PAGES, 512);
    Simulation::new(2, 1).block_on(conform(Rc::new(drives), "d".to_owned()));
}

#[test]
fn memory() {
    assert_eq!(conform_on_system("memory:16MiB#1", &[]), "memory");
}

#[test]
fn file_or_named_drive() {
    let named = std::env::var("REMORA_TEST_DRIVE").ok();
    let access = conform_on_system(named.as_deref().unwrap_or("d.img"), &[]);
    remora_drives::wait_until_closed();
    if named.is_none() && access != "io_uring" {
        common::left_out(&format!("io_uring with O_DIRECT: this machine gives only {access}"));
    }
}

#[test]
fn file_where_io_uring_is_forbidden() {
    assert!(conform_on_system("d.img", &[Refusal::IoUring]).starts_with("threads"));
}

#[test]
fn file_where_direct_io_is_refused() {
    assert!(conform_on_system("d.img", &[Refusal::DirectIo]).ends_with("buffered"));
}

#[test]
fn a_simulated_drive_grows() {
    let drives = SimDrives::new(1);
    let drive = drives.add("d", PAGES, 512);
    let grow = move |pages| drive.grow_to(pages);
    Simulation::new(2, 1).block_on(take_in_growth(drives, "d".to_owned(), grow));
}

#[test]
fn a_file_grows() {
    for refusals in [&[][..], &[Refusal::IoUring]] {
        let folder = common::folder();
        let (opener, path) = (SystemOpener::new(folder.path()), folder.path().join("d.img"));
        sparse_file(&path, PAGES);
        let grow = move |pages| resize(&path, pages);
        on_reactors(refusals, move || take_in_growth(opener, "d.img".to_owned(), grow));
    }
}

#[test]
fn a_block_device_grows() {
    let folder = common::folder();
    let (opener, path) = (SystemOpener::new(folder.path()), folder.path().join("d.img"));
    sparse_file(&path, PAGES);
    let Some(device) = LoopDevice::over(&path) else { return };
    let name = device.name.clone();
    let grow = move |pages| {
        resize(&path, pages);
        device.follow_size();
    };
    on_reactors(&[], move || take_in_growth(opener, name, grow));
}
