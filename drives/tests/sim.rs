//! The simulated drive does what the drive model says, and queues cope with it.

use std::collections::BTreeSet;
use std::time::Duration;

use remora_drives::Durability::{Durable, Volatile};
use remora_drives::sim::{Fault, FaultRates, SimDrive, SimDrives};
use remora_drives::{DriveError, Opener, Queue};
use remora_loop::{Simulation, now, sleep};
use remora_pages::{Page, PageMut};

fn page(byte: u8) -> [Page; 1] {
    [PageMut::copy_of(&[byte; 4096]).freeze()]
}

async fn open(drives: &SimDrives) -> Queue {
    drives.open("d").await.unwrap().open_queue().unwrap()
}

fn run<T: 'static>(
    seed: u64,
    test: impl AsyncFnOnce(SimDrives, SimDrive, Queue) -> T + 'static,
) -> T {
    let drives = SimDrives::new(seed);
    let drive = drives.add("d", 64, 512);
    Simulation::new(1, seed).block_on(async move {
        let queue = open(&drives).await;
        test(drives, drive, queue).await
    })
}

/// The byte that fills each sector of a page.
fn sectors(drive: &SimDrive, page: u64) -> Vec<u8> {
    let content = drive.peek(page);
    assert!(content.chunks(512).all(|sector| sector.iter().all(|&byte| byte == sector[0])));
    content.chunks(512).map(|sector| sector[0]).collect()
}

fn cut_power_amid_writes(seed: u64) -> [Vec<u8>; 4] {
    run(seed, async |drives, drive, queue| {
        queue.write(0, &page(1), Volatile).await.unwrap();
        queue.flush().await.unwrap();
        queue.write(1, &page(9), Volatile).await.unwrap();
        queue.write(1, &page(1), Durable).await.unwrap();
        queue.write(2, &page(1), Volatile).await.unwrap();
        let in_flight = queue.write(3, &page(1), Durable);
        drives.cut_power();
        assert_eq!(in_flight.await, Err(DriveError::Gone));
        assert_eq!(queue.flush().await, Err(DriveError::Gone));
        open(&drives).await.flush().await.unwrap();
        [0, 1, 2, 3].map(|page| sectors(&drive, page))
    })
}

#[test]
fn a_power_cut_keeps_what_is_durable_and_any_part_of_the_rest() {
    let mut seen = BTreeSet::new();
    for seed in 0..200 {
        let pages = cut_power_amid_writes(seed);
        assert_eq!(pages, cut_power_amid_writes(seed));
        assert_eq!(pages[..2], [[1; 8], [1; 8]]);
        seen.extend([2, 3].map(|page| (page, BTreeSet::from_iter(pages[page].clone()))));
    }
    assert_eq!(seen.len(), 6, "each is seen old, new and torn: {seen:?}");
}

#[test]
fn a_flush_does_not_cover_a_write_that_ends_after_it_began() {
    let survives = |seed| {
        run(seed, async |drives, drive, queue| {
            let (write, flush) = (queue.write(0, &page(1), Volatile), queue.flush());
            write.await.and(flush.await).unwrap();
            drives.cut_power();
            drive.peek(0)[0] == 1
        })
    };
    assert!((0..50).any(survives) && !(0..50).all(survives));
}

#[test]
fn a_kill_leaves_the_cache_volatile_and_ignored_flushes_do_too() {
    let survives = |seed| {
        run(seed, async |drives, drive, queue| {
            drive.set_ignore_flushes(true);
            queue.write(0, &page(1), Volatile).await.unwrap();
            queue.flush().await.unwrap();
            drives.kill_process();
            assert_eq!(open(&drives).await.read(0, 1).await.unwrap()[0][0], 1);
            drives.cut_power();
            drive.peek(0)[0] == 1
        })
    };
    assert!(!(0..50).all(survives));
}

#[test]
fn a_stalled_write_times_out_and_lands_late_without_ending_another() {
    run(1, async |_, drive, queue| {
        drive.set_stalled(true);
        let start = now();
        assert_eq!(queue.write(0, &page(1), Durable).await, Err(DriveError::TimedOut));
        assert!((9..=10).contains(&start.elapsed().as_secs()));
        queue.idle().await;

        let read = queue.read(0, 1);
        drive.set_stalled(false);
        assert_eq!(read.await.unwrap()[0][0], 1);
        assert_eq!(queue.counters().errors, 1);
    });
}

#[test]
fn each_fault_has_its_effect() {
    run(1, async |drives, drive, queue| {
        queue.write(0, &page(1), Durable).await.unwrap();
        let old = drive.snapshot();
        drive.inject(Fault::DroppedWrite);
        queue.write(5, &page(2), Durable).await.unwrap();
        drive.inject(Fault::MisdirectedWrite);
        queue.write(5, &page(3), Durable).await.unwrap();
        assert_eq!((drive.peek(0)[0], drive.written_pages()), (3, vec![0]));
        assert_eq!(drive.take_injected()[1].landed, Some(0..1));

        drive.rot(0);
        assert_eq!(drive.peek(0).iter().filter(|&&byte| byte != 3).count(), 1);
        drive.make_unreadable(1);
        assert_eq!(queue.read(0, 2).await.unwrap_err(), DriveError::Medium);
        queue.write(1, &page(4), Durable).await.unwrap();
        drive.set_log_reads(true);
        queue.read(0, 2).await.unwrap();
        assert_eq!(drive.take_read_log().pop(), Some(0..2));

        drive.set_no_space(true);
        assert_eq!(queue.write(2, &page(5), Durable).await, Err(DriveError::NoSpace));
        queue.write(1, &page(5), Durable).await.unwrap();
        drive.set_fault_rates(FaultRates { failed_writes: 1.0, ..FaultRates::default() });
        assert_eq!(queue.write(1, &page(6), Durable).await, Err(DriveError::Medium));

        assert!(drives.open("d").await.unwrap_err().is_listed_twice());
        drive.vanish();
        assert!(drives.open("d").await.unwrap_err().is_absent());
        drive.restore(&old);
        drive.reappear();
        assert_eq!(queue.flush().await, Err(DriveError::Gone));
        let pages = open(&drives).await.read(0, 2).await.unwrap();
        assert_eq!((pages[0][0], pages[1][0]), (1, 0));
    });
}

#[test]
fn a_write_outlives_its_future_and_its_queue() {
    run(1, async |_, drive, queue| {
        drop((queue.write(0, &page(1), Durable), queue));
        sleep(Duration::from_millis(1)).await;
        assert_eq!(drive.peek(0)[0], 1);
    });
}

#[test]
fn a_write_protected_drive_opens_only_for_reading() {
    run(1, async |drives, drive, queue| {
        queue.write(0, &page(1), Durable).await.unwrap();
        drive.set_write_protected(true);
        assert_eq!(queue.write(0, &page(2), Durable).await, Err(DriveError::Medium));
        let peeked = open(&drives.clone().peeking()).await;
        drop(queue);
        assert!(drives.open("d").await.unwrap_err().is_broken());

        let before = drive.counts().operations();
        for queue in [peeked, open(&drives.read_only()).await] {
            assert_eq!(queue.write(0, &page(2), Durable).await, Err(DriveError::Medium));
            assert_eq!(queue.discard(0..1).await, Err(DriveError::Medium));
            queue.flush().await.unwrap();
            assert_eq!(queue.read(0, 1).await.unwrap()[0][0], 1);
        }
        assert_eq!(drive.counts().operations() - before, 2, "only the reads reach the drive");
    });
}

#[test]
fn an_open_can_be_late_broken_or_only_for_reading() {
    run(1, async |drives, drive, queue| {
        drop(queue);
        drive.set_open_delay(Duration::from_secs(60));
        drive.set_broken(true);
        let start = now();
        assert!(drives.open_read_only("d").await.unwrap_err().is_broken());
        assert_eq!(start.elapsed().as_secs(), 60);

        drive.set_broken(false);
        drive.set_write_protected(true);
        drives.open_read_only("d").await.unwrap().open_queue().unwrap().read(0, 1).await.unwrap();
    });
}

#[test]
fn a_discarded_page_reads_as_anything_until_it_is_written_again() {
    let (mut written, mut blank) = (BTreeSet::new(), BTreeSet::new());
    for seed in 0..200 {
        let [before, after] = run(seed, async |drives, drive, queue| {
            for number in 0..5 {
                queue.write(number, &page(1), Durable).await.unwrap();
            }
            for pages in [3..6, 1..2, 2..4] {
                queue.discard(pages).await.unwrap();
            }
            queue.write(2, &page(2), Volatile).await.unwrap();
            queue.flush().await.unwrap();
            assert_eq!(drive.written_pages(), [0, 2]);
            // Garbage has no one byte.
            let fill = |number| {
                let content = drive.peek(number);
                content.iter().all(|&byte| byte == content[0]).then_some(content[0])
            };
            [(); 2].map(|()| {
                assert_eq!([0, 2, 6].map(fill), [1, 2, 0].map(Some));
                let seen = [1, 5].map(fill);
                drives.cut_power();
                seen
            })
        });
        written.insert((before[0], after[0]));
        blank.insert((before[1], after[1]));
    }
    assert_eq!((written.len(), blank.len()), (3 * 3, 2 * 2), "{written:?} {blank:?}");
}

#[test]
fn a_drive_that_takes_no_writes_declines_a_discard() {
    run(1, async |_, drive, queue| {
        queue.write(0, &page(1), Durable).await.unwrap();
        drive.set_failing_writes(true);
        assert_eq!((queue.discard(0..1).await, drive.written_pages()), (Ok(()), vec![0]));
    });
}
