//! Which drives an array trusts after a bad day.

use remora_drives::Opener;
use remora_raid::ArrayError;

use super::*;

const ALL: ByteRange = ByteRange::new(0, MIB);

#[test]
fn a_stale_member_is_never_a_source_and_is_rebuilt() {
    for was_restored in [false, true] {
        let rig = filled(3, 0, MIB);
        let (stale, old_copy) = (rig.drive("d1"), rig.drive("d1").snapshot());
        if !was_restored {
            stale.vanish();
        }
        boot(&rig, 1, async |_, _, disk| fill(disk, MIB, Stamp(2)).await);
        stale.restore(&old_copy);
        stale.reappear();
        stale.set_log_reads(true);
        boot(&rig, 2, async move |rig, node, disk| {
            assert_eq!(state_of(node, "d1").await, DriveState::Rebuilding);
            assert_eq!(healthy(node).await.repairs.data_pages, 0);
            // One that merely vanished is read to see what it has missed.
            let is_label =
                |pages: &std::ops::Range<u64>| rig.atlas.label_copies().contains(&pages.start);
            assert_eq!(stale.take_read_log().iter().all(is_label), was_restored);
            rig.drive("d0").vanish();
            assert!(holds(disk, ALL, Stamp(2)).await);
        });
    }
}

#[test]
fn a_copy_from_just_before_the_last_checkpoint_is_stale() {
    let rig = filled(3, 0, MIB);
    let old_copy = boot(&rig, 1, async |rig, _, disk| {
        let old_copy = rig.drive("d1").snapshot();
        disk.write(page(0), Stamp(2)).await.unwrap();
        seconds(15).await;
        old_copy
    });
    rig.drive("d1").restore(&old_copy);
    boot(&rig, 1, async |_, node, _| {
        assert_eq!(state_of(node, "d1").await, DriveState::Rebuilding)
    });
}

#[test]
fn a_copy_taken_since_the_last_checkpoint_is_found_out_and_scrubbed() {
    let rig = filled(3, 0, MIB);
    let old_copy = boot(&rig, 1, async |rig, _, disk| {
        let old_copy = rig.drive("d1").snapshot();
        fill(disk, MIB, Stamp(2)).await;
        old_copy
    });
    rig.drive("d1").restore(&old_copy);
    boot(&rig, 1, async |rig, node, disk| {
        assert!(node.until(|status| status.last_scrub.is_some()).await.repairs.data_pages > 0);
        rig.drive("d0").vanish();
        assert!(holds(disk, ALL, Stamp(2)).await);
    });
}

/// However often a start without one drive is cut short, its labels cannot outrank those of a
/// start without another that went on to serve.
#[test]
fn histories_that_never_served_cannot_win() {
    for steps in 0..120 {
        let rig = filled(3, 0, MIB / 8);
        rig.drive("d2").vanish();
        for attempt in 0..3 {
            let (own, mut simulation) = (rig.clone(), Simulation::new(1, attempt));
            rig.drive("d1").set_latency(Duration::from_micros(150), Duration::from_micros(400));
            let _start = simulation.spawn(reactor::ReactorId::FIRST, async move {
                own.start(Options::default(), 0).await.map(drop)
            });
            (0..steps).for_each(|_| _ = simulation.step());
            rig.drives.cut_power();
        }
        rig.drive("d2").reappear();
        rig.drive("d0").vanish();
        let own = rig.clone();
        let has_served = Simulation::new(1, 9).block_on(async move {
            let Some(volume) = own.start(Options::default(), 0).await.unwrap().volume("vol0")
            else {
                return false;
            };
            Disk::new(volume).write(page(0), Stamp(2)).await.is_ok()
        });
        rig.drives.cut_power();
        rig.drive("d0").reappear();
        boot(&rig, 1, async move |_, _, disk| {
            assert!(
                holds(disk, page(0), Stamp(1 + u64::from(has_served))).await,
                "after {steps} steps"
            )
        });
    }
}

#[test]
fn a_drive_that_keeps_dropping_out_stays_out() {
    boot(&filled(3, 0, MIB), 1, async |rig, node, disk| {
        for expected in [DriveState::Active, DriveState::Active, DriveState::Failed] {
            rig.drive("d1").vanish();
            fill(disk, MIB, Stamp(2)).await;
            rig.drive("d1").reappear();
            seconds(20).await;
            assert_eq!(state_of(node, "d1").await, expected);
        }
        assert!(matches!(node.array.fail_drive("d0").await, Err(ArrayError::Conflict(_))));
        node.array.add_drive("d1", false).await.unwrap();
        healthy(node).await;
    });
}

#[test]
fn a_drive_that_is_out_cannot_hold_up_a_start() {
    let rig = filled(3, 0, MIB);
    boot(&rig, 1, async |_, node, _| node.array.fail_drive("d1").await.unwrap());
    let own = rig.clone();
    Simulation::new(1, 1).block_on(async move {
        let _held = own.drives.open("d1").await.unwrap();
        let node = own.start(Options::default(), 0).await.unwrap();
        assert_eq!(node.array.status().await.state, ArrayState::Degraded);
        assert!(matches!(own.start(Options::default(), 0).await, Err(ArrayError::Open(_))));
    });
}

#[test]
fn drives_that_all_vanish_at_once_come_back_with_no_rebuild() {
    boot(&filled(4, 1, MIB), 2, async |rig, node, disk| {
        disk.write(page(0), Stamp(2)).await.unwrap();
        rig.names().for_each(|name| rig.drive(name).vanish());
        assert_eq!(disk.write(page(1), Stamp(2)).await, Err(BlockError::Unavailable));
        assert_eq!(
            node.until(|status| !status.needed_drives.is_empty()).await.needed_drives,
            rig.spec.drives
        );

        let blank = rig.drives.add("new", rig.atlas.drive_pages(), 512);
        assert!(matches!(node.array.add_drive("new", true).await, Err(ArrayError::Unavailable(_))));
        assert_eq!(blank.counts().operations(), 0);

        rig.names().for_each(|name| rig.drive(name).reappear());
        assert_eq!(
            node.until(|status| status.state != ArrayState::Failed).await.state,
            ArrayState::Healthy
        );
        assert!(holds(disk, page(0), Stamp(2)).await);
    });
}

#[test]
fn a_label_with_a_right_checksum_and_wrong_numbers_is_refused_or_served_and_never_panics() {
    let (rig, mut random) = (filled(3, 0, MIB / 8), fastrand::Rng::with_seed(1));
    boot(&rig, 2, async |_, _, disk| disk.write(page(0), Stamp(2)).await.unwrap());
    let snapshots: Vec<_> =
        rig.names().map(|name| (rig.drive(name), rig.drive(name).snapshot())).collect();
    let mut refused = 0;
    for seed in 0..300 {
        let (place, digit) = (random.usize(36..1100), random.u8(b'0'..=b'9'));
        for ((drive, snapshot), copy) in snapshots
            .iter()
            .flat_map(|drive| rig.atlas.label_copies().into_iter().map(move |copy| (drive, copy)))
        {
            if copy == 0 {
                drive.restore(snapshot);
            }
            let mut label = drive.peek(copy).into_mut();
            let end = 36 + usize::from(u16::from_le_bytes([label[16], label[17]]));
            label[place.min(end)..end]
                .iter_mut()
                .filter(|byte| byte.is_ascii_digit())
                .take(1)
                .for_each(|byte| *byte = digit);
            let checksum = remora_pages::crc32c(&label[12..end]);
            label[8..12].copy_from_slice(&checksum.to_le_bytes());
            drive.poke(copy, label.freeze());
        }
        let own = rig.clone();
        refused += Simulation::new(2, seed).block_on(async move {
            let Some(volume) =
                own.start(Options::default(), 0).await.ok().and_then(|node| node.volume("vol0"))
            else {
                return 1;
            };
            let _any_answer = Disk::new(volume).write(ALL, Stamp(3)).await;
            0
        });
        rig.drives.cut_power();
    }
    assert!((1..300).contains(&refused), "{refused} were refused");
}
