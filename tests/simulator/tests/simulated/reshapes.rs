//! Growing, replacing and removing: what moves, what is refused, and what is left behind.

use std::num::NonZeroU64;

use remora_raid::ArrayError;

use super::*;

const DATA: ByteRange = ByteRange::new(0, 12 * MIB);

fn plug_in(rig: &Rig, name: &str, mib: u64) -> Vec<String> {
    rig.drives.add(name, mib * MIB / PAGE_BYTES, 512);
    vec![name.into()]
}

async fn reshaped(node: &Node) -> ArrayStatus {
    node.until(|status| status.reshape.is_none()).await
}

/// Each of these drives can be lost, and the data is still there.
fn check_redundancy(rig: &Rig, names: &[&str]) {
    let snapshots: Vec<_> = names.iter().map(|name| rig.drive(name).snapshot()).collect();
    for lost in names {
        rig.drive(lost).vanish();
        boot(rig, 2, async |_, _, disk| assert!(holds(disk, DATA, Stamp(1)).await));
        rig.drive(lost).reappear();
        names.iter().zip(&snapshots).for_each(|(name, it)| rig.drive(name).restore(it));
    }
}

async fn has_label(rig: &Rig, name: &str) -> bool {
    remora_raid::inspect(&rig.drives, name).await.unwrap().is_some()
}

#[test]
fn a_sixth_drive_gets_its_share_of_what_is_written_and_nothing_of_what_is_not() {
    let rig = shaped(1, 5, &[1 << 20; 5], DATA.length);
    boot(&rig, 2, async |rig, node, _| {
        let before = node.array.status().await.capacity_bytes;
        node.array.grow(plug_in(rig, "new", 1 << 20), false).await.unwrap();
        let status = reshaped(node).await;
        assert!(status.capacity_bytes as f64 >= 1.19 * before as f64 && status.members == 6);
        assert!(rig.drive("new").counts().pages_written * PAGE_BYTES < DATA.length / 2);

        node.array.create_volume("rest", status.free_bytes, 512).await.unwrap();
        node.attach_volumes().await;
        let end = ByteRange::new(status.free_bytes - MIB, MIB);
        Disk::new(node.volume("rest").unwrap()).write(end, Stamp(2)).await.unwrap();
    });
    check_redundancy(&rig, &["d0", "d1", "d2", "d3", "d4", "new"]);
}

#[test]
fn room_is_gained_once_enough_members_have_been_enlarged() {
    let rig = shaped(1, 3, &[32; 3], DATA.length);
    boot(&rig, 1, async |rig, node, _| {
        let before = node.array.status().await.capacity_bytes;
        for name in ["d0", "d1", "d2"] {
            assert!(matches!(node.array.grow(vec![], false).await, Err(ArrayError::Conflict(_))));
            rig.drive(name).grow_to(64 * MIB / PAGE_BYTES);
        }
        node.array.grow(vec![], false).await.unwrap();
        assert!(reshaped(node).await.capacity_bytes > 2 * before);
    });
    check_redundancy(&rig, &["d0", "d1", "d2"]);
}

#[test]
fn a_drive_that_is_refused_is_left_untouched() {
    boot(&shaped(1, 3, &[64; 3], MIB), 1, async |rig, node, _| {
        plug_in(rig, "small", 32);
        let refusal = node.array.replace_drive("d0", "small", false).await.unwrap_err();
        assert!(refusal.to_string().contains("too small"), "{refusal}");
        assert_eq!(rig.drive("small").counts().pages_written, 0);
        let refusal = node.array.remove_drive("d0").await.unwrap_err();
        assert!(refusal.to_string().contains("need 3 drives"), "{refusal}");
        assert!(node.array.grow(vec!["d1".into()], false).await.is_err());
    });
}

#[test]
fn a_replaced_drive_is_let_go_without_its_label_even_if_another_fails_meanwhile() {
    let rig = shaped(1, 4, &[32; 4], DATA.length);
    boot(&rig, 2, async |rig, node, disk| {
        plug_in(rig, "new", 32);
        node.array.set_rate_limit(NonZeroU64::new(2 * MIB));
        node.array.replace_drive("d1", "new", false).await.unwrap();
        seconds(1).await;
        assert_eq!(node.array.status().await.state, ArrayState::Healthy);
        rig.drive("d2").vanish();
        assert!(holds(disk, DATA, Stamp(1)).await);
        assert!(reshaped(node).await.drives.iter().all(|drive| drive.name != "d1"));
        rig.drive("d2").reappear();
        healthy(node).await;
        assert!(!has_label(rig, "d1").await);
    });
    rig.drive("d1").vanish();
    check_redundancy(&rig, &["d0", "new", "d2", "d3"]);
}

#[test]
fn a_replacement_waits_for_a_new_drive_that_has_gone_until_it_is_called_off() {
    boot(&shaped(1, 3, &[32; 3], DATA.length), 1, async |rig, node, disk| {
        plug_in(rig, "new", 32);
        node.array.set_rate_limit(NonZeroU64::new(MIB));
        node.array.replace_drive("d1", "new", false).await.unwrap();
        rig.drive("new").vanish();
        seconds(60).await;
        let status = node.array.status().await;
        assert!(status.state == ArrayState::Healthy && status.reshape.unwrap().is_waiting);
        node.array.remove_drive("new").await.unwrap();
        let names: Vec<_> = reshaped(node).await.drives.into_iter().map(|it| it.name).collect();
        assert_eq!(names, ["d0", "d1", "d2"]);
        rig.drive("d0").vanish();
        assert!(holds(disk, DATA, Stamp(1)).await);
    });
}

#[test]
fn a_removal_is_refused_with_the_figures_until_the_volumes_fit() {
    let rig = shaped(1, 3, &[32; 4], DATA.length);
    boot(&rig, 2, async |rig, node, _| {
        let status = node.array.status().await;
        node.array.create_volume("rest", status.free_bytes, 512).await.unwrap();
        let Err(ArrayError::Full(why)) = node.array.remove_drive("d0").await else { panic!() };
        assert!(why.contains(&format!("take {}MiB", status.capacity_bytes >> 20)), "{why}");
        node.array.delete_volume("rest").await.unwrap();
        node.array.remove_drive("d0").await.unwrap();
        assert_eq!(reshaped(node).await.members, 3);
        assert!(!has_label(rig, "d0").await);
    });
    rig.drive("d0").vanish();
    check_redundancy(&rig, &["d1", "d2", "d3"]);
}

#[test]
fn removing_a_dead_member_makes_the_array_whole_on_the_others() {
    let rig = shaped(1, 3, &[32; 4], DATA.length);
    rig.drive("d2").vanish();
    boot(&rig, 2, async |_, node, _| {
        node.array.remove_drive("d2").await.unwrap();
        assert_eq!(reshaped(node).await.state, ArrayState::Healthy);
    });
    check_redundancy(&rig, &["d0", "d1", "d3"]);
}

#[test]
fn a_grow_goes_on_after_a_power_cut_from_about_where_it_was() {
    let rig = shaped(1, 3, &[32; 3], 40 * MIB);
    let done = |status: ArrayStatus| status.reshape.unwrap().progress.done_bytes;
    let before = boot(&rig, 1, async move |rig, node, _| {
        node.array.set_rate_limit(NonZeroU64::new(MIB));
        node.array.grow(plug_in(rig, "new", 32), false).await.unwrap();
        seconds(15).await;
        done(node.array.status().await)
    });
    boot(&rig, 2, async move |_, node, _| {
        assert!(before > 8 * MIB && done(node.array.status().await) + 4 * MIB >= before);
        assert_eq!(reshaped(node).await.members, 4);
    });
    check_redundancy(&rig, &["d0", "d1", "d2", "new"]);
}

#[test]
fn destroying_clears_spares_and_failed_drives_too_and_names_one_that_it_cannot_reach() {
    let rig = filled(4, 2, MIB);
    boot(&rig, 1, async |rig, node, _| {
        node.array.fail_drive("d0").await.unwrap();
        node.array.stop().await.unwrap();
        rig.drive("d3").vanish();
        let destroy = || remora_raid::destroy(std::rc::Rc::new(rig.drives.clone()), &rig.spec);
        let outcome = destroy().await.unwrap();
        assert_eq!(outcome.cleared, ["d0", "d1", "d2", "s0", "s1"]);
        assert!(outcome.not_cleared.len() == 1 && outcome.not_cleared[0].contains("d3"));
        rig.drive("d3").reappear();
        assert_eq!(destroy().await.unwrap().cleared, ["d3"]);
        remora_raid::create(&rig.drives, &rig.spec, false).await.unwrap();
    });
}

#[test]
fn a_new_drive_with_no_space_is_failed_and_the_array_serves_on() {
    boot(&shaped(1, 3, &[32; 3], DATA.length), 1, async |rig, node, disk| {
        plug_in(rig, "new", 32);
        node.array.set_rate_limit(NonZeroU64::new(MIB));
        node.array.replace_drive("d1", "new", false).await.unwrap();
        rig.drive("new").set_no_space(true);
        for _ in 0..100 {
            disk.write(page(0), Stamp(1)).await.unwrap();
            reactor::sleep(Duration::from_millis(100)).await;
        }
        assert_eq!(state_of(node, "new").await, DriveState::Failed);
        assert_eq!(node.array.status().await.state, ArrayState::Healthy);
    });
}

#[test]
fn growing_huge_drives_trims_only_where_data_was() {
    boot(&shaped(1, 5, &[100 << 20; 5], DATA.length), 1, async |rig, node, _| {
        node.array.grow(plug_in(rig, "new", 100 << 20), false).await.unwrap();
        reshaped(node).await;
        assert!(rig.total(|counts| counts.discards) < 100);
    });
}

#[test]
fn what_a_removal_drains_is_trimmed() {
    boot(&shaped(1, 3, &[64; 4], 80 * MIB), 1, async |rig, node, _| {
        node.array.remove_drive("d0").await.unwrap();
        reshaped(node).await;
        // Nothing else is trimmed on the drive that leaves.
        assert!(rig.drive("d0").pages_discarded() * PAGE_BYTES > 4 * MIB);
    });
}

#[test]
fn an_array_whose_replacement_waits_only_for_a_rebuild_does_not_ask_for_a_drive() {
    boot(&shaped(1, 3, &[32; 3], DATA.length), 1, async |rig, node, _| {
        plug_in(rig, "new", 32);
        node.array.set_rate_limit(NonZeroU64::new(1));
        node.array.replace_drive("d1", "new", false).await.unwrap();
        for name in ["d1", "new"] {
            node.array.fail_drive(name).await.unwrap();
        }
        assert_eq!(node.array.status().await.state, ArrayState::Degraded);
        // The rebuild cannot get far on drives this slow.
        rig.drive("d0").set_latency(Duration::from_millis(500), Duration::from_millis(500));
        node.array.add_drive("new", false).await.unwrap();
        let status = node.array.status().await;
        assert!(status.rebuild.is_some() && status.state == ArrayState::Rebuilding);
    });
}
