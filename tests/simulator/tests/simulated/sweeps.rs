//! Rebuild and scrub: what they touch, how fast they go, and where they resume.

use std::num::NonZeroU64;

use super::*;

const DATA: u64 = 24 * MIB;

#[test]
fn a_rebuild_starts_by_itself_copies_only_what_is_mapped_and_restores_redundancy() {
    let rig = filled(3, 1, 2 * MIB);
    let written_before = rig.drive("s0").counts().pages_written;
    rig.drive("d0").vanish();
    boot(&rig, 2, async move |rig, node, disk| {
        disk.write(page(1000), Stamp(2)).await.unwrap();
        assert_eq!(healthy(node).await.drives[0].name, "s0");
        // Half of the data, with a stripe for the new page, and some labels and tables.
        let written = rig.drive("s0").counts().pages_written - written_before;
        assert!((256..320).contains(&written), "{written} pages");
    });
    rig.drive("d1").vanish();
    boot(&rig, 1, async |_, _, disk| {
        assert!(
            holds(disk, ByteRange::new(0, 2 * MIB), Stamp(1)).await
                && holds(disk, page(1000), Stamp(2)).await
        );
    });
}

#[test]
fn a_rebuild_survives_a_bad_page_on_another_drive() {
    let rig = filled(4, 1, MIB);
    let row = rig.atlas.row(0, 5);
    rig.drive(&rig.spec.drives[row[0].0]).vanish();
    rig.drive(&rig.spec.drives[row[1].0]).make_unreadable(row[1].1);
    boot(&rig, 1, async |_, node, disk| {
        healthy(node).await;
        assert_eq!(lost_pages(disk, 256, Stamp(1)).await, [5, 13]);
    });
}

#[test]
fn rebuild_and_scrub_keep_to_a_rate_show_the_time_left_and_resume_after_a_cut() {
    for is_rebuild in [true, false] {
        let rig = filled(3, 1, DATA);
        let progress =
            move |status: &ArrayStatus| if is_rebuild { status.rebuild } else { status.scrub };
        boot(&rig, 1, async move |_, node, _| {
            node.array.set_rate_limit(NonZeroU64::new(MIB));
            if is_rebuild {
                node.array.fail_drive("d2").await
            } else {
                node.array.start_scrub().await
            }
            .unwrap();
            seconds(15).await;
            let progress = progress(&node.array.status().await).unwrap();
            assert!(
                (14 * MIB..=17 * MIB).contains(&progress.done_bytes)
                    && progress.total_bytes == DATA,
                "{progress:?}"
            );
            assert!((6..=11).contains(&progress.seconds_left.unwrap()), "{progress:?}");
        });
        let read_before = rig.drive("d0").counts().pages_read;
        boot(&rig, 2, async move |rig, node, disk| {
            assert!(progress(&node.array.status().await).unwrap().done_bytes >= 10 * MIB);
            let recovery = rig.drive("d0").counts().pages_read - read_before;
            node.until(|status| progress(status).is_none()).await;
            let resumed = rig.drive("d0").counts().pages_read - read_before - recovery;
            assert!(resumed * PAGE_BYTES * 2 <= 15 * MIB, "{resumed} pages were read");
            assert!(holds(disk, ByteRange::new(0, DATA), Stamp(1)).await);
        });
    }
}

#[test]
fn a_rebuild_makes_way_for_a_heavy_load_and_not_for_a_light_one() {
    let time_to_rebuild = |depth: u64| {
        boot(&filled(3, 1, DATA), 1, async move |_, node, disk| {
            let read = async |mut disk: Disk, number| loop {
                assert!(holds(&mut disk, page(number), Stamp(1)).await);
            };
            let host = |nth| reactor::spawn(read(Disk::new(disk.volume.clone()), nth * 100));
            let _hosts: Vec<_> = (0..depth).map(host).collect();
            node.array.fail_drive("d2").await.unwrap();
            let began = reactor::now();
            healthy(node).await;
            began.elapsed()
        })
    };
    let [idle, light, heavy] = [0, 2, 32].map(time_to_rebuild);
    assert!(light < 2 * idle && heavy > 4 * idle, "{idle:?}, {light:?}, {heavy:?}");
}

#[test]
fn extents_that_a_rebuild_has_just_passed_can_go_to_a_new_volume() {
    let rig = filled(3, 1, DATA);
    boot(&rig, 3, async |_, node, disk| {
        node.cache.detach(disk.volume.id).await;
        node.array.delete_volume("vol0").await.unwrap();
        for name in ["first", "second"] {
            node.array.create_volume(name, 19 * MIB, 512).await.unwrap();
        }
        node.array.delete_volume("first").await.unwrap();
        node.attach_volumes().await;
        let second = node.volume("second").unwrap();
        Disk::new(second).write(ByteRange::new(16 * MIB, MIB), Stamp(2)).await.unwrap();

        // It passes the free extents, and then waits at the first that holds data.
        node.array.set_rate_limit(NonZeroU64::new(1));
        node.array.fail_drive("d2").await.unwrap();
        seconds(1).await;
        node.array.create_volume("vol0", 19 * MIB, 512).await.unwrap();
        node.attach_volumes().await;
        fill(&mut Disk::new(node.volume("vol0").unwrap()), 19 * MIB, Stamp(3)).await;
        node.array.stop().await.unwrap();
    });
    boot(&rig, 1, async |_, _, disk| {
        assert!(holds(disk, ByteRange::new(0, 19 * MIB), Stamp(3)).await)
    });
}

#[test]
fn a_spare_with_no_space_is_failed_and_the_array_serves_on() {
    let rig = filled(3, 1, MIB);
    rig.drive("s0").set_no_space(true);
    boot(&rig, 1, async |_, node, disk| {
        node.array.fail_drive("d2").await.unwrap();
        for _ in 0..5 {
            fill(disk, MIB, Stamp(2)).await;
            seconds(1).await;
        }
        assert_eq!(node.array.status().await.state, ArrayState::Degraded);
        assert_eq!(state_of(node, "s0").await, DriveState::Failed);
    });
}

#[test]
fn reads_that_straddle_the_end_of_a_rebuild_count_no_repair() {
    let rig = filled(3, 1, MIB);
    rig.drive("d0").vanish();
    boot(&rig, 1, async |_, node, disk| {
        let reader = |first: u64| {
            let mut disk = Disk::new(disk.volume.clone());
            reactor::spawn(async move {
                for number in (first..256).step_by(32).cycle() {
                    disk.read(page(number)).await.unwrap();
                }
            })
        };
        let _readers: Vec<_> = (0..32).map(reader).collect();
        healthy(node).await;
        reactor::sleep(Duration::from_millis(10)).await;
        assert_eq!(node.array.status().await.repairs.data_pages, 0);
    });
}
