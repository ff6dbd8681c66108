//! Damage that is repaired, and damage that cannot be.

use remora_drives::sim::Fault;
use remora_pages::Page;
use remora_raid::simulation::{Atlas, Geometry};

use super::*;

fn peek(rig: &Rig, (role, page): (usize, u64)) -> Page {
    rig.drive(&rig.spec.drives[role]).peek(page)
}

#[test]
fn rot_and_read_errors_are_repaired_written_back_and_counted() {
    let rig = filled(4, 0, MIB);
    let (rotten, unreadable) = (rig.atlas.row(0, 0)[1], rig.atlas.row(1, 3)[0]);
    let before = peek(&rig, rotten);
    rig.rot(rotten);
    rig.drive(&rig.spec.drives[unreadable.0]).make_unreadable(unreadable.1);
    boot(&rig, 2, async move |rig, node, disk| {
        for _ in 0..2 {
            assert!(holds(disk, ByteRange::new(0, MIB), Stamp(1)).await);
            let status = node.array.status().await;
            assert_eq!((status.state, status.repairs.data_pages), (ArrayState::Healthy, 2));
            assert_eq!(status.drives[rotten.0].repaired_pages, 1);
        }
        assert!(*peek(rig, rotten) == *before);
    });
}

#[test]
fn rotten_data_is_not_folded_into_parity() {
    let rig = filled(6, 0, MIB);
    rig.rot(rig.atlas.row(0, 0)[0]);
    boot(&rig, 1, async |_, node, disk| {
        disk.write(page(0), Stamp(2)).await.unwrap();
        node.array.stop().await.unwrap();
    });
    rig.drive(&rig.spec.drives[rig.atlas.row(0, 0)[1].0]).vanish();
    boot(&rig, 1, async |_, _, disk| assert!(holds(disk, page(8), Stamp(1)).await));
}

#[test]
fn where_redundancy_is_exhausted_just_those_pages_fail_until_they_are_rewritten() {
    let rig = filled(4, 0, MIB);
    rig.atlas.row(0, 2)[..2].iter().for_each(|&place| rig.rot(place));
    boot(&rig, 1, async |_, node, disk| {
        assert_eq!(lost_pages(disk, 48, Stamp(1)).await, [2, 10]);
        assert_eq!(scrub(node).await.unrepairable_pages, 2);
        // A sector at a time, and each destaged before the next comes.
        for sector in page(2).split(512) {
            assert_eq!(disk.read(page(2)).await, Err(BlockError::Medium));
            disk.write(sector, Stamp(1)).await.unwrap();
            seconds(15).await;
        }
        assert_eq!(lost_pages(disk, 48, Stamp(1)).await, [10]);
        disk.write(page(10), Stamp(1)).await.unwrap();
        assert_eq!(scrub(node).await.unrepairable_pages, 0);
        assert_eq!(node.array.status().await.state, ArrayState::Healthy);
    });
}

#[test]
fn a_scrub_repairs_parity_tables_and_labels() {
    let rig = filled(3, 0, MIB);
    let (extents, tables) = (rig.atlas.geometry().extents, rig.atlas.table_pages());
    // Second copies and parity, which no read would ever look at.
    let damaged = [
        rig.atlas.row(3, 3)[2],
        rig.atlas.table_page(0)[1],
        rig.atlas.table_page(extents)[1],
        rig.atlas.table_page(tables - 1)[2],
    ];
    damaged.iter().for_each(|&place| rig.rot(place));
    boot(&rig, 2, async |rig, node, _| {
        rig.atlas.label_copies()[..2]
            .iter()
            .for_each(|&copy| rig.drive("d0").poke(copy, Page::zero()));
        let result = scrub(node).await;
        assert_eq!(
            (result.repaired_pages, result.unrepairable_pages, result.checked_bytes),
            (6, 0, MIB)
        );
        assert_eq!(scrub(node).await.repaired_pages, 0);
    });
}

#[test]
fn a_table_page_that_missed_a_write_is_not_believed() {
    let rig = filled(3, 0, MIB);
    let pages = [0, rig.atlas.geometry().extents].map(|number| rig.atlas.table_page(number)[0]);
    let old = pages.map(|place| peek(&rig, place));
    boot(&rig, 1, async |_, node, disk| {
        fill(disk, 2 * MIB, Stamp(2)).await;
        node.array.stop().await.unwrap();
    });
    pages
        .into_iter()
        .zip(old)
        .for_each(|((role, page), old)| rig.drive(&rig.spec.drives[role]).poke(page, old));
    boot(&rig, 1, async |_, node, disk| {
        assert!(holds(disk, ByteRange::new(0, 2 * MIB), Stamp(2)).await);
        assert_eq!(node.array.status().await.repairs.metadata_pages, 2);
    });
}

#[test]
fn a_lost_part_of_the_map_fails_reads_instead_of_giving_zeros() {
    let rig = filled(3, 0, MIB);
    for (role, page) in rig.atlas.table_page(rig.atlas.geometry().extents) {
        rig.drive(&rig.spec.drives[role]).poke(page, Page::zero());
    }
    boot(&rig, 1, async |_, _, disk| {
        disk.write(page(1), Stamp(2)).await.unwrap();
        seconds(15).await;
        assert_eq!(lost_pages(disk, 3, Stamp(2)).await, [0, 2]);
    });
}

/// A dirty journal of one record for each of the first `count` pages.
fn with_records(count: u64) -> Rig {
    let rig = Rig::planned(3, 256 * MIB, 0);
    boot(&rig, 1, async move |_, _, disk| {
        for number in 0..count {
            disk.write(page(2 * number), Stamp(2)).await.unwrap();
        }
    });
    rig
}

#[test]
fn a_record_lost_in_both_copies_fails_just_its_pages() {
    let rig = with_records(4);
    // The header of the second record, and the page that the third carries.
    [2, 5]
        .into_iter()
        .flat_map(|page| rig.atlas.journal_page(page))
        .for_each(|place| rig.rot(place));
    boot(&rig, 1, async |_, _, disk| {
        assert_eq!(
            [disk.read(page(2)).await, disk.read(page(4)).await],
            [Err(BlockError::Medium), Err(BlockError::Medium)]
        );
        assert!(holds(disk, page(0), Stamp(2)).await && holds(disk, page(6), Stamp(2)).await);
        assert!(holds(disk, page(3), Stamp::ZERO).await);
    });
}

#[test]
fn a_loss_that_cannot_be_pinned_down_needs_the_operators_word() {
    let rig = with_records(200);
    (2..300)
        .flat_map(|page| rig.atlas.journal_page(page))
        .for_each(|(role, page)| rig.drive(&rig.spec.drives[role]).poke(page, Page::zero()));
    let own = rig.clone();
    let status = Simulation::new(1, 1).block_on(async move {
        own.start(Options::default(), 0).await.unwrap().array.status().await
    });
    assert!(
        status.state == ArrayState::Failed
            && status.reason.unwrap().contains("--accept-journal-loss")
    );
    rig.drives.cut_power();

    let mut options = Options::default();
    options.accept_journal_loss = true;
    boot_with(&rig, 1, options, async |_, _, disk| assert!(holds(disk, page(398), Stamp(2)).await));
}

#[test]
fn a_member_with_the_only_copy_of_records_is_waited_for() {
    // Writes just short of a stripe, of which a header can echo only a few.
    let geometry = Atlas::planned(3, 65536, 32 << 10).unwrap().geometry();
    let rig = Rig::new(1, Geometry { run_pages: 256, ..geometry }, 0, 512);
    let small = |number: u64| ByteRange::new(number * 65536, 15 * PAGE_BYTES);
    boot(&rig, 1, async move |_, _, disk| {
        for number in 0..24 {
            disk.write(small(number), Stamp(2)).await.unwrap();
        }
    });
    let (absent, own) = (rig.drive("d0"), rig.clone());
    // The other copy of what the absent drive has.
    let copies = (2..300).flat_map(|page| {
        Some(rig.atlas.journal_page(page)).filter(|copies| copies.iter().any(|copy| copy.0 == 0))
    });
    copies.flatten().filter(|copy| copy.0 != 0).for_each(|place| rig.rot(place));
    absent.vanish();
    Simulation::new(1, 1).block_on(async move {
        let writes = own.total(|counts| counts.writes);
        let node = own.start(Options::default(), 0).await.unwrap();
        assert!(node.array.status().await.reason.unwrap().contains("only on drive d0"));
        assert_eq!(own.total(|counts| counts.writes), writes);
        absent.reappear();
        healthy(&node).await;
        node.attach_volumes().await;
        for number in 0..24 {
            assert!(
                holds(&mut Disk::new(node.volume("vol0").unwrap()), small(number), Stamp(2)).await
            );
        }
    });
}

#[test]
fn a_drive_that_fails_writes_vanishes_or_stalls_is_out_long_before_hosts_give_up() {
    type Trouble = fn(&remora_drives::sim::SimDrive);
    let troubles: [(Trouble, _); 3] = [
        (|drive| drive.inject(Fault::FailedWrite), DriveState::Failed),
        (|drive| drive.vanish(), DriveState::Absent),
        (|drive| drive.set_stalled(true), DriveState::Failed),
    ];
    for (trouble, state) in troubles {
        boot(&filled(3, 0, MIB), 2, async move |rig, node, disk| {
            trouble(&rig.drive("d1"));
            let began = reactor::now();
            fill(disk, MIB, Stamp(2)).await;
            assert!(began.elapsed() < Duration::from_secs(15));
            assert_eq!(
                (node.array.status().await.state, state_of(node, "d1").await),
                (ArrayState::Degraded, state)
            );
            assert!(holds(disk, ByteRange::new(0, MIB), Stamp(2)).await);
        });
    }
}

#[test]
fn an_idle_array_notices_a_drive_that_goes() {
    boot(&filled(3, 1, MIB), 1, async |rig, node, _| {
        for name in ["s0", "d1"] {
            rig.drive(name).vanish();
            seconds(2).await;
            assert_eq!(state_of(node, name).await, DriveState::Absent);
        }
    });
}

#[test]
fn a_full_file_system_is_named_and_loses_nothing() {
    boot(&filled(3, 0, MIB), 1, async |rig, node, disk| {
        rig.names().for_each(|name| rig.drive(name).set_no_space(true));
        assert_eq!(disk.write(ByteRange::new(MIB, MIB), Stamp(2)).await, Err(BlockError::NoSpace));
        assert!(holds(disk, ByteRange::new(0, MIB), Stamp(1)).await);

        let mut acknowledged = 0;
        while disk.write(page(300 + acknowledged * 20), Stamp(3)).await.is_ok() {
            acknowledged += 1;
        }
        let status = node.until(|status| status.state == ArrayState::Failed).await;
        assert!(status.reason.unwrap().contains("full"));
        seconds(5).await;
        rig.names().for_each(|name| rig.drive(name).set_no_space(false));
        healthy(node).await;
        assert!(acknowledged > 0 && holds(disk, ByteRange::new(0, MIB), Stamp(1)).await);
        for number in 0..acknowledged {
            assert!(holds(disk, page(300 + number * 20), Stamp(3)).await);
        }
    });
}
