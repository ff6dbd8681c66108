//! A member that returns gets only what it missed, if its label proves how much that is.

use super::*;

const DATA: u64 = 48 * MIB;

/// The pages that `d1` is given when it is back, other than journal, tables and labels.
fn pages_to_catch_up(while_away: impl AsyncFnOnce(&Rig, &mut Disk) + 'static) -> u64 {
    let rig = filled(4, 0, DATA);
    boot(&rig, 2, async |rig, _, disk| {
        rig.drive("d1").vanish();
        for number in (0..8).map(|nth| nth * 9) {
            disk.write(page(number), Stamp(2)).await.unwrap();
        }
        while_away(rig, disk).await;
    });
    rig.drive("d1").reappear();
    let before = rig.drive("d1").counts().pages_written;
    boot(&rig, 2, async move |rig, node, disk| {
        healthy(node).await;
        let written = rig.drive("d1").counts().pages_written - before;
        rig.drive("d0").vanish();
        for number in 0..80 {
            let stamp = if number % 9 == 0 && number < 72 { Stamp(2) } else { Stamp(1) };
            assert!(holds(disk, page(number), stamp).await);
        }
        assert!(holds(disk, ByteRange::new(MIB, DATA - MIB), Stamp(1)).await);
        written
    })
}

#[test]
fn a_few_writes_take_a_few_pages_whether_or_not_a_checkpoint_has_seen_them() {
    for wait in [0, 30] {
        let pages = pages_to_catch_up(async move |_, _| seconds(wait).await);
        assert!(pages < 100, "{pages}");
    }
}

#[test]
fn an_older_copy_of_the_member_is_rebuilt_whole() {
    let rig = filled(4, 0, DATA);
    let old = rig.drive("d1").snapshot();
    boot(&rig, 1, async |rig, node, disk| {
        fill(disk, DATA, Stamp(2)).await;
        rig.drive("d1").vanish();
        node.until(|status| status.state == ArrayState::Degraded).await;
    });
    rig.drive("d1").restore(&old);
    rig.drive("d1").reappear();
    boot(&rig, 1, async |rig, node, disk| {
        assert!(node.array.status().await.drives.iter().all(|drive| !drive.is_catching_up));
        healthy(node).await;
        rig.drive("d0").vanish();
        assert!(holds(disk, ByteRange::new(0, DATA), Stamp(2)).await);
    });
}

#[test]
fn extents_that_have_not_changed_are_not_even_read() {
    boot(&filled(4, 0, DATA), 2, async |rig, node, disk| {
        rig.drive("d1").vanish();
        disk.write(page(0), Stamp(2)).await.unwrap();
        node.until(|status| status.state == ArrayState::Degraded).await;
        seconds(30).await;
        let before = rig.total(|counts| counts.pages_read);
        rig.drive("d1").reappear();
        healthy(node).await;
        let read = (rig.total(|counts| counts.pages_read) - before) * PAGE_BYTES;
        assert!(read < 2 * disk.volume.extent_bytes, "{read}");
    });
}

#[test]
fn it_takes_its_role_back_from_a_spare_that_is_still_being_rebuilt() {
    boot(&filled(4, 1, DATA), 2, async |rig, node, disk| {
        node.array.set_rate_limit(std::num::NonZeroU64::new(MIB));
        rig.drive("d1").vanish();
        disk.write(page(0), Stamp(2)).await.unwrap();
        node.until(|status| status.state == ArrayState::Rebuilding).await;
        rig.drive("d1").reappear();
        healthy(node).await;
        assert_eq!(state_of(node, "d1").await, DriveState::Active);
        assert_eq!(state_of(node, "s0").await, DriveState::Spare);
        rig.drive("d0").vanish();
        assert!(holds(disk, page(0), Stamp(2)).await);
    });
}

#[test]
fn a_read_that_began_before_it_was_whole_can_use_it_when_another_member_fails() {
    boot(&filled(3, 0, MIB), 1, async |rig, node, disk| {
        rig.drive("d1").vanish();
        node.until(|status| status.state == ArrayState::Degraded).await;
        disk.write(ByteRange::new(MIB, MIB), Stamp(1)).await.unwrap();
        node.array.set_rate_limit(std::num::NonZeroU64::new(1));
        rig.drive("d1").reappear();
        node.until(|status| status.rebuild.is_some_and(|it| it.done_bytes > 0)).await;

        let on_d1 = (0..3).find(|&slot| rig.atlas.row(slot, 0)[0].0 == 1).unwrap();
        let (mut reader, first) = (Disk::new(disk.volume.clone()), u64::from(on_d1) * 16);
        rig.drive("d2").hang_next_command();
        let read = reactor::spawn(async move { holds(&mut reader, page(first), Stamp(1)).await });
        reactor::sleep(Duration::from_millis(1)).await;
        node.array.set_rate_limit(None);
        assert!(read.await);
        assert_eq!(state_of(node, "d2").await, DriveState::Failed);
    });
}
