//! Arrays that can lose any two drives.

use super::*;

const DATA: ByteRange = ByteRange::new(0, 2 * MIB);

#[test]
fn any_two_drives_can_go_with_the_power_and_a_third_stops_the_array() {
    for (first, second) in (0..6).flat_map(|first| (0..first).map(move |second| (first, second))) {
        let rig = shaped(2, 5, &[32; 6], DATA.length);
        boot(&rig, 2, async |_, _, disk| {
            for number in (0..256).step_by(3).chain((0..256).filter(|it| it % 3 != 0)) {
                disk.write(page(number), Stamp(2)).await.unwrap();
            }
        });
        [first, second].iter().for_each(|&nth| rig.drive(&rig.spec.drives[nth]).vanish());
        boot(&rig, 1, async move |rig, node, disk| {
            assert!(holds(disk, ByteRange::new(0, MIB), Stamp(2)).await);
            assert!(holds(disk, ByteRange::new(MIB, MIB), Stamp(1)).await);
            let third = (0..6).find(|nth| ![first, second].contains(nth)).unwrap();
            assert!(node.array.fail_drive(&rig.spec.drives[third]).await.is_err());
            rig.drive(&rig.spec.drives[third]).vanish();
            node.until(|status| status.state == ArrayState::Failed).await;
        });
    }
}

#[test]
fn halves_that_have_each_been_served_are_not_joined_unasked() {
    let rig = shaped(2, 4, &[32; 4], DATA.length);
    for (away, stamp) in [(["d0", "d1"], Stamp(2)), (["d2", "d3"], Stamp(3))] {
        away.iter().for_each(|name| rig.drive(name).vanish());
        boot(&rig, 1, async move |_, _, disk| fill(disk, DATA.length, stamp).await);
        away.iter().for_each(|name| rig.drive(name).reappear());
    }
    let own = rig.clone();
    let error =
        Simulation::new(1, 1).block_on(async move { own.start(Options::default(), 0).await.err() });
    assert!(error.unwrap().to_string().contains("detach the half"));

    ["d0", "d1"].iter().for_each(|name| rig.drive(name).vanish());
    boot(&rig, 1, async |rig, node, disk| {
        ["d0", "d1"].iter().for_each(|name| rig.drive(name).reappear());
        seconds(30).await;
        assert_eq!(node.array.status().await.missing_members, 2);
        for name in ["d0", "d1"] {
            node.array.add_drive(name, false).await.unwrap();
        }
        healthy(node).await;
        ["d2", "d3"].iter().for_each(|name| rig.drive(name).vanish());
        assert!(holds(disk, DATA, Stamp(2)).await);
    });
}

#[test]
fn a_start_without_one_member_goes_on_when_another_fails_as_the_journal_is_read() {
    let rig = shaped(2, 5, &[32; 5], DATA.length);
    boot(&rig, 1, async |_, _, disk| disk.write(page(0), Stamp(2)).await.unwrap());
    rig.drive("d0").vanish();
    // The journal follows the catalogue. These reads fail so slowly that they time out.
    (512..1280).for_each(|page| rig.drive("d1").make_unreadable(page));
    rig.drive("d1").set_error_delay(Duration::from_secs(12));
    boot(&rig, 1, async |_, node, disk| {
        assert_eq!(node.array.status().await.missing_members, 2);
        assert!(holds(disk, page(0), Stamp(2)).await);
    });
}
