//! Updating some rows of a stripe in place, by read-modify-write or by reconstruction.

use std::rc::Rc;

use remora_pages::Pages;
use smallvec::SmallVec;

use super::dirty::DirtyPage;
use super::journal::Journal;
use super::stripes::Stripes;
use crate::error::BlockResult;
use crate::journal::{Entry, Source, Ticket};
use crate::layout::Geometry;
use crate::parity::xor;
use crate::rows::{Columns, RepairTargets, Rows, members_of};
use crate::sabotage::Sabotage;
use crate::table::Checksums;
use crate::units::{Position, Slot, Stripe};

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
    /// The set that takes fewer reads, of those that lie within `available`.
    fn choose(&self, available: Columns) -> Option<Columns> {
        let possible = [self.for_sum, self.for_difference]
            .into_iter()
            .filter(|needed| needed & !available == 0);
        if self.changed == 0 { Some(0) } else { possible.min_by_key(|needed| needed.count_ones()) }
    }
}

pub(super) struct RowUpdater {
    geometry: Geometry,
    stripes: Rc<Stripes>,
    journal: Rc<Journal>,
}

impl RowUpdater {
    pub(super) fn new(stripes: Rc<Stripes>, journal: Rc<Journal>) -> Self {
        Self { geometry: stripes.geometry(), stripes, journal }
    }

    /// Journals each changed row's new parity, and only then overwrites it: that closes the write
    /// hole. False, with nothing changed, if an old page that it needs is lost.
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
        rows.fetch(|row| plan_of(row).choose(readable).unwrap_or(0)).await?;
        let is_possible =
            |rows: &Rows| span.clone().all(|row| plan_of(row).choose(rows.known(row)).is_some());
        if !is_possible(&rows) {
            Box::pin(rows.restore(RepairTargets::Members)).await?;
            if !is_possible(&rows) {
                return Ok(false);
            }
        }
        let mut last = None;
        for row in span.clone().filter(|&row| plan_of(row).changed != 0) {
            last = Some(self.journal_row(&mut rows, row, plan_of(row), dirty, covers));
        }
        assert!(last.is_some(), "some page is dirty");
        self.journal.commit(last).await?;
        let parity = self.geometry.columns();
        let is_changed = |row, column| {
            plan_of(row).changed != 0
                && (column == parity || plan_of(row).changed >> column & 1 == 1)
        };
        self.stripes.members().finish(rows.write(is_changed)).await.map(|()| true)
    }

    /// The first row that changes, and a plan for each from there to the last.
    fn plan_rows(&self, dirty: &[DirtyPage]) -> (usize, SmallVec<[RowPlan; 2]>) {
        let rows = dirty.iter().map(|page| self.geometry.cell_of(page.nth).0);
        let (first, last) =
            rows.fold((usize::MAX, 0), |(first, last), row| (first.min(row), last.max(row)));
        let parity = 1 << self.geometry.columns();
        let mut plans = SmallVec::from_elem(
            RowPlan { changed: 0, for_difference: parity, for_sum: parity - 1 },
            last + 1 - first,
        );
        for page in dirty {
            let (row, column) = self.geometry.cell_of(page.nth);
            let plan: &mut RowPlan = &mut plans[row - first];
            plan.changed |= 1 << column;
            plan.for_difference |= 1 << column;
            plan.for_sum &= !(Columns::from(page.is_whole()) << column);
        }
        (first, plans)
    }

    /// Puts a row's new pages and parity into `rows`, and into the journal.
    fn journal_row(
        &self,
        rows: &mut Rows<'_>,
        row: usize,
        plan: RowPlan,
        dirty: &[DirtyPage],
        covers: Position,
    ) -> Ticket {
        let parity = self.geometry.columns();
        let chosen = plan.choose(rows.known(row)).expect("the caller has checked");
        let kept = if chosen == plan.for_sum { chosen & !plan.changed } else { chosen };
        let mut terms: Pages =
            members_of(kept).filter_map(|column| rows.get(row, column).cloned()).collect();

        let mut cells = SmallVec::<[(usize, Option<Source>); 2]>::new();
        for column in members_of(plan.changed) {
            let nth = self.geometry.page_at(row, column);
            let page = &dirty[dirty.partition_point(|page| page.nth < nth)];
            let new = rows
                .get(row, column)
                .map_or_else(|| page.page.clone(), |old| page.over(old.clone()));
            terms.push(new.clone());
            rows.set(row, column, new);
            cells.push((column, page.source));
        }
        rows.set(row, parity, xor(&terms));
        if self.stripes.members().sabotage != Sabotage::NoParityRecord {
            cells.push((parity, None));
        }

        let carried = cells.iter().filter(|(_, source)| source.is_none()).count();
        self.journal.lane().append(Entry::row_bytes(cells.len()), carried, |record| {
            let mut carry =
                |column| record.carry(rows.get(row, column).expect("it was just set").clone());
            let cells = cells
                .into_iter()
                .map(|(column, source)| (column, source.unwrap_or_else(|| carry(column))))
                .collect();
            Entry::Row { stripe: rows.stripe, slot: rows.slot, row, covers, cells }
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
        assert_eq!(plan.choose(0b11111), Some(plan.for_difference));
        assert_eq!(plan.choose(0b11110), Some(plan.for_sum));
        assert_eq!(plan.choose(0b11100), None);
        assert_eq!(RowPlan { changed: 0, ..plan }.choose(0), Some(0));
    }
}
