//! Whether a layout's numbers fit together. A label may say anything.

use std::collections::BTreeSet;

use super::geometry::MAX_DRIVES;
use super::group::{Group, Holds};
use super::mirror::Area;
use super::placement::{Layout, MIN_LANE_PAGES};
use super::tables::{MAX_TABLE_EXTENTS, MAX_TABLES, TableKind, TableSpec};
use crate::format::{MAX_CATALOGUE_PAGES, MAX_SLOTS};
use crate::units::Role;

/// While a drive is replaced, there is one role more than there are members.
pub(crate) const MAX_ROLES: usize = MAX_DRIVES + 1;

/// No drive has more pages, so that sums of them cannot overflow.
const MAX_DRIVE_PAGES: u64 = 1 << 44;

/// The most that one group adds to a half of the journal.
const MAX_JOURNAL_PAGES: u64 = 1 << 26;

impl Layout {
    pub(crate) fn is_valid(&self) -> bool {
        self.geometry.is_valid()
            && self.catalogue_pages <= MAX_CATALOGUE_PAGES
            && self.groups.iter().all(|group| self.is_group_valid(group))
            && self.groups.is_sorted_by(|group, next| self.precedes(group, next))
            && (0..MAX_ROLES).all(|role| self.has_no_overlap(Role(role)))
            && self.is_journal_valid()
            && self.are_tables_valid()
            && (1..=self.extents()).contains(&self.capacity_extents)
            && self.geometry.stripes_in(self.capacity_extents) + 2 <= self.open_slot_count()
    }

    /// Whether all that was written under the `earlier` layout means the same under this one.
    pub(crate) fn extends(&self, earlier: &Self) -> bool {
        self.geometry == earlier.geometry
            && self.catalogue_pages == earlier.catalogue_pages
            && self.journal_pages == earlier.journal_pages
            && self.journal_groups() >= earlier.journal_groups()
            && self.tables.starts_with(&earlier.tables)
            && self.capacity_extents >= earlier.capacity_extents
    }

    fn is_group_valid(&self, group: &Group) -> bool {
        let roles: BTreeSet<Role> = group.all_pieces().map(|piece| piece.role).collect();
        let moved: BTreeSet<usize> = group.moves.iter().map(|(nth, _)| *nth).collect();
        let room = self.first_page()..MAX_DRIVE_PAGES;
        let has_whole_slots = |first: u64| {
            first < MAX_SLOTS && group.pages.is_multiple_of(self.geometry.chunk_pages as u64)
        };
        group.pieces.len() == self.geometry.width
            && moved.len() == group.moves.len()
            && moved.iter().all(|&nth| nth < group.pieces.len())
            && roles.len() == group.all_pieces().count()
            && group.all_pieces().all(|it| it.role.0 < MAX_ROLES && room.contains(&it.start))
            && (1..MAX_DRIVE_PAGES).contains(&group.pages)
            && match group.holds {
                Holds::Stripes(first) => has_whole_slots(first.0),
                Holds::Journal(_) | Holds::Table(..) => !group.draining,
            }
    }

    fn precedes(&self, group: &Group, next: &Group) -> bool {
        match (group.slots(self.geometry.chunk_pages), next.holds) {
            (Some(slots), Holds::Stripes(first)) => slots.end <= first.0,
            _ => group.holds < next.holds,
        }
    }

    fn has_no_overlap(&self, role: Role) -> bool {
        let mut pieces: Vec<_> = self.pages_in(role).collect();
        pieces.sort_by_key(|pages| pages.start);
        pieces.is_sorted_by(|pages, next| pages.end <= next.start)
    }

    fn is_journal_valid(&self) -> bool {
        let groups = self.journal_groups();
        groups > 0
            && (1..=MAX_JOURNAL_PAGES).contains(&self.journal_pages)
            && self.journal_half_pages(groups) >= MIN_LANE_PAGES
            && self.has_groups(Area::Journal, groups, self.journal(groups).end())
    }

    fn are_tables_valid(&self) -> bool {
        let of_kind = |kind| self.tables.iter().filter(move |table| table.kind == kind);
        let extents = |kind| of_kind(kind).map(|table| &table.extents);
        let starts = std::iter::once(0).chain(extents(TableKind::Main).map(|it| it.end));
        let has_high_slots = of_kind(TableKind::HighSlots).next().is_some();
        let is_stored = |(number, groups)| {
            (1..=MAX_ROLES).contains(&groups)
                && self.has_groups(
                    Area::Table(number),
                    groups,
                    self.table_shape(number).piece_pages(),
                )
        };
        let follows_its_main = |(number, table): (usize, &TableSpec)| {
            table.kind == TableKind::Main
                || self.tables[..number].iter().any(|earlier| earlier.extents == table.extents)
        };
        self.tables.len() <= MAX_TABLES
            && self.tables.iter().enumerate().all(follows_its_main)
            && extents(TableKind::Main).zip(starts).all(|(extents, start)| {
                extents.start == start
                    && (start + 1..=start + MAX_TABLE_EXTENTS).contains(&extents.end)
            })
            && (!has_high_slots || extents(TableKind::HighSlots).eq(extents(TableKind::Main)))
            && self.slots_end() <= self.slot_limit()
            && self.tables.iter().map(|table| table.groups).enumerate().all(is_stored)
    }

    fn has_groups(&self, area: Area, count: usize, pages: u64) -> bool {
        (0..count).all(|nth| self.group(area.share(nth)).is_some_and(|it| it.pages >= pages))
    }
}
