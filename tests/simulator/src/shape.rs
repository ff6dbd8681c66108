//! The array that a seed gets.

use std::ops::Range;

use fastrand::Rng;
use remora_loop::Simulation;
use remora_raid::Options;
use remora_raid::simulation::{Atlas, Geometry};

use crate::rig::Rig;

pub(crate) const MAIN_VOLUME: &str = "main";
/// The volumes that only take up extents have names that start so.
pub(crate) const PADDING: &str = "padding";
/// How many entries a page of the map or of a directory has, as `docs/format.md` says.
const ENTRIES_PER_PAGE: u64 = 1008;
/// Each half then holds all the volumes and notes that the operator makes.
const LEAST_CATALOGUE_PAGES: u64 = 8;

/// Small in every way, so that a few requests fill journals and caches and cross every border.
///
/// A wide array has no more data. Volumes that are never written push the pieces of the main one
/// apart, into several pages of the map and under two levels of directories.
#[derive(Debug)]
pub(crate) struct Shape {
    pub geometry: Geometry,
    pub parity: usize,
    pub is_format_1: bool,
    /// The main volume's extents, unless it is wide.
    pub main_extents: u64,
    /// What each drive has for its pieces, if there are more drives than a stripe is wide.
    room_pages: Vec<u64>,
    /// The extents of the volumes that are never written, in order.
    paddings: Vec<Range<u64>>,
}

impl Shape {
    pub(crate) fn pick(random: &mut Rng) -> Self {
        let is_format_1 = random.u8(..4) == 0;
        let parity = if is_format_1 { 1 } else { random.usize(1..=2) };
        let geometry = pick_geometry(random, parity);
        // Two are left for the scratch volume.
        let main_extents = geometry.extents - 2;
        let (room_pages, paddings) = Default::default();
        let mut shape = Self { geometry, parity, is_format_1, main_extents, room_pages, paddings };
        match random.u8(..3) {
            0 => shape.widen(random),
            1 if !is_format_1 => shape.spread(random),
            _ => {}
        }
        while is_format_1 && shape.atlas().migrated_catalogue_pages() < LEAST_CATALOGUE_PAGES {
            shape.geometry.run_pages = shape.geometry.run_pages.div_ceil(2);
            shape.geometry.journal_pages += 1;
        }
        shape
    }

    fn widen(&mut self, random: &mut Rng) {
        self.paddings = pick_paddings(random, self.main_extents);
        let extents: u64 = self.paddings.iter().map(|it| it.end - it.start).sum();
        let stripes = extents * self.geometry.extent_stripes as u64;
        self.geometry.extents += extents;
        self.geometry.slots += u32::try_from(stripes).expect("it is small");
    }

    /// Gives it more drives, of different sizes. It is not full, so that one can be removed.
    fn spread(&mut self, random: &mut Rng) {
        let drives = self.geometry.drives + random.usize(1..=3);
        let (least_extents, mut least_pages) = (self.geometry.extents, 32);
        // Each of the journal's two groups has that many.
        self.geometry.journal_pages = self.geometry.journal_pages.div_ceil(2).max(64);
        let extents = loop {
            least_pages += least_pages / 8;
            self.room_pages =
                (0..drives).map(|_| random.u64(least_pages..least_pages * 3 / 2)).collect();
            match Atlas::spread(self.geometry, self.parity, &self.room_pages) {
                Some(atlas)
                    if atlas.geometry().extents >= least_extents
                        && atlas.pages_by_role().len() == drives =>
                {
                    break atlas.geometry().extents;
                }
                _ => {}
            }
        };
        self.main_extents = random.u64(extents / 3..=extents * 2 / 3).min(least_extents).max(1);
    }

    pub(crate) fn atlas(&self) -> Atlas {
        if self.is_format_1 {
            Atlas::of_format_1(self.geometry)
        } else if self.room_pages.is_empty() {
            Atlas::with_parity(self.geometry, self.parity)
        } else {
            Atlas::spread(self.geometry, self.parity, &self.room_pages).expect("it was tried")
        }
    }

    pub(crate) fn is_wide(&self) -> bool {
        !self.paddings.is_empty()
    }

    /// Deals a wide array's extents to its volumes.
    pub(crate) fn lay_out(&self, rig: &Rig) {
        let (rig, paddings, extents) = (rig.clone(), self.paddings.clone(), self.geometry.extents);
        Simulation::new(1, 0).block_on(async move {
            let options = Options::default().keeping_format_1();
            let array = rig.start(options, 0).await.expect("it is new").array;
            let extent_bytes = array.status().await.extent_bytes;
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

fn pick_geometry(random: &mut Rng, parity: usize) -> Geometry {
    let drives = random.usize(parity + 2..=8).min(random.usize(parity + 2..=10));
    let chunk_pages = 1 << random.usize(0..4).min(random.usize(0..5));
    let stripe_pages = chunk_pages * (drives - parity);
    let extent_stripes = (random.usize(1..4)..)
        .find(|stripes| (stripes * stripe_pages).is_multiple_of(8))
        .expect("eight will do");
    let extents = (random.u64(100..400) / (extent_stripes * stripe_pages) as u64).max(4);
    let lanes = random.u64(1..=5);
    let slots = extents * extent_stripes as u64 + 2 * lanes + random.u64(0..12);
    // With long runs, a new table would take all that so small an array can gain by growing.
    let run_pages = 1 << if random.bool() { random.u32(0..2) } else { random.u32(2..7) };
    Geometry {
        drives,
        chunk_pages,
        extent_stripes,
        extents,
        slots: u32::try_from(slots).expect("it is small"),
        journal_pages: 64 * lanes + random.u64(0..48),
        run_pages,
    }
}

/// Puts each half of the main volume across the border between two pages of a directory.
fn pick_paddings(random: &mut Rng, main_extents: u64) -> Vec<Range<u64>> {
    let half = main_extents / 2;
    let first = 0..ENTRIES_PER_PAGE - random.u64(1..=half);
    let second = first.end + half..2 * ENTRIES_PER_PAGE - random.u64(0..half);
    vec![first, second]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_wide_array_has_several_map_pages_and_two_levels_of_directories() {
        let shapes = (0..100).map(|seed| Shape::pick(&mut Rng::with_seed(seed)));
        for shape in shapes.filter(|shape| shape.room_pages.is_empty()) {
            let atlas = shape.atlas();
            let above_checksums = shape.geometry.extents..atlas.table_pages();
            let with_copies = |count| {
                above_checksums.clone().filter(|&it| atlas.table_page(it).len() == count).count()
            };
            let [map_pages, directory_pages] = [1, 2].map(|more| with_copies(shape.parity + more));
            // A level of several pages has another above it.
            assert_eq!((map_pages > 2, directory_pages > 2), (shape.is_wide(), shape.is_wide()));
        }
    }
}
