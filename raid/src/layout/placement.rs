//! Which pieces of which drives hold the stripes, the journal and the tables.

use std::collections::BTreeSet;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::geometry::Geometry;
use super::group::{Group, Holds, Place};
use super::mirror::{Area, Mirror};
use super::tables::{TableKind, TableShape, TableSpec};
use crate::format::{LABEL_AREA_PAGES, MAX_SLOTS, SLOTS_PER_MAP_ENTRY};
use crate::units::{Role, Slot, index};

/// The fewest pages that a reactor's part of the journal can work with.
pub(crate) const MIN_LANE_PAGES: u64 = 48;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Layout {
    pub geometry: Geometry,
    /// What the catalogue has of every drive, right after the labels.
    pub catalogue_pages: u64,
    /// What each of its groups adds to each half of the journal.
    pub journal_pages: u64,
    pub tables: Vec<TableSpec>,
    /// What volumes may add up to. The tables may describe more.
    pub capacity_extents: u64,
    pub groups: Vec<Group>,
}

impl Layout {
    /// Where a page of a slot is. Parity rotates, and the data columns follow it round.
    pub(crate) fn locate(&self, slot: Slot, row: usize, column: usize) -> Place {
        let Geometry { width, chunk_pages, .. } = self.geometry;
        let Some((group, offset)) = self.group_of(slot) else { return Place::NOWHERE };
        debug_assert!(row < chunk_pages && column < width);
        let piece = (column + width - index(slot.0 % width as u64)) % width;
        group.place(piece, offset + row as u64)
    }

    /// The group that has a slot, and how far into its pieces.
    pub(crate) fn group_of(&self, slot: Slot) -> Option<(&Group, u64)> {
        let after = self.groups.partition_point(|group| group.holds <= Holds::Stripes(slot));
        let group = &self.groups[after.checked_sub(1)?];
        let Holds::Stripes(first) = group.holds else { return None };
        let offset = (slot.0 - first.0).checked_mul(self.geometry.chunk_pages as u64)?;
        (offset < group.pages).then_some((group, offset))
    }

    /// Where a copy of a page of the journal or of a table is.
    pub(crate) fn locate_copy(&self, mirror: &Mirror, page: u64, copy: usize) -> Place {
        let (holds, piece, offset) = mirror.locate(page, copy);
        self.group(holds).map_or(Place::NOWHERE, |group| group.place(piece, offset))
    }

    pub(crate) fn group(&self, holds: Holds) -> Option<&Group> {
        let found = self.groups.binary_search_by_key(&holds, |group| group.holds);
        found.ok().map(|place| &self.groups[place])
    }

    /// Both halves of a journal that lies in the first so many of its groups.
    pub(crate) fn journal(&self, groups: usize) -> Mirror {
        Mirror::new(&self.geometry, Area::Journal, groups, 2 * self.journal_half_pages(groups))
    }

    pub(crate) fn journal_half_pages(&self, groups: usize) -> u64 {
        self.journal_pages * groups as u64
    }

    pub(crate) fn journal_groups(&self) -> usize {
        self.groups.iter().filter(|group| matches!(group.holds, Holds::Journal(_))).count()
    }

    pub(crate) fn table_shape(&self, number: usize) -> TableShape {
        TableShape::new(&self.geometry, number, &self.tables[number])
    }

    /// The size of the address space.
    pub(crate) fn extents(&self) -> u64 {
        let last = self.tables.iter().rfind(|table| table.kind == TableKind::Main);
        last.map_or(0, |table| table.extents.end)
    }

    pub(crate) fn capacity_bytes(&self) -> u64 {
        self.capacity_extents * self.geometry.extent_bytes()
    }

    /// The slots of each group that takes new stripes.
    pub(crate) fn open_slots(&self) -> impl Iterator<Item = Range<u64>> {
        let open = self.groups.iter().filter(|group| !group.draining);
        open.filter_map(|group| group.slots(self.geometry.chunk_pages))
    }

    /// Likewise, with those of the groups that are being drained.
    pub(crate) fn all_slots(&self) -> impl DoubleEndedIterator<Item = Range<u64>> {
        self.groups.iter().filter_map(|group| group.slots(self.geometry.chunk_pages))
    }

    pub(crate) fn open_slot_count(&self) -> u64 {
        self.open_slots().map(|slots| slots.end - slots.start).sum()
    }

    /// The number after that of the last slot.
    pub(crate) fn slots_end(&self) -> u64 {
        self.all_slots().next_back().map_or(0, |slots| slots.end)
    }

    /// The map can only name slots with lower numbers than this.
    pub(crate) fn slot_limit(&self) -> u64 {
        let has_high_slots = self.tables.iter().any(|table| table.kind == TableKind::HighSlots);
        if has_high_slots { MAX_SLOTS } else { SLOTS_PER_MAP_ENTRY }
    }

    /// The slots that are free even when every volume is full.
    pub(crate) fn reserve(&self) -> u64 {
        self.open_slot_count() - self.geometry.stripes_in(self.capacity_extents)
    }

    /// The most reactors that the journal and the reserve can be shared between.
    pub(crate) fn max_reactors(&self) -> usize {
        let lanes = self.journal_half_pages(self.journal_groups()) / MIN_LANE_PAGES;
        index(lanes.min(self.reserve() / 2).min(u16::MAX.into()))
    }

    /// Where a drive's room for pieces starts.
    pub(crate) fn first_page(&self) -> u64 {
        LABEL_AREA_PAGES + self.catalogue_pages
    }

    /// The roles that hold anything.
    pub(crate) fn roles(&self) -> BTreeSet<Role> {
        self.groups.iter().flat_map(|group| &group.pieces).map(|piece| piece.role).collect()
    }

    /// The roles that pieces are being moved to.
    pub(crate) fn destinations(&self) -> BTreeSet<Role> {
        self.groups.iter().flat_map(|group| &group.moves).map(|(_, to)| to.role).collect()
    }

    /// The pages that a role's pieces take, with those that are being moved to it.
    pub(crate) fn pages_in(&self, role: Role) -> impl Iterator<Item = Range<u64>> {
        self.groups.iter().filter_map(move |group| {
            group.all_pieces().find(|piece| piece.role == role).map(|piece| group.pages_of(piece))
        })
    }

    /// How large the drive in a role must be.
    pub(crate) fn drive_pages(&self, role: Role) -> u64 {
        let end = self.pages_in(role).map(|pages| pages.end).max();
        end.map_or(self.empty_drive_pages(), |end| end + LABEL_AREA_PAGES)
    }

    /// What labels and catalogue take of every drive.
    pub(crate) fn empty_drive_pages(&self) -> u64 {
        self.first_page() + LABEL_AREA_PAGES
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.groups.iter().any(|group| group.draining)
    }

    pub(crate) fn is_moving(&self) -> bool {
        self.groups.iter().any(|group| !group.moves.is_empty())
    }

    /// Whether it is a step of a reshape that has to go through the data.
    pub(crate) fn needs_sweep(&self) -> bool {
        self.is_draining() || self.is_moving()
    }

    pub(crate) fn is_moving_a_table(&self) -> bool {
        self.groups.iter().any(|it| matches!(it.holds, Holds::Table(..)) && !it.moves.is_empty())
    }

    /// The layout once its moves are made.
    pub(crate) fn after_moves(&self) -> Self {
        let mut layout = self.clone();
        for group in &mut layout.groups {
            group.moves.drain(..).for_each(|(nth, to)| group.pieces[nth] = to);
        }
        layout.tidy();
        layout
    }

    /// The layout with no step under way, and nothing changed by the one that was.
    pub(crate) fn at_rest(&self) -> Self {
        let mut layout = self.clone();
        for group in &mut layout.groups {
            (group.moves, group.draining) = (Vec::new(), false);
        }
        layout.tidy();
        layout
    }

    /// Splits the group at this place in the list, if it is longer than `pages`. Gives the place of
    /// its last part, which is the least likely to have been written.
    pub(crate) fn split_group(&mut self, place: usize, pages: u64) -> usize {
        if pages >= self.groups[place].pages {
            return place;
        }
        let last = self.groups[place].split_off(pages, self.geometry.chunk_pages);
        self.groups.insert(place + 1, last);
        place + 1
    }

    /// Sorts the groups, and joins those that follow each other everywhere.
    pub(crate) fn tidy(&mut self) {
        let chunk_pages = self.geometry.chunk_pages;
        self.groups.sort_by_key(|group| group.holds);
        self.groups.dedup_by(|next, group| group.absorb(next, chunk_pages));
    }
}
