//! Starts with drives that are late, broken or wrongly blamed, and drives that die while idle.

use remora_drives::sim::SimDrive;
use remora_raid::MemoryBudget;

use super::*;

const ALL: ByteRange = ByteRange::new(0, MIB);

fn waiting(seconds: u64) -> Options {
    let mut options = Options::default();
    options.member_wait = Duration::from_secs(seconds);
    options
}

#[test]
fn a_bad_member_gives_a_degraded_array_after_a_bounded_wait() {
    type Fault = fn(&SimDrive);
    let faults: [(Fault, &str); 5] = [
        (|drive| drive.vanish(), "not plugged in"),
        (|drive| drive.set_broken(true), "cannot be used"),
        (|drive| drive.set_write_protected(true), "cannot be used"),
        (|drive| drive.set_stalled(true), "did not answer"),
        (|drive| drive.set_open_delay(Duration::from_secs(3600)), "has not answered"),
    ];
    for (fault, reason) in faults {
        let rig = filled(4, 0, MIB);
        fault(&rig.drive("d2"));
        boot_with(&rig, 2, waiting(3), async move |_, node, disk| {
            assert!(reactor::now().since_start() < Duration::from_secs(20), "{reason}");
            let status = node.array.status().await;
            let drive = status.drives.iter().find(|drive| drive.name == "d2").unwrap();
            assert_eq!((status.state, drive.needs_replacing), (ArrayState::Degraded, true));
            assert!(drive.reason.as_ref().unwrap().contains(reason), "{drive:?}");
            assert!(holds(disk, ALL, Stamp(1)).await);
        });
    }
}

#[test]
fn a_member_that_comes_within_the_wait_is_not_rebuilt() {
    let rig = filled(4, 1, MIB);
    rig.drive("d2").vanish();
    let status = Simulation::new(1, 1).block_on(async move {
        let late = rig.drive("d2");
        let _plug = reactor::spawn(async move {
            seconds(4).await;
            late.reappear();
        });
        rig.start(waiting(5), 0).await.unwrap().array.status().await
    });
    assert_eq!(status.state, ArrayState::Healthy);
    assert_eq!(status.drives[2].name, "d2");
}

#[test]
fn drives_that_take_minutes_to_open_still_make_an_array() {
    let rig = filled(3, 0, MIB);
    for (name, seconds) in [("d0", 100), ("d1", 127), ("d2", 128)] {
        rig.drive(name).set_open_delay(Duration::from_secs(seconds));
    }
    Simulation::new(1, 1).block_on(async move {
        let node = rig.start(waiting(3), 0).await.unwrap();
        assert!(reactor::now().since_start() < Duration::from_secs(20));
        let status = node.until(|status| status.state != ArrayState::Failed).await;
        assert_eq!(status.state, ArrayState::Healthy);
    });
}

#[test]
fn an_array_with_no_drive_at_all_waits_for_them() {
    let rig = filled(3, 0, MIB);
    rig.names().for_each(|name| rig.drive(name).vanish());
    Simulation::new(1, 1).block_on(async move {
        let node = rig.start(Options::default(), 0).await.unwrap();
        let status = node.array.status().await;
        assert_eq!((&*status.name, status.state), ("main", ArrayState::Failed));
        assert_eq!(status.needed_drives, rig.spec.drives);
        assert!(!status.reason.unwrap().contains("create"));
        assert_eq!(node.array.has_volume("vol0"), None);

        rig.names().for_each(|name| rig.drive(name).reappear());
        healthy(&node).await;
        assert_eq!(node.array.has_volume("vol0"), Some(true));
    });
}

#[test]
fn a_map_takes_memory_as_it_is_written_and_is_refused_once_that_does_not_fit() {
    let rig = Rig::planned(3, 8 << 40, 0);
    let with_budget = |bytes| {
        let mut options = Options::default();
        options.memory = Some(MemoryBudget::new(bytes));
        options
    };
    let place = |nth: u64| page(nth << 20);
    let written = boot_with(&rig, 1, with_budget(20 * MIB), async move |_, node, disk| {
        let mut written = 0;
        while disk.write(place(written), Stamp(1)).await.is_ok() {
            written += 1;
        }
        assert_eq!(disk.write(place(written), Stamp(1)).await, Err(BlockError::NoSpace));
        assert!(node.array.status().await.is_out_of_map_memory);
        disk.write(place(0), Stamp(2)).await.unwrap();
        node.array.stop().await.unwrap();
        written
    });
    assert!((128..=512).contains(&written), "{written} pages of the map in 2 MiB");

    let (own, options) = (rig.clone(), with_budget(17 * MIB));
    let start = async move { own.start(options, 0).await.unwrap().array.status().await };
    let status = Simulation::new(1, 1).block_on(start);
    assert!(status.state == ArrayState::Failed && status.reason.unwrap().contains("its map needs"));
    rig.drives.cut_power();
    boot_with(&rig, 1, with_budget(20 * MIB), async move |_, _, disk| {
        assert!(holds(disk, place(written - 1), Stamp(1)).await);
    });
}

/// `d0` fails a write. The label that blames it reaches `d1`, but `d2` refuses it, and then dies.
async fn blame_d0_in_vain(rig: &Rig, node: &Node, disk: &mut Disk) {
    rig.drive("d0").set_failing_writes(true);
    rig.drive("d2").set_failing_writes(true);
    assert!(node.array.fail_drive("d0").await.is_err());
    assert_eq!(disk.read(page(0)).await, Err(BlockError::Unavailable));
    rig.drive("d0").set_failing_writes(false);
    rig.drive("d2").vanish();
}

#[test]
fn blame_that_was_never_fully_committed_does_not_stick() {
    for restarts in [false, true] {
        let rig = filled(3, 0, MIB);
        let check = async |_: &Rig, node: &Node, disk: &mut Disk| {
            node.until(|status| status.state == ArrayState::Degraded).await;
            assert_eq!(state_of(node, "d0").await, DriveState::Active);
            assert!(holds(disk, ALL, Stamp(1)).await);
        };
        boot(&rig, 1, async move |rig, node, disk| {
            blame_d0_in_vain(rig, node, disk).await;
            if !restarts {
                check(rig, node, disk).await;
            }
        });
        boot(&rig, 2, check);
    }
}

#[test]
fn power_may_fail_at_any_step_of_a_reinstatement() {
    for steps in 0..150 {
        let rig = filled(3, 0, MIB / 8);
        boot(&rig, 1, blame_d0_in_vain);
        rig.drive("d0").set_latency(Duration::from_micros(150), Duration::from_micros(400));
        let (own, mut simulation) = (rig.clone(), Simulation::new(1, steps));
        let _start = simulation.spawn(reactor::ReactorId::FIRST, async move {
            own.start(Options::default(), 0).await.map(drop)
        });
        (0..steps).for_each(|_| _ = simulation.step());
        rig.drives.cut_power();
        boot(&rig, 1, async |_, _, disk| assert!(holds(disk, page(0), Stamp(1)).await));
    }
}

#[test]
fn an_idle_drive_that_can_no_longer_be_written_or_read_is_failed() {
    for name in ["d1", "s0"] {
        for is_readable in [true, false] {
            boot(&filled(3, 1, MIB), 1, async move |rig, node, _| {
                seconds(30).await;
                match is_readable {
                    true => rig.drive(name).set_failing_writes(true),
                    false => rig.drive(name).set_fault_rates(unreadable()),
                }
                seconds(25).await;
                let status = node.array.status().await;
                let drive = status.drives.iter().find(|drive| drive.name == name).unwrap();
                assert_eq!((drive.state, drive.needs_replacing), (DriveState::Failed, true));
            });
        }
    }
}

fn unreadable() -> remora_drives::sim::FaultRates {
    remora_drives::sim::FaultRates { read_errors: 1.0, ..Default::default() }
}

#[test]
fn a_dead_drive_needs_replacing_until_it_is_replaced_or_given_up() {
    boot(&filled(3, 0, MIB), 1, async |rig, node, _| {
        let dead = async || -> Vec<String> {
            let drives = node.array.status().await.drives.into_iter();
            drives.filter(|drive| drive.needs_replacing).map(|drive| drive.name).collect()
        };
        for name in ["x", "y", "z"] {
            rig.drives.add(name, rig.atlas.drive_pages(), 512);
        }
        node.array.add_drive("x", false).await.unwrap();
        node.array.fail_drive("d0").await.unwrap();
        healthy(node).await;
        assert_eq!(dead().await, ["d0"]);
        node.array.set_drives(["d1", "d2", "typo"].map(String::from).to_vec(), Vec::new());
        assert!(dead().await.is_empty());
        assert_eq!(node.array.status().await.unused_drives, ["typo"]);

        // These were never configured.
        node.array.fail_drive("x").await.unwrap();
        assert_eq!(dead().await, ["x"]);
        node.array.add_drive("y", false).await.unwrap();
        node.array.add_drive("z", false).await.unwrap();
        healthy(node).await;
        rig.drive("z").vanish();
        seconds(5).await;
        assert_eq!(dead().await, ["z"]);
        node.array.fail_drive("z").await.unwrap();
        assert!(dead().await.is_empty());
    });
}

#[test]
fn a_stall_that_all_the_drives_share_fails_none_of_them() {
    for (stall_seconds, has_host) in (9..36).flat_map(|seconds| [(seconds, false), (seconds, true)])
    {
        boot(&filled(4, 1, MIB / 8), 2, async move |rig, node, disk| {
            seconds(stall_seconds).await;
            rig.names().for_each(|name| rig.drive(name).set_stalled(true));
            let mut reader = Disk::new(disk.volume.clone());
            let _host = has_host.then(|| reactor::spawn(async move { reader.read(page(0)).await }));
            seconds(stall_seconds).await;
            rig.names().for_each(|name| rig.drive(name).set_stalled(false));
            seconds(40).await;
            let status = node.array.status().await;
            let is_any_out = status.drives.iter().any(|drive| drive.needs_replacing);
            assert!(!is_any_out, "after {stall_seconds} s, {has_host}: {:?}", status.reason);
        });
    }
}
