//! All that knows format 1: its label, its layout as a case of today's, and the step from one to
//! the other.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::body::Label;
use super::drive_record::DriveRecord;
use super::generation::Generation;
use super::journal_state::JournalState;
use super::sweep::Sweep;
use crate::format::{Feature, LABEL_AREA_PAGES, MAX_CATALOGUE_PAGES, Version};
use crate::layout::{self, Group, Holds, Layout, Piece, TableKind, TableSpec};
use crate::status::ScrubResult;
use crate::units::{Position, Role, Slot};
use crate::volumes::VolumeRecord;

/// What each half of the journal could hold.
const JOURNAL_PAGES: std::ops::RangeInclusive<u64> = 64..=1 << 16;

/// The numbers, fixed at creation, from which the whole layout of format 1 follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    /// How many members.
    pub drives: usize,
    /// The pages that a stripe has on each.
    pub chunk_pages: usize,
    /// The stripes in an extent.
    pub extent_stripes: usize,
    /// The extents that volumes can have.
    pub extents: u64,
    /// The physical stripes: those of all the extents, and a reserve.
    pub slots: u32,
    /// The pages in each half of the journal.
    pub journal_pages: u64,
    /// How many pages of journal or tables lie together before the next drive's turn.
    pub run_pages: u64,
}

impl Geometry {
    /// As much of a layout as these numbers can tell.
    pub(crate) fn of(layout: &Layout) -> Self {
        let layout::Geometry { width, chunk_pages, extent_stripes, run_pages, .. } =
            layout.geometry;
        Self {
            drives: width,
            chunk_pages,
            extent_stripes,
            extents: layout.capacity_extents,
            slots: u32::try_from(layout.slots_end()).unwrap_or(u32::MAX),
            journal_pages: layout.journal_half_pages(layout.journal_groups()),
            run_pages,
        }
    }

    /// Journal, table and stripes, one after the other on every drive. Format 1 itself has one
    /// parity and no catalogue.
    pub(crate) fn layout(self, parity: usize, catalogue_pages: u64) -> Option<Layout> {
        let Self {
            drives: width,
            chunk_pages,
            extent_stripes,
            extents,
            journal_pages,
            run_pages,
            ..
        } = self;
        let geometry = layout::Geometry { width, parity, chunk_pages, extent_stripes, run_pages };
        let has_sane_sizes =
            JOURNAL_PAGES.contains(&journal_pages) && (1..self.slots.into()).contains(&extents);
        (geometry.is_valid() && has_sane_sizes).then_some(())?;
        let mut layout = Layout {
            geometry,
            catalogue_pages,
            journal_pages,
            tables: vec![TableSpec { kind: TableKind::Main, extents: 0..extents, groups: 1 }],
            capacity_extents: extents,
            groups: Vec::new(),
        };
        let group = |holds, start, pages| {
            Group::new(
                holds,
                pages,
                (0..width).map(|role| Piece { role: Role(role), start }).collect(),
            )
        };
        let (journal, table) = (layout.journal(1).end(), layout.table_shape(0).piece_pages());
        let (first, chunk_pages) = (LABEL_AREA_PAGES + catalogue_pages, chunk_pages as u64);
        let first_stripe = (first + journal + table).next_multiple_of(chunk_pages);
        layout.groups = vec![
            group(Holds::Stripes(Slot(0)), first_stripe, u64::from(self.slots) * chunk_pages),
            group(Holds::Journal(0), first, journal),
            group(Holds::Table(0, 0), first + journal, table),
        ];
        Some(layout).filter(Layout::is_valid)
    }
}

#[derive(Serialize, Deserialize)]
struct Body {
    array: Uuid,
    name: String,
    generation: Generation,
    geometry: Geometry,
    drives: Vec<DriveRecord>,
    volumes: Vec<Volume>,
    journal: Journal,
    tables: Version,
    rebuild: Option<Sweep>,
    scrub: Option<Sweep>,
    last_scrub: Option<ScrubResult>,
    #[serde(default)]
    lost: Option<Vec<(u64, u64)>>,
}

#[derive(Serialize, Deserialize)]
struct Volume {
    #[serde(flatten)]
    record: VolumeRecord,
    /// Its reservations.
    #[serde(with = "hex")]
    note: Vec<u8>,
}

/// Its lanes share their half equally.
#[derive(Serialize, Deserialize)]
struct Journal {
    epoch: u64,
    second_half: bool,
    tails: Vec<Position>,
}

pub(super) fn decode(bytes: &[u8]) -> Option<Label> {
    let body: Body = serde_json::from_slice(bytes).ok()?;
    let Journal { epoch, second_half, tails } = body.journal;
    let lane_pages = body.geometry.journal_pages / tails.len().max(1) as u64;
    let volume = |Volume { record, note }| VolumeRecord { reservations: note, ..record };
    Some(Label {
        features: BTreeSet::new(),
        drives: body.drives,
        volumes: body.volumes.into_iter().map(volume).collect(),
        journal: JournalState { epoch, second_half, groups: 1, lane_pages, tails },
        tables: vec![body.tables],
        rebuild: body.rebuild,
        scrub: body.scrub,
        last_scrub: body.last_scrub,
        lost: body.lost,
        is_format_1: true,
        ..Label::new(body.array, body.name, body.generation, body.geometry.layout(1, 0)?)
    })
}

/// Recovery commits labels too, and comes before the migration.
pub(super) fn encode(label: &Label) -> Vec<u8> {
    let JournalState { epoch, second_half, lane_pages, tails, .. } = label.journal.clone();
    let lanes = tails.len() as u64;
    assert!(lanes == 0 || lane_pages == label.layout.journal_pages / lanes, "format 1 implies it");
    assert!(label.reshape.is_none() && label.features.is_empty());
    let volume = |it: &VolumeRecord| Volume { record: it.clone(), note: it.reservations.clone() };
    let body = Body {
        array: label.array,
        name: label.name.clone(),
        generation: label.generation,
        geometry: Geometry::of(&label.layout),
        drives: label.drives.clone(),
        volumes: label.volumes.all().map(volume).collect(),
        journal: Journal { epoch, second_half, tails },
        tables: label.tables.first().copied().unwrap_or(Version::NEVER),
        rebuild: label.rebuild,
        scrub: label.scrub,
        last_scrub: label.last_scrub,
        lost: label.lost.clone(),
    };
    serde_json::to_vec(&body).expect("a label is plain data")
}

/// The layout once the journal has given up to a quarter of its room to the catalogue. It still
/// has lanes for as many reactors, since a lane may now be a quarter shorter.
pub(crate) fn migrated_layout(old: &Layout) -> Layout {
    let mut layout =
        Layout { journal_pages: old.journal_pages - old.journal_pages / 4, ..old.clone() };
    layout.catalogue_pages =
        (old.journal(1).end() - layout.journal(1).end()).min(MAX_CATALOGUE_PAGES);
    for journal in layout.groups.iter_mut().filter(|group| group.holds == Holds::Journal(0)) {
        journal.pages -= layout.catalogue_pages;
        journal.pieces.iter_mut().for_each(|piece| piece.start += layout.catalogue_pages);
    }
    layout
}

/// Makes a label one of format 2. Its commit writes the catalogue over the start of the journal, so
/// the label before must have no lanes.
pub(crate) fn migrate(label: &mut Label) {
    assert!(label.is_format_1 && label.journal.tails.is_empty());
    label.layout = Arc::new(migrated_layout(&label.layout));
    (label.is_format_1, label.features) = (false, Feature::all_for(1));
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first release gave the journal a 32nd of the drives, and volumes 384 KiB of the label.
    #[test]
    fn every_released_journal_can_spare_a_catalogue_for_a_full_label_and_keeps_its_lanes() {
        for drives in 3..=32 {
            for drive_pages in (8192..1 << 20).step_by(509) {
                let journal_pages = (drive_pages / 32 * drives as u64).min(1 << 16);
                let (extents, slots, run_pages) = (1, 4096, 64);
                let geometry = Geometry {
                    drives,
                    chunk_pages: 1,
                    extent_stripes: 8,
                    extents,
                    slots,
                    journal_pages,
                    run_pages,
                };
                let old = geometry.layout(1, 0).unwrap();
                let new = migrated_layout(&old);
                assert!(new.is_valid() && new.catalogue_pages >= 256, "{geometry:?}");
                assert!(new.max_reactors() as u64 >= journal_pages / 64);
                assert_eq!((&new.groups[0], &new.groups[2]), (&old.groups[0], &old.groups[2]));
            }
        }
    }
}
