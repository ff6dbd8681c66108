//! Updating some rows of a stripe in place, by read-modify-write or by reconstruction.

use std::rc::Rc;

use remora_drives::Durability;
use remora_pages::Page;
use smallvec::SmallVec;

use super::dirty::DirtyPage;
use super::journal::Journal;
use super::stripes::Stripes;
use crate::bitmap::ones;
use crate::erasure::{self, Parities};
use crate::error::BlockResult;
use crate::integrity::Checksum;
use crate::journal::{Cell, Entry, RowUpdate, Ticket};
use crate::layout::Geometry;
use crate::rows::{Columns, Rows, columns, has};
use crate::table::Checksums;
use crate::units::{Position, Slot, Stripe};

/// What keeps a row that is being overwritten from being lost together with a drive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WriteHoleGuard {
    /// The journal has checksums of the new parity, which is durable before the data is written.
    ParityFirst,
    /// The journal has the new parities themselves.
    JournalledParity,
    /// For the simulator: as `ParityFirst`, but in any order.
    UnorderedIntent,
    /// For the simulator: nothing.
    None,
}

/// What changes in one row, and the two sets of old pages from which its new parity can be made.
#[derive(Clone, Copy, Default)]
struct RowPlan {
    changed: Columns,
    /// The pages that change, and the parity: read-modify-write.
    for_difference: Columns,
    /// The pages that stay, whole or in part: reconstruction.
    for_sum: Columns,
}

impl RowPlan {
    /// The set that takes fewer reads, of those whose pages are all `known` or `readable`.
    fn choose(&self, known: Columns, readable: Columns) -> Option<Columns> {
        let sets = [self.for_sum, self.for_difference].into_iter();
        let possible = sets.filter(|needed| needed & !(known | readable) == 0);
        if self.changed == 0 {
            Some(0)
        } else {
            possible.min_by_key(|it| (it & !known).count_ones())
        }
    }
}

pub(super) struct RowUpdater {
    geometry: Geometry,
    stripes: Rc<Stripes>,
    journal: Rc<Journal>,
    guard: WriteHoleGuard,
}

impl RowUpdater {
    pub(super) fn new(stripes: Rc<Stripes>, journal: Rc<Journal>, guard: WriteHoleGuard) -> Self {
        Self { geometry: stripes.geometry(), stripes, journal, guard }
    }

    /// Journals each changed row, and only then overwrites it: that closes the write hole. False,
    /// with nothing changed, if an old page that it needs is lost.
    pub(super) async fn update(
        &self,
        checksums: &Checksums,
        stripe: Stripe,
        slot: Slot,
        dirty: &[DirtyPage],
        covers: Position,
    ) -> BlockResult<bool> {
        let (first_row, plans) = self.plan_rows(dirty);
        let (plan_of, span) =
            (|row: usize| plans[row - first_row], first_row..first_row + plans.len());
        let mut rows = self.stripes.rows(checksums, stripe, slot, span.clone());
        let readable = rows.readable();
        let wanted: SmallVec<[_; 2]> =
            span.clone().map(|row| plan_of(row).choose(rows.known(row), readable)).collect();
        rows.fetch(|row| wanted[row - first_row].unwrap_or(0)).await?;
        let is_possible =
            |rows: &Rows| span.clone().all(|row| plan_of(row).choose(rows.known(row), 0).is_some());
        if !is_possible(&rows) {
            Box::pin(rows.restore()).await?;
            if !is_possible(&rows) {
                return Ok(false);
            }
        }

        let mut last = None;
        for row in span.clone().filter(|&row| plan_of(row).changed != 0) {
            self.put_new_pages(&mut rows, row, plan_of(row), dirty);
            last = Some(self.journal_row(&rows, row, plan_of(row).changed, dirty, covers));
        }
        assert!(last.is_some(), "some page is dirty");
        self.journal.commit(last).await?;

        self.overwrite(&rows, |row| plan_of(row).changed).await?;
        // A checkpoint may have saved them meanwhile. A member that returns is given the extents
        // whose checksums were saved after it left, so they must be saved after these writes too.
        self.stripes.checksum_cache().mark_dirty(checksums);
        Ok(true)
    }

    /// Writes the `changed` data of each row, and its parity. The next checkpoint flushes them.
    async fn overwrite(
        &self,
        rows: &Rows<'_>,
        changed: impl Fn(usize) -> Columns,
    ) -> BlockResult<()> {
        let (members, parities) = (self.stripes.members(), columns(self.geometry.parity_columns()));
        let parity = |row| if changed(row) == 0 { 0 } else { parities };
        if self.guard == WriteHoleGuard::ParityFirst {
            members.finish(rows.write(parity, Durability::Durable)).await?;
            members.finish(rows.write(&changed, Durability::Volatile)).await
        } else {
            members.finish(rows.write(|row| changed(row) | parity(row), Durability::Volatile)).await
        }
    }

    /// The first row that changes, and a plan for each from there to the last.
    fn plan_rows(&self, dirty: &[DirtyPage]) -> (usize, SmallVec<[RowPlan; 2]>) {
        let rows = dirty.iter().map(|page| self.geometry.cell_of(page.nth).0);
        let (first, last) =
            rows.fold((usize::MAX, 0), |(first, last), row| (first.min(row), last.max(row)));
        let unchanged = RowPlan {
            changed: 0,
            for_difference: columns(self.geometry.parity_columns()),
            for_sum: columns(0..self.geometry.columns()),
        };
        let mut plans = SmallVec::from_elem(unchanged, last + 1 - first);
        for page in dirty {
            let (row, column) = self.geometry.cell_of(page.nth);
            let plan: &mut RowPlan = &mut plans[row - first];
            plan.changed |= 1 << column;
            plan.for_difference |= 1 << column;
            plan.for_sum &= !(Columns::from(page.is_whole()) << column);
        }
        (first, plans)
    }

    fn dirty_page<'a>(&self, dirty: &'a [DirtyPage], row: usize, column: usize) -> &'a DirtyPage {
        &dirty[dirty.partition_point(|page| page.nth < self.geometry.page_at(row, column))]
    }

    /// Replaces a row's old pages and parities by the new.
    fn put_new_pages(&self, rows: &mut Rows<'_>, row: usize, plan: RowPlan, dirty: &[DirtyPage]) {
        let chosen = plan.choose(rows.known(row), 0).expect("the caller has checked");
        let mut old_pages = SmallVec::<[(usize, Page); 2]>::new();
        for column in ones(plan.changed) {
            let (page, old) = (self.dirty_page(dirty, row, column), rows.get(row, column).cloned());
            old_pages.extend(old.clone().map(|old| (column, old)));
            rows.set(row, column, old.map_or_else(|| page.page.clone(), |old| page.over(old)));
        }
        let page = |column| rows.get(row, column).expect("the plan has it");
        let parities: Parities = if chosen == plan.for_sum {
            erasure::encode(self.geometry.parity, (0..self.geometry.columns()).map(page))
        } else {
            let old_parities: SmallVec<[_; 2]> = self.geometry.parity_columns().map(page).collect();
            let changes = old_pages.iter().flat_map(|(it, old)| [(*it, old), (*it, page(*it))]);
            erasure::update(&old_parities, changes)
        };
        (self.geometry.parity_columns().zip(parities))
            .for_each(|(it, page)| rows.set(row, it, page));
    }

    fn journal_row(
        &self,
        rows: &Rows<'_>,
        row: usize,
        changed: Columns,
        dirty: &[DirtyPage],
        covers: Position,
    ) -> Ticket {
        use WriteHoleGuard::{JournalledParity, ParityFirst, UnorderedIntent};

        let page = |column| rows.get(row, column).expect("it was just set");
        let parities = self.geometry.parity_columns();
        let intent = matches!(self.guard, ParityFirst | UnorderedIntent)
            .then(|| Checksum::of_sectors(page(parities.start)));
        let journalled =
            changed | if self.guard == JournalledParity { columns(parities) } else { 0 };

        // A page that one write brought whole is in the journal already.
        let is_data = |column| has(changed, column);
        let source = |it| is_data(it).then(|| self.dirty_page(dirty, row, it).source).flatten();
        let is_stored = |it| !(is_data(it) && self.stripes.leaves_unwritten(page(it)));
        let carried = ones(journalled).filter(|&it| is_stored(it) && source(it).is_none()).count();
        let (bytes, unwritten) =
            (Entry::row_bytes(ones(journalled).count(), intent.is_some()), rows.unwritten(row));
        self.journal.lane().append(bytes, carried, |record| {
            let cell = |column| Cell {
                column,
                source: is_stored(column)
                    .then(|| source(column).unwrap_or_else(|| record.carry(page(column).clone()))),
                was_unwritten: has(unwritten, column),
            };
            let update = RowUpdate { cells: ones(journalled).map(cell).collect(), intent };
            Entry::Row { stripe: rows.stripe, slot: rows.slot, row, covers, update }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_is_updated_in_the_way_that_reads_less_of_those_that_can_be_read() {
        // The first of four data pages changes. The parity is the fifth column.
        let plan = RowPlan { changed: 0b00001, for_difference: 0b10001, for_sum: 0b01110 };
        assert_eq!(plan.choose(0, 0b11111), Some(plan.for_difference));
        assert_eq!(plan.choose(0b00110, 0b11111), Some(plan.for_sum), "two are unwritten");
        assert_eq!(plan.choose(0, 0b11110), Some(plan.for_sum));
        assert_eq!(plan.choose(0, 0b11100), None);
        assert_eq!(RowPlan { changed: 0, ..plan }.choose(0, 0), Some(0));
    }
}
