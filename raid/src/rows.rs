//! Some rows of a stripe as the drives have them: read, checked, and repaired from parity.
//!
//! A row is one page of each member. The caller holds the stripe's lock throughout.

use std::ops::Range;

use remora_block::BlockError;
use remora_drives::Durability;
use remora_pages::{Page, Pages};
use smallvec::{SmallVec, smallvec};

use crate::error::BlockResult;
use crate::integrity::{Checksum, Poison};
use crate::layout::Geometry;
use crate::members::{Members, Place, Writes};
use crate::parity::xor;
use crate::table::{Checksums, Tables};
use crate::units::{Address, Slot, Stripe};

/// A set of columns, the first in the lowest bit.
pub(crate) type Columns = u64;

pub(crate) fn members_of(columns: Columns) -> impl Iterator<Item = usize> {
    let rest = std::iter::successors(Some(columns), |bits| Some(bits & bits.wrapping_sub(1)));
    rest.take_while(|&bits| bits != 0).map(|bits| bits.trailing_zeros() as usize)
}

pub(crate) struct Rows<'a> {
    members: &'a Members,
    tables: &'a Tables,
    geometry: &'a Geometry,
    checksums: &'a Checksums,
    pub(crate) stripe: Stripe,
    pub(crate) slot: Slot,
    rows: Range<usize>,
    /// Row by row. Data that is here has passed its checksum; parity has none to pass.
    cells: SmallVec<[Option<Page>; 16]>,
}

/// Which members a repair writes to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RepairTargets {
    Members,
    /// The one that is being rebuilt, too.
    AlsoRebuilding,
}

impl<'a> Rows<'a> {
    pub(crate) fn new(
        members: &'a Members,
        tables: &'a Tables,
        checksums: &'a Checksums,
        stripe: Stripe,
        slot: Slot,
        rows: Range<usize>,
    ) -> Self {
        let geometry = &tables.layout.geometry;
        let cells = smallvec![None; rows.len() * geometry.drives];
        Self { members, tables, geometry, checksums, stripe, slot, rows, cells }
    }

    fn cell(&self, row: usize, column: usize) -> usize {
        (row - self.rows.start) * self.geometry.drives + column
    }

    pub(crate) fn get(&self, row: usize, column: usize) -> Option<&Page> {
        self.cells[self.cell(row, column)].as_ref()
    }

    pub(crate) fn set(&mut self, row: usize, column: usize, page: Page) {
        let cell = self.cell(row, column);
        self.cells[cell] = Some(page);
    }

    /// Takes a page for a cell, unless it is data that fails its checksum. Says whether it did.
    pub(crate) fn offer(&mut self, row: usize, column: usize, page: Page) -> bool {
        let is_right = self.is_right(row, column, &page);
        if is_right {
            self.set(row, column, page);
        }
        is_right
    }

    /// The columns that a row has a page in.
    pub(crate) fn known(&self, row: usize) -> Columns {
        (0..self.geometry.drives)
            .filter(|&column| self.get(row, column).is_some())
            .map(|column| 1 << column)
            .sum()
    }

    /// The columns whose members may be read.
    pub(crate) fn readable(&self) -> Columns {
        let is_readable = |&column: &usize| self.members.is_readable(self.place(0, column).0);
        (0..self.geometry.drives).filter(is_readable).map(|column| 1 << column).sum()
    }

    /// One of the stripe's pages, or poison if it is lost.
    pub(crate) fn page_or_poison(&self, nth: usize) -> Page {
        let (row, column) = self.geometry.cell_of(nth);
        let address = self.geometry.start_of(self.stripe) + nth;
        self.get(row, column).cloned().unwrap_or_else(|| Poison(self.tables.array).page(address))
    }

    fn place(&self, row: usize, column: usize) -> Place {
        self.tables.layout.locate(self.slot, row, column)
    }

    fn address(&self, row: usize, column: usize) -> Address {
        self.geometry.start_of(self.stripe) + self.geometry.page_at(row, column)
    }

    fn is_right(&self, row: usize, column: usize, page: &Page) -> bool {
        column == self.geometry.columns()
            || self.checksums.expects(self.address(row, column), Checksum::of(page))
    }

    /// The runs of rows, column by column, in which `chosen` holds. Each is one drive command.
    fn runs(&self, chosen: impl Fn(usize, usize) -> bool) -> SmallVec<[(usize, Range<usize>); 4]> {
        let mut runs: SmallVec<[(usize, Range<usize>); 4]> = SmallVec::new();
        for column in 0..self.geometry.drives {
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
    pub(crate) async fn fetch(&mut self, wanted: impl Fn(usize) -> Columns) -> BlockResult<()> {
        let members = self.members;
        let runs = self.runs(|row, column| {
            wanted(row) >> column & 1 == 1
                && self.get(row, column).is_none()
                && members.is_readable(self.place(row, column).0)
        });
        let reads: Vec<_> = runs
            .iter()
            .map(|(column, rows)| members.salvage(self.place(rows.start, *column), rows.len()))
            .collect();
        for (column, rows) in runs.iter().filter(|run| run.0 < self.geometry.columns()) {
            self.checksums.prefetch(self.address(rows.start, *column));
        }
        for ((column, rows), read) in runs.into_iter().zip(reads) {
            for (row, page) in rows.zip(read.await?) {
                if let Some(page) = page {
                    self.offer(row, column, page);
                }
            }
        }
        Ok(())
    }

    /// Reads everything, works out all that can be, and writes back what a drive had wrong.
    /// Gives how many pages that was.
    pub(crate) async fn restore(&mut self, targets: RepairTargets) -> BlockResult<u64> {
        // A member whose rebuild ends meanwhile was not read, and so had nothing wrong.
        let asked = self.readable();
        let solved = self.recover().await?;
        let members = self.members;
        let role_of = |column| self.place(0, column).0;
        let is_due = |row: usize, column: usize| {
            solved[row - self.rows.start] >> column & 1 == 1
                && (targets == RepairTargets::AlsoRebuilding
                    || members.is_readable(role_of(column)))
        };
        match members.finish(self.write(is_due)).await {
            // The pages are known all the same, and the next to read them will try again.
            Err(BlockError::NoSpace) if targets == RepairTargets::Members => return Ok(0),
            result => result?,
        }
        let blamed = asked & self.readable();
        let mut repaired = 0;
        for column in solved.iter().flat_map(|columns| members_of(columns & blamed)) {
            members.count_repair(role_of(column));
            repaired += 1;
        }
        Ok(repaired)
    }

    /// Reads everything, and works out all that can be. Gives, for each row, the columns whose
    /// pages did not come from their members.
    pub(crate) async fn recover(&mut self) -> BlockResult<SmallVec<[Columns; 8]>> {
        self.fetch(|_| Columns::MAX).await?;
        let mut solved: SmallVec<[Columns; 8]> = smallvec![0; self.rows.len()];
        self.solve_all(&mut solved);
        if self.rows.clone().any(|row| self.lacking(row) != 0) {
            Box::pin(self.ask_stale_drives(&mut solved)).await?;
        }
        Ok(solved)
    }

    /// The data columns that a row has no page in.
    fn lacking(&self, row: usize) -> Columns {
        !self.known(row) & ((1 << self.geometry.columns()) - 1)
    }

    fn solve_all(&mut self, solved: &mut [Columns]) {
        for (row, columns) in self.rows.clone().zip(solved) {
            *columns |= self.solve(row).map_or(0, |column| 1 << column);
        }
    }

    /// Takes from stale drives each page that has not changed since they left: data that passes its
    /// checksum, and parity from which data follows that does.
    async fn ask_stale_drives(&mut self, solved: &mut [Columns]) -> BlockResult<()> {
        let parity = self.geometry.columns();
        for column in 0..=parity {
            let could_use = |rows: &Self, row| match column == parity {
                true => rows.lacking(row).is_power_of_two(),
                false => rows.lacking(row) >> column & 1 == 1,
            };
            if !self.rows.clone().any(|row| could_use(self, row)) {
                continue;
            }
            let place = self.place(self.rows.start, column);
            for pages in self.members.read_stale(place, self.rows.len()).await? {
                for ((row, page), columns) in self.rows.clone().zip(pages).zip(&mut *solved) {
                    if let Some(page) = page.filter(|_| could_use(self, row)) {
                        *columns |= self.take_stale_page(row, column, page);
                    }
                }
            }
            self.solve_all(solved);
        }
        Ok(())
    }

    /// Gives the data column that is known thanks to a stale drive's page, if any is.
    fn take_stale_page(&mut self, row: usize, column: usize, page: Page) -> Columns {
        let parity = self.geometry.columns();
        let (column, page) = if column == parity {
            let others = (0..parity).filter_map(|other| self.get(row, other));
            (self.lacking(row).trailing_zeros() as usize, xor(others.chain([&page])))
        } else {
            (column, page)
        };
        Columns::from(self.offer(row, column, page)) << column
    }

    /// Works out the one page of a row that is missing or wrong, and says which it was.
    fn solve(&mut self, row: usize) -> Option<usize> {
        let geometry = self.geometry;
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
        (is_news && self.offer(row, column, page)).then_some(column)
    }

    /// Starts writing the `chosen` cells in place. They are durable after the next flush.
    pub(crate) fn write(&self, chosen: impl Fn(usize, usize) -> bool) -> Writes {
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
            self.members.write(
                &mut writes,
                self.place(rows.start, column),
                pages,
                Durability::Volatile,
            );
        }
        writes
    }
}
