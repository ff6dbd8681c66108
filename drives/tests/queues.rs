//! What a queue lets a drive hold, and when it gives up on one. Time is virtual.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use remora_drives::DriveError::{Medium, TimedOut};
use remora_drives::Durability::Volatile;
use remora_drives::sim::{SimDrive, SimDrives};
use remora_drives::{Drive, DriveError, Opener, Queue};
use remora_loop::{self as reactor, ReactorId, Simulation, now, sleep};
use remora_pages::Page;

const REACTORS: usize = 4;
const SECOND: Duration = Duration::from_secs(1);

fn run(test: impl AsyncFnOnce(SimDrive, Arc<dyn Drive>, Queue) + 'static) {
    let drives = SimDrives::new(1);
    let controls = drives.add("d", 4096, 512);
    Simulation::new(REACTORS, 1).block_on(async move {
        let drive = drives.open("d").await.unwrap();
        let queue = drive.open_queue().unwrap();
        test(controls, drive, queue).await;
    });
}

async fn read(queue: &Queue, page: u64) -> Result<(), DriveError> {
    queue.read(page, 1).await.map(drop)
}

/// Starts `count` reads at once on another reactor, and gives the first error.
fn burst(
    drive: &Arc<dyn Drive>,
    reactor: usize,
    count: usize,
) -> impl Future<Output = Result<(), DriveError>> + use<> {
    let drive = drive.clone();
    reactor::call(ReactorId(reactor), move || async move {
        let queue = drive.open_queue().unwrap();
        let reads = join_all((0..count).map(|_| queue.read(0, 1))).await;
        reads.into_iter().try_for_each(|read| read.map(drop))
    })
}

/// Keeps one read under way on every reactor, for ever.
fn keep_busy(drive: &Arc<dyn Drive>) {
    for number in 0..REACTORS {
        let drive = drive.clone();
        let work = reactor::call(ReactorId(number), move || async move {
            let queue = drive.open_queue().unwrap();
            while read(&queue, 0).await.is_ok() {}
        });
        reactor::spawn(work).detach();
    }
}

#[test]
fn a_stalled_drive_holds_a_bounded_number_of_commands_and_pages() {
    for (pages, most_commands) in [(1, 128), (256, 4), (2048, 1)] {
        run(async move |controls, _, queue| {
            controls.set_stalled(true);
            let data = vec![Page::zero(); pages];
            // What has timed out still counts, so a second round adds nothing.
            for _ in 0..2 {
                let writes = join_all((0..300).map(|_| queue.write(0, &data, Volatile))).await;
                assert_eq!(writes, [Err(TimedOut); 300]);
            }
            controls.set_stalled(false);
            read(&queue, 0).await.unwrap();
            assert_eq!(controls.counts().writes, most_commands);
        });
    }
}

#[test]
fn stalled_drives_leave_workers_for_the_others() {
    let drives = SimDrives::new(1);
    drives.share_workers(9, 4);
    let names = ["stalled", "stalled too", "healthy"];
    names.map(|name| drives.add(name, 64, 512))[..2].iter().for_each(|it| it.set_stalled(true));
    Simulation::new(1, 1).block_on(async move {
        let opened = join_all(names.map(|name| drives.open(name))).await;
        let bursts = opened.into_iter().map(|drive| burst(&drive.unwrap(), 0, 100));
        assert_eq!(join_all(bursts).await, [Err(TimedOut), Err(TimedOut), Ok(())]);
    });
}

#[test]
fn a_slow_drive_is_not_failed_for_the_load_of_any_reactor() {
    for service in [SECOND / 10, 8 * SECOND] {
        run(async move |controls, drive, queue| {
            controls.set_parallelism(Some(1));
            controls.set_latency(service, service);
            let bursts = Vec::from_iter((1..REACTORS).map(|reactor| burst(&drive, reactor, 300)));
            sleep(SECOND).await;
            let start = now();
            assert_eq!(read(&queue, 0).await, Ok(()));
            assert!(start.elapsed() > 30 * SECOND, "it waited behind the others");
            assert_eq!(join_all(bursts).await, [Ok(()); REACTORS - 1]);
        });
    }
}

#[test]
fn a_stall_ends_the_commands_of_every_reactor_together() {
    run(async |controls, drive, queue| {
        controls.set_stalled(true);
        let (start, first) = (now(), queue.flush());
        sleep(6 * SECOND).await;
        assert_eq!((burst(&drive, 1, 1).await, first.await), (Err(TimedOut), Err(TimedOut)));
        assert_eq!(start.elapsed().as_secs(), 10);
    });
}

#[test]
fn a_command_that_hangs_among_others_times_out() {
    run(async |controls, drive, queue| {
        controls.set_latency(SECOND / 100, SECOND / 50);
        keep_busy(&drive);
        sleep(SECOND).await;
        controls.hang_next_command();
        let hung = reactor::timeout(15 * SECOND, read(&queue, 0));
        assert_eq!(hung.await, Some(Err(TimedOut)));
    });
}

#[test]
fn a_command_that_is_only_late_holds_the_others_up_for_a_while() {
    run(async |controls, drive, queue| {
        controls.set_latency(12 * SECOND, 12 * SECOND);
        let late = queue.read(0, 1);
        controls.set_latency(SECOND / 100, SECOND / 50);
        keep_busy(&drive);
        late.await.unwrap();
        let before = controls.counts().reads;
        sleep(SECOND).await;
        assert!(controls.counts().reads > before + 50);
    });
}

#[test]
fn a_reset_stops_the_clock_and_then_starts_it_anew() {
    run(async |controls, _, queue| {
        controls.set_stalled(true);
        let flush = reactor::spawn(queue.flush());
        sleep(9 * SECOND).await;
        controls.set_recovering(true);
        sleep(120 * SECOND).await;
        controls.set_recovering(false);
        controls.set_stalled(true);
        let start = now();
        assert_eq!(flush.await, Err(TimedOut));
        assert!((9..=10).contains(&start.elapsed().as_secs()));
    });
}

#[test]
fn a_drive_that_takes_seconds_over_every_error_times_out() {
    for seconds in [1, 2, 3, 7, 9] {
        run(async move |controls, drive, queue| {
            controls.set_latency(SECOND / 100, SECOND / 50);
            controls.set_error_delay(seconds * SECOND);
            controls.make_unreadable(1);
            keep_busy(&drive);
            let start = now();
            while read(&queue, 1).await == Err(Medium) {
                assert!(start.elapsed() < 11 * SECOND, "errors of {seconds} s are put up with");
            }
            assert!(start.elapsed() >= 10 * SECOND);

            queue.tolerate_slow_errors(true);
            assert_eq!(read(&queue, 1).await, Err(Medium));
        });
    }
}

#[test]
fn slow_errors_are_forgiven_when_they_are_rare_or_come_together() {
    run(async |controls, _, queue| {
        controls.set_error_delay(3 * SECOND);
        controls.make_unreadable(1);
        for _ in 0..20 {
            assert_eq!(join_all((0..50).map(|_| read(&queue, 1))).await, [Err(Medium); 50]);
            sleep(300 * SECOND).await;
        }
    });
}

#[test]
fn errors_that_only_wait_their_turn_are_not_slow() {
    run(async |controls, drive, queue| {
        controls.set_parallelism(Some(1));
        controls.set_latency(SECOND / 20, SECOND / 20);
        controls.make_unreadable(1);
        let _load = burst(&drive, 1, 5000);
        sleep(SECOND).await;
        let start = now();
        for _ in 0..10 {
            assert_eq!(read(&queue, 1).await, Err(Medium));
        }
        assert!(start.elapsed() > 20 * SECOND, "they waited behind the others");
    });
}
