//! From format 1 to format 2. `tests/test_compatibility.py` has drives that the release wrote.

use remora_block::Blocks;
use remora_raid::simulation::{Atlas, Geometry};

use super::*;

const GEOMETRY: Geometry = Geometry {
    drives: 4,
    chunk_pages: 2,
    extent_stripes: 4,
    extents: 8,
    slots: 40,
    journal_pages: 256,
    run_pages: 8,
};
const ALL: ByteRange = ByteRange::new(0, 8 * 24 * PAGE_BYTES);

/// Full, with small writes in its journal and a note.
fn crashed_format_1() -> Rig {
    let rig = Rig::laid_out(1, Atlas::of_format_1(GEOMETRY), 0, 512);
    boot_with(&rig, 2, Options::default().keeping_format_1(), async |_, node, disk| {
        node.cache.save_note(disk.volume.id, b"key".to_vec()).await.unwrap();
        fill(disk, ALL.length, Stamp(1)).await;
        for number in (0..5).flat_map(|first| ALL.pages().skip(first).step_by(5)) {
            disk.write(page(number), Stamp(2)).await.unwrap();
        }
        assert_eq!(node.array.status().await.format, 1);
    });
    rig
}

#[test]
fn the_power_may_fail_at_any_step_with_or_without_a_member() {
    for (nth, loses_member) in (0..).flat_map(|nth| [(nth, false), (nth, true)]) {
        let rig = crashed_format_1();
        let (own, mut simulation) = (rig.clone(), Simulation::new(1, nth));
        let start = simulation.spawn(reactor::ReactorId::FIRST, async move {
            own.start(Options::default(), 0).await.map(drop)
        });
        (0..nth * 3).for_each(|_| _ = simulation.step());
        let has_started = start.is_finished();
        rig.drives.cut_power();
        drop(simulation);
        if loses_member {
            rig.drive(&format!("d{}", nth % 4)).vanish();
        }
        boot(&rig, 2, async |_, node, disk| {
            let status = node.array.status().await;
            assert_eq!((status.format, status.capacity_bytes), (2, ALL.length));
            assert_eq!(node.cache.note(disk.volume.id).await.unwrap(), b"key");
            assert!(holds(disk, ALL, Stamp(2)).await);
        });
        if has_started {
            return assert!(nth > 20, "a start takes more steps than that");
        }
    }
}

#[test]
fn a_migrated_array_grows_like_any_other() {
    boot(&crashed_format_1(), 2, async |rig, node, disk| {
        for name in ["x", "y"] {
            rig.drives.add(name, 2 * rig.atlas.drive_pages(), 512);
        }
        node.array.grow(vec!["x".into(), "y".into()], false).await.unwrap();
        assert!(node.until(|status| status.reshape.is_none()).await.free_bytes > 0);
        rig.drive("d1").vanish();
        assert!(holds(disk, ALL, Stamp(2)).await);
    });
}
