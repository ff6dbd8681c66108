//! Making new groups of free space.

use super::free::{FreeSpace, Sizes};
use super::overheads;
use crate::format::SLOTS_PER_MAP_ENTRY;
use crate::layout::{Area, Group, Holds, Layout, MAX_TABLE_EXTENTS, TableKind, TableSpec};
use crate::units::Slot;

/// A group that is less than one part in so many of those added is not worth its line in the label.
const SLIVER: u64 = 1 << 9;

/// A layout that is getting more groups.
pub(super) struct Additions {
    layout: Layout,
    free: FreeSpace,
    spread: usize,
}

impl Additions {
    pub(super) fn to(layout: Layout, sizes: &Sizes) -> Self {
        let (free, spread) =
            (FreeSpace::of(&layout, sizes), overheads::spread(sizes, layout.geometry.width));
        Self { layout, free, spread }
    }

    /// Brings the journal up to so many groups, if there is room for them.
    pub(super) fn extend_journal(&mut self, groups: usize) -> Option<()> {
        let pages = self.layout.journal(1).end();
        (self.layout.journal_groups()..groups)
            .try_for_each(|nth| self.add(Holds::Journal(nth), pages))
    }

    /// Makes groups of stripes of what is left, with the tables that they need, and raises the
    /// capacity.
    pub(super) fn finish(mut self, least_reserve: u64) -> Option<Layout> {
        let chunk_pages = self.layout.geometry.chunk_pages as u64;
        // The tables are sized as if they took no room themselves.
        self.add_tables(self.free.most_length() / chunk_pages)?;

        let Self { mut layout, free, .. } = self;
        let length = free.most_length();
        for (pages, pieces) in free.into_groups(length) {
            if pages >= length / SLIVER {
                let holds = Holds::Stripes(Slot(layout.slots_end()));
                layout.groups.push(Group::new(holds, pages, pieces));
                layout.tidy();
            }
        }
        layout.tidy();
        let capacity = overheads::capacity_extents(&layout, least_reserve);
        layout.capacity_extents = layout.capacity_extents.max(capacity);
        Some(layout)
    }

    fn add_tables(&mut self, new_slots: u64) -> Option<()> {
        let slots = self.layout.open_slot_count() + new_slots;
        let extents = slots / self.layout.geometry.extent_stripes as u64;
        while self.layout.extents() < extents {
            let first = self.layout.extents();
            self.add_table(TableKind::Main, first..extents.min(first + MAX_TABLE_EXTENTS))?;
        }

        let of_kind = |kind| self.layout.tables.iter().filter(move |table| table.kind == kind);
        let with_high_slots = of_kind(TableKind::HighSlots).count();
        if with_high_slots > 0 || self.layout.slots_end() + new_slots > SLOTS_PER_MAP_ENTRY {
            let others: Vec<_> = of_kind(TableKind::Main).skip(with_high_slots).cloned().collect();
            for table in others {
                self.add_table(TableKind::HighSlots, table.extents)?;
            }
        }
        Some(())
    }

    fn add_table(&mut self, kind: TableKind, extents: std::ops::Range<u64>) -> Option<()> {
        let number = self.layout.tables.len();
        self.layout.tables.push(TableSpec { kind, extents, groups: 1 });
        // A small table would only be padded to whole runs in every group.
        let runs = self.layout.table_shape(number).piece_pages() / self.layout.geometry.run_pages;
        let groups = self.spread.min(crate::units::index(runs / 8).max(1));
        self.layout.tables[number].groups = groups;
        let pages = self.layout.table_shape(number).piece_pages();
        (0..groups).try_for_each(|nth| self.add(Area::Table(number).share(nth), pages))
    }

    fn add(&mut self, holds: Holds, pages: u64) -> Option<()> {
        self.layout.groups.push(Group::new(holds, pages, self.free.take_group(pages)?));
        Some(())
    }
}
