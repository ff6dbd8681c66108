//! Plans for drives of many sizes, against what is possible at best.

use std::collections::BTreeSet;

use remora_pages::PAGE_BYTES;

use super::*;
use crate::format::TablePage;
use crate::layout::{Geometry, Holds, Layout, MAX_DRIVES, Place};
use crate::units::{Role, Slot};

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
const TB: u64 = 1_000_000_000_000;

fn sizes(bytes: &[u64]) -> Sizes {
    bytes.iter().enumerate().map(|(role, bytes)| (Role(role), bytes / PAGE_BYTES)).collect()
}

fn created(width: usize, parity: usize, chunk_bytes: u64, sizes: &Sizes) -> Layout {
    let layout = create(Geometry::new(width, parity, chunk_bytes).unwrap(), sizes).unwrap();
    check(&layout, sizes);
    layout
}

fn check(layout: &Layout, sizes: &Sizes) {
    assert!(layout.is_valid(), "{layout:?}");
    assert!(layout.roles().into_iter().all(|role| layout.drive_pages(role) <= sizes[&role]));
}

/// What volumes get of the most that parity leaves on such drives.
fn share(layout: &Layout, sizes: &Sizes) -> f64 {
    let mut pages: Vec<u64> = sizes.values().copied().collect();
    pages.sort_by(|size, other| other.cmp(size));
    let most = free::most_length(&pages, layout.geometry.width) * layout.geometry.columns() as u64;
    layout.capacity_bytes() as f64 / (most * PAGE_BYTES) as f64
}

/// Follows a plan, in which no step may change the place of a slot but by a move.
fn follow(mut layout: Layout, steps: Vec<Layout>, sizes: &Sizes) -> Layout {
    for step in steps {
        assert!(step.is_valid(), "{step:?}");
        for slot in layout.open_slots().flat_map(|it| [it.start, it.end - 1]).map(Slot) {
            let places =
                [&layout, &step].map(|it| it.locate(slot, 0, 0)).map(|it| (it.role, it.page));
            assert_eq!(places[0], places[1]);
        }
        layout = step.after_moves();
    }
    check(&layout, sizes);
    layout
}

#[test]
fn volumes_get_the_promised_share() {
    for (parity, width) in
        [1, 2].into_iter().flat_map(|it| (it + 2..=MAX_DRIVES).map(move |w| (it, w)))
    {
        let chunks = (12..=20).map(|shift| 1 << shift);
        for chunk in chunks.filter(|&chunk| Geometry::new(width, parity, chunk).is_ok()) {
            let wanted = [(100 * GIB, 0.97), (61 * TB, 0.97), (122 * TB, 0.97)].into_iter();
            let small = [(32 * MIB, 0.5), (256 * MIB, 0.75)].into_iter();
            for (bytes, least) in wanted.chain(small.filter(|_| chunk <= 64 << 10)) {
                let sizes = sizes(&vec![bytes; width]);
                let share = share(&created(width, parity, chunk, &sizes), &sizes);
                assert!(share >= least, "{width} of {bytes}, {parity}, {chunk}: {share}");
            }
        }
    }
}

#[test]
fn nothing_overlaps_and_copies_are_on_different_drives() {
    for (drives, width, parity) in [(3, 3, 1), (4, 4, 2), (8, 8, 1), (7, 3, 1), (9, 5, 2)] {
        let sizes = sizes(&vec![32 * MIB; drives]);
        let layout = created(width, parity, 8 << 10, &sizes);
        let mut taken = BTreeSet::new();
        let mut take = |places: Vec<Place>| {
            assert_eq!(
                places.iter().map(|it| it.role).collect::<BTreeSet<_>>().len(),
                places.len()
            );
            for Place { role, page, .. } in places {
                assert!((layout.first_page()..sizes[&role] - 256).contains(&page));
                assert!(taken.insert((role, page)));
            }
        };
        let groups = layout.journal_groups();
        let (journal, table) = (layout.journal(groups), layout.table_shape(0));
        let journal = (0..2 * layout.journal_half_pages(groups)).map(|page| (&journal, page));
        for (mirror, page) in
            journal.chain((0..table.pages()).map(|it| table.mirror_of(TablePage(it))))
        {
            take((0..mirror.copies).map(|copy| layout.locate_copy(mirror, page, copy)).collect());
        }
        for (slot, row) in layout.open_slots().flatten().flat_map(|slot| [(slot, 0), (slot, 1)]) {
            take((0..width).map(|column| layout.locate(Slot(slot), row, column)).collect());
        }
        assert_eq!(layout.locate(Slot(layout.slots_end()), 0, 0), Place::NOWHERE);
    }
}

#[test]
fn a_sixth_drive_gives_a_fifth_more_and_can_be_taken_out_again() {
    for bytes in [64 * MIB, 256 * MIB, GIB, 15 * TB] {
        let (five, six) = (sizes(&[bytes; 5]), sizes(&[bytes; 6]));
        let before = created(5, 1, 32 << 10, &five);
        assert!(grow(&before, &five).is_none());
        let grown = follow(before.clone(), grow(&before, &six).unwrap(), &six);
        let ratio =
            |layout: &Layout| layout.capacity_extents as f64 / before.capacity_extents as f64;
        assert!(ratio(&grown) >= 1.18, "{bytes}: {}", ratio(&grown));

        for leaving in (0..6).map(Role) {
            let mut left = six.clone();
            left.remove(&leaving);
            let steps = remove(&grown, &left, leaving, 0).unwrap();
            assert!(ratio(&steps[0]) >= 0.93, "{bytes}, {leaving:?}: {}", ratio(&steps[0]));
            assert!(!follow(grown.clone(), steps, &left).roles().contains(&leaving));
        }
    }
}

#[test]
fn small_drives_can_give_way_to_drives_ten_thousand_times_as_large() {
    let mut sizes = sizes(&[GIB; 5]);
    let mut layout = created(5, 1, 4096, &sizes);
    for (old, new) in (0..5).map(|old| (Role(old), Role(5 + old))) {
        sizes.remove(&old);
        sizes.insert(new, 61 * TB / PAGE_BYTES);
        layout = follow(layout.clone(), replace(&layout, old, new), &sizes);
    }
    let grown = follow(layout.clone(), grow(&layout, &sizes).unwrap(), &sizes);
    assert!(share(&grown, &sizes) >= 0.97 && grown.slots_end() > u32::MAX.into());

    // A label that lies may list the high slots before the map that they belong to.
    let mut swapped = created(5, 1, 4096, &self::sizes(&[61 * TB; 5]));
    assert_eq!(swapped.tables.len(), 2);
    swapped.tables.swap(0, 1);
    for group in &mut swapped.groups {
        if let Holds::Table(table, _) = &mut group.holds {
            *table = 1 - *table;
        }
    }
    swapped.tidy();
    assert!(!swapped.is_valid());
}

#[test]
fn any_history_of_drives_wastes_little_and_fits_in_the_label() {
    for seed in 0..12 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (parity, unit) = (random.usize(1..=2), 100 * GIB);
        let width = parity + random.usize(2..8);
        let drives: Vec<_> =
            (0..width + random.usize(..3)).map(|_| unit * random.u64(1..5)).collect();
        let mut sizes = sizes(&drives);
        let mut layout = created(width, parity, 32 << 10, &sizes);
        for _ in 0..8 {
            let steps = if sizes.len() > width && random.bool() {
                let leaving = *random.choice(sizes.keys()).unwrap();
                sizes.remove(&leaving);
                remove(&layout, &sizes, leaving, 0).unwrap()
            } else {
                let role = (0..).map(Role).find(|role| !sizes.contains_key(role)).unwrap();
                sizes.insert(role, unit * random.u64(1..8) / PAGE_BYTES);
                grow(&layout, &sizes).unwrap()
            };
            let bytes = serde_json::to_vec(&steps).unwrap().len();
            assert!(bytes < 320 << 10, "seed {seed}: a label has no room for {bytes} bytes");
            layout = follow(layout, steps, &sizes);
            assert!(share(&layout, &sizes) >= 0.9, "seed {seed}: {}", share(&layout, &sizes));
        }
    }
}
