//! The array that a seed gets.

use std::ops::Range;

use remora_loop::Simulation;
use remora_raid::Options;
use remora_raid::simulation::Geometry;

use crate::rig::Rig;

pub(crate) const MAIN_VOLUME: &str = "main";
/// The volumes that only take up extents have names that start so.
pub(crate) const PADDING: &str = "padding";
/// How many entries a page of the map or of a directory has, as `docs/format.md` says.
const ENTRIES_PER_PAGE: u64 = 1008;

/// Small in every way, so that a few requests fill journals and caches and cross every border.
///
/// A wide array has no more data. Volumes that are never written push the pieces of the main one
/// apart, into several pages of the map and under two levels of directories.
#[derive(Debug)]
pub(crate) struct Shape {
    pub geometry: Geometry,
    /// The extents of those volumes, in order.
    paddings: Vec<Range<u64>>,
}

impl Shape {
    pub(crate) fn pick(random: &mut fastrand::Rng) -> Self {
        let (drives, chunk_pages) =
            (random.usize(3..=8), 1 << random.usize(0..4).min(random.usize(0..5)));
        let stripe_pages = chunk_pages * (drives - 1);
        let extent_stripes = (random.usize(1..4)..)
            .find(|stripes| (stripes * stripe_pages).is_multiple_of(8))
            .expect("eight will do");
        let data_extents = (random.u64(100..400) / (extent_stripes * stripe_pages) as u64).max(4);
        // Two are left for the scratch volume.
        let paddings = if random.bool() { pick_paddings(random, data_extents - 2) } else { vec![] };
        let extents = data_extents + paddings.iter().map(|it| it.end - it.start).sum::<u64>();
        let lanes = random.u64(1..=5);
        let slots = u32::try_from(extents * extent_stripes as u64 + 2 * lanes + random.u64(0..12))
            .expect("it is small");
        let geometry = Geometry {
            drives,
            chunk_pages,
            extent_stripes,
            extents,
            slots,
            journal_pages: 64 * lanes + random.u64(0..64),
            run_pages: 1 << random.u32(0..7).max(random.u32(0..7)),
        };
        Self { geometry, paddings }
    }

    pub(crate) fn is_wide(&self) -> bool {
        !self.paddings.is_empty()
    }

    /// The slots that can come to hold data, since the lowest are taken first.
    pub(crate) fn used_slots(&self) -> u32 {
        let extents: u64 = self.paddings.iter().map(|it| it.end - it.start).sum();
        let stripes = extents * self.geometry.extent_stripes as u64;
        self.geometry.slots - u32::try_from(stripes).expect("there are fewer than slots")
    }

    /// The first `count` table pages, without the checksums of extents that are never written.
    pub(crate) fn used_table_pages(&self, count: u64) -> Vec<u64> {
        (0..count).filter(|page| !self.paddings.iter().any(|it| it.contains(page))).collect()
    }

    /// Deals a wide array's extents to its volumes.
    pub(crate) fn lay_out(&self, rig: &Rig) {
        let (rig, paddings, extents) = (rig.clone(), self.paddings.clone(), self.geometry.extents);
        Simulation::new(1, 0).block_on(async move {
            let array = rig.start(Options::default(), 0).await.expect("it is new").array;
            let extent_bytes = array.status().await.capacity_bytes / extents;
            let piece_ends = paddings.iter().skip(1).map(|next| next.start).chain([extents - 2]);
            let mut main_bytes = 0;
            for (padding, piece_end) in paddings.iter().zip(piece_ends) {
                let name = format!("{PADDING}{}", padding.start);
                let bytes = (padding.end - padding.start) * extent_bytes;
                array.create_volume(&name, bytes, 512).await.expect("there is room");
                main_bytes += (piece_end - padding.end) * extent_bytes;
                match padding.start {
                    0 => array.create_volume(MAIN_VOLUME, main_bytes, 512).await,
                    _ => array.resize_volume(MAIN_VOLUME, main_bytes).await,
                }
                .expect("there is room");
            }
            array.stop().await.expect("nothing has gone wrong yet");
        });
    }
}

/// Puts each half of the main volume across the border between two pages of a directory.
fn pick_paddings(random: &mut fastrand::Rng, main_extents: u64) -> Vec<Range<u64>> {
    let half = main_extents / 2;
    let first = 0..ENTRIES_PER_PAGE - random.u64(1..=half);
    let second = first.end + half..2 * ENTRIES_PER_PAGE - random.u64(0..half);
    vec![first, second]
}

#[cfg(test)]
mod tests {
    use remora_raid::simulation::Atlas;

    use super::*;

    #[test]
    fn only_a_wide_array_has_several_map_pages_and_two_levels_of_directories() {
        for seed in 0..100 {
            let shape = Shape::pick(&mut fastrand::Rng::with_seed(seed));
            let atlas = Atlas::new(shape.geometry);
            let above_checksums = shape.geometry.extents..atlas.table_pages();
            let with_copies = |count| {
                above_checksums.clone().filter(|&it| atlas.table_page(it).len() == count).count()
            };
            let (map_pages, directory_pages) = (with_copies(2), with_copies(3));
            // A level of several pages has another above it.
            assert_eq!((map_pages > 2, directory_pages > 2), (shape.is_wide(), shape.is_wide()));
        }
    }
}
