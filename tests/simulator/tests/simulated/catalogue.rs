//! Volumes and their reservations, which every drive has a copy of.

use remora_block::Blocks;
use remora_raid::{ArrayError, NewVolume};

use super::*;

/// Where the catalogue of the smallest drives is, as `docs/format.md` says.
const CATALOGUE: std::ops::Range<u64> = 256..512;

#[test]
fn hundreds_of_volumes_keep_the_largest_reservations() {
    let rig = shaped(1, 3, &[1 << 16; 3], MIB);
    let note = |nth: u16| nth.to_le_bytes().repeat(8 << 10);
    boot(&rig, 1, async move |_, node, _| {
        let volume = |nth| NewVolume { name: format!("v{nth}"), size_bytes: MIB, block_size: 512 };
        node.array.create_volumes((0..300).map(volume).collect()).await.unwrap();
        node.attach_volumes().await;
        for nth in 0..300 {
            node.cache
                .save_note(node.volume(&format!("v{nth}")).unwrap().id, note(nth))
                .await
                .unwrap();
        }
    });
    boot(&rig, 1, async move |_, node, _| {
        for nth in 0..300 {
            assert_eq!(
                node.cache.note(node.volume(&format!("v{nth}")).unwrap().id).await,
                Ok(note(nth))
            );
        }
    });
}

#[test]
fn a_full_catalogue_refuses_more_and_still_takes_changes_that_fit() {
    let rig = shaped(1, 3, &[32; 3], MIB);
    boot(&rig, 1, async |_, node, disk| {
        for round in 0..100 {
            node.cache.save_note(disk.volume.id, vec![round; 16 << 10]).await.unwrap();
        }
        let name = |nth| format!("{nth:0255}");
        let volume = |nth| NewVolume { name: name(nth), size_bytes: 1, block_size: 512 };
        let refusal = node.array.create_volumes((0..1000).map(volume).collect()).await;
        assert!(matches!(refusal, Err(ArrayError::Full(_))));
    });
    boot(&rig, 1, async |_, node, disk| {
        assert_eq!(node.cache.note(disk.volume.id).await, Ok(vec![99; 16 << 10]))
    });
}

#[test]
fn each_page_comes_from_whichever_drive_has_it_and_a_start_repairs_the_rest() {
    let rig = filled(3, 0, MIB);
    boot(&rig, 1, async |_, node, disk| {
        node.cache.save_note(disk.volume.id, vec![7; 16 << 10]).await.unwrap()
    });
    for page in CATALOGUE {
        (1..3).for_each(|nth| rig.rot((usize::try_from(page + nth).unwrap() % 3, page)));
    }
    let check = async |_: &Rig, node: &Node, disk: &mut Disk| {
        assert_eq!(node.cache.note(disk.volume.id).await, Ok(vec![7; 16 << 10]))
    };
    boot(&rig, 1, check);
    CATALOGUE.for_each(|page| (0..2).for_each(|role| rig.rot((role, page))));
    boot(&rig, 1, check);

    CATALOGUE.for_each(|page| (0..3).for_each(|role| rig.rot((role, page))));
    let before = rig.total(|counts| counts.pages_written);
    let own = rig.clone();
    let error =
        Simulation::new(1, 1).block_on(async move { own.start(Options::default(), 0).await.err() });
    assert!(error.unwrap().to_string().contains("list of volumes is damaged"));
    assert_eq!(rig.total(|counts| counts.pages_written), before);
}
