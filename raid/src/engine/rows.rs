//! Some rows of a stripe as the drives have them: read, checked, and repaired from parity.
//!
//! A row is one page of each member. The caller holds the stripe's lock throughout.

use std::ops::Range;

use remora_drives::Durability;
use remora_reactor::block::BlockError;
use remora_reactor::{Page, Pages};
use smallvec::{SmallVec, smallvec};

use super::Engine;
use crate::error::BlockResult;
use crate::integrity::Checksum;
use crate::members::{Place, Writes};
use crate::parity::xor;
use crate::table::Checksums;
use crate::units::{Address, Slot, Stripe};

/// A set of columns, the first in the lowest bit.
pub(super) type Columns = u64;

pub(super) fn members_of(columns: Columns) -> impl Iterator<Item = usize> {
    let rest = std::iter::successors(Some(columns), |bits| Some(bits & bits.wrapping_sub(1)));
    rest.take_while(|&bits| bits != 0).map(|bits| bits.trailing_zeros() as usize)
}

pub(super) struct Rows<'a> {
    engine: &'a Engine,
    checksums: &'a Checksums,
    pub(super) stripe: Stripe,
    pub(super) slot: Slot,
    rows: Range<usize>,
    /// Row by row. Data that is here has passed its checksum; parity has none to pass.
    cells: SmallVec<[Option<Page>; 16]>,
}

/// Which members a repair writes to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mend {
    Members,
    /// The one that is being rebuilt, too.
    All,
}

impl<'a> Rows<'a> {
    pub(super) fn new(
        engine: &'a Engine,
        checksums: &'a Checksums,
        stripe: Stripe,
        slot: Slot,
        rows: Range<usize>,
    ) -> Self {
        let cells = smallvec![None; rows.len() * engine.geometry.drives];
        Self { engine, checksums, stripe, slot, rows, cells }
    }

    fn cell(&self, row: usize, column: usize) -> usize {
        (row - self.rows.start) * self.engine.geometry.drives + column
    }

    pub(super) fn get(&self, row: usize, column: usize) -> Option<&Page> {
        self.cells[self.cell(row, column)].as_ref()
    }

    pub(super) fn set(&mut self, row: usize, column: usize, page: Page) {
        let cell = self.cell(row, column);
        self.cells[cell] = Some(page);
    }

    /// The columns that a row has a page in.
    pub(super) fn known(&self, row: usize) -> Columns {
        (0..self.engine.geometry.drives)
            .filter(|&column| self.get(row, column).is_some())
            .map(|column| 1 << column)
            .sum()
    }

    /// The columns whose members may be read.
    pub(super) fn readable(&self) -> Columns {
        let is_readable =
            |&column: &usize| self.engine.members.is_readable(self.place(0, column).0);
        (0..self.engine.geometry.drives).filter(is_readable).map(|column| 1 << column).sum()
    }

    /// One of the stripe's pages, or poison if it is lost.
    pub(super) fn page_or_poison(&self, nth: usize) -> Page {
        let (row, column) = self.engine.geometry.cell_of(nth);
        let address = self.engine.geometry.start_of(self.stripe) + nth;
        self.get(row, column).cloned().unwrap_or_else(|| self.engine.poison.page(address))
    }

    fn place(&self, row: usize, column: usize) -> Place {
        self.engine.tables.layout.locate(self.slot, row, column)
    }

    fn address(&self, row: usize, column: usize) -> Address {
        self.engine.geometry.start_of(self.stripe) + self.engine.geometry.page_at(row, column)
    }

    fn is_right(&self, row: usize, column: usize, page: &Page) -> bool {
        column == self.engine.geometry.columns()
            || self.checksums.expects(self.address(row, column), Checksum::of(page))
    }

    /// The runs of rows, column by column, in which `chosen` holds. Each is one drive command.
    fn runs(&self, chosen: impl Fn(usize, usize) -> bool) -> SmallVec<[(usize, Range<usize>); 4]> {
        let mut runs: SmallVec<[(usize, Range<usize>); 4]> = SmallVec::new();
        for column in 0..self.engine.geometry.drives {
            for row in self.rows.clone().filter(|&row| chosen(row, column)) {
                match runs.last_mut() {
                    Some((last, rows)) if *last == column && rows.end == row => rows.end += 1,
                    _ => runs.push((column, row..row + 1)),
                }
            }
        }
        runs
    }

    /// Reads the `wanted` columns of each row. What is unreadable or wrong stays unknown.
    pub(super) async fn fetch(&mut self, wanted: impl Fn(usize) -> Columns) -> BlockResult<()> {
        let members = &self.engine.members;
        let runs = self.runs(|row, column| {
            wanted(row) >> column & 1 == 1
                && self.get(row, column).is_none()
                && members.is_readable(self.place(row, column).0)
        });
        let reads: Vec<_> = runs
            .iter()
            .map(|(column, rows)| members.salvage(self.place(rows.start, *column), rows.len()))
            .collect();
        for (column, rows) in runs.iter().filter(|run| run.0 < self.engine.geometry.columns()) {
            self.checksums.prefetch(self.address(rows.start, *column));
        }
        for ((column, rows), read) in runs.into_iter().zip(reads) {
            for (row, page) in rows.zip(read.await?) {
                if let Some(page) = page.filter(|page| self.is_right(row, column, page)) {
                    self.set(row, column, page);
                }
            }
        }
        Ok(())
    }

    /// Reads everything, works out all that can be, and writes back what a drive had wrong.
    /// Gives how many pages that was.
    pub(super) async fn restore(&mut self, mend: Mend) -> BlockResult<u64> {
        // A member whose rebuild ends meanwhile was not read, and so had nothing wrong.
        let asked = self.readable();
        self.fetch(|_| Columns::MAX).await?;
        let solved: SmallVec<[Option<usize>; 8]> =
            self.rows.clone().map(|row| self.solve(row)).collect();
        let members = &self.engine.members;
        let role_of = |column| self.place(0, column).0;
        let is_due = |row: usize, column| {
            solved[row - self.rows.start] == Some(column)
                && (mend == Mend::All || members.is_readable(role_of(column)))
        };
        match members.finish(self.write(is_due)).await {
            // The pages are known all the same, and the next to read them will try again.
            Err(BlockError::NoSpace) if mend == Mend::Members => return Ok(0),
            result => result?,
        }
        let blamed = asked & self.readable();
        let repaired = solved.iter().flatten().filter(|&&column| blamed >> column & 1 == 1);
        repaired.clone().for_each(|&column| members.count_repair(role_of(column)));
        Ok(repaired.count() as u64)
    }

    /// Works out the one page of a row that is missing or wrong, and says which it was.
    fn solve(&mut self, row: usize) -> Option<usize> {
        let geometry = &self.engine.geometry;
        let unknown = !self.known(row) & ((1 << geometry.drives) - 1);
        // With all the data right, only the parity can be wrong.
        let column = members_of(unknown).next().unwrap_or(geometry.columns());
        if unknown.count_ones() > 1 {
            return None;
        }
        let page = xor((0..geometry.drives)
            .filter(|&other| other != column)
            .filter_map(|other| self.get(row, other)));
        let is_news = self.get(row, column).is_none_or(|stored| **stored != *page);
        (is_news && self.is_right(row, column, &page)).then(|| {
            self.set(row, column, page);
            column
        })
    }

    /// Starts writing the `chosen` cells in place. They are durable after the next flush.
    pub(super) fn write(&self, chosen: impl Fn(usize, usize) -> bool) -> Writes {
        let mut writes = Writes::default();
        for (column, rows) in self.runs(chosen) {
            let cell = |row| self.get(row, column).expect("a chosen cell is known");
            let several: Pages;
            let pages = if rows.len() == 1 {
                std::slice::from_ref(cell(rows.start))
            } else {
                several = rows.clone().map(cell).cloned().collect();
                &several
            };
            self.engine.members.write(
                &mut writes,
                self.place(rows.start, column),
                pages,
                Durability::Volatile,
            );
        }
        writes
    }
}
