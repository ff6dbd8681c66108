//! Some rows of a stripe as the drives have them: read, checked, and repaired from parity.
//!
//! A row is one page of each chunk. The caller holds the stripe's lock throughout.

use std::ops::Range;

use remora_block::BlockError;
use remora_drives::Durability;
use remora_pages::{Page, Pages};
use smallvec::{SmallVec, smallvec};

use crate::bitmap::ones;
use crate::erasure;
use crate::error::BlockResult;
use crate::integrity::{Checksum, Poison};
use crate::layout::{Geometry, Place};
use crate::members::{Members, Writes};
use crate::table::{Checksums, Tables};
use crate::units::{Address, Slot, Stripe};

/// A set of columns, the first in the lowest bit.
pub(crate) type Columns = u64;

/// A set of columns for each row.
pub(crate) type Cells = SmallVec<[Columns; 8]>;

pub(crate) fn columns(range: Range<usize>) -> Columns {
    (1 << range.end) - (1 << range.start)
}

pub(crate) fn has(columns: Columns, column: usize) -> bool {
    columns >> column & 1 == 1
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

impl<'a> Rows<'a> {
    /// It knows at once the pages that are unwritten.
    pub(crate) fn new(
        members: &'a Members,
        tables: &'a Tables,
        checksums: &'a Checksums,
        stripe: Stripe,
        slot: Slot,
        rows: Range<usize>,
    ) -> Self {
        let geometry = &tables.geometry;
        let cells = smallvec![None; rows.len() * geometry.width];
        let mut new = Self { members, tables, geometry, checksums, stripe, slot, rows, cells };
        for row in new.rows.clone() {
            ones(new.unwritten(row)).for_each(|column| new.set(row, column, Page::zero()));
        }
        new
    }

    pub(crate) fn geometry(&self) -> &Geometry {
        self.geometry
    }

    fn cell(&self, row: usize, column: usize) -> usize {
        (row - self.rows.start) * self.geometry.width + column
    }

    pub(crate) fn get(&self, row: usize, column: usize) -> Option<&Page> {
        self.cells[self.cell(row, column)].as_ref()
    }

    pub(crate) fn set(&mut self, row: usize, column: usize, page: Page) {
        let cell = self.cell(row, column);
        self.cells[cell] = Some(page);
    }

    /// Takes a page for a cell, unless it is data that fails its checksum. Gives its column if so.
    fn offer(&mut self, row: usize, column: usize, page: Page) -> Columns {
        let is_right = column >= self.geometry.columns()
            || self.checksums.expects(self.address(row, column), Checksum::of(&page));
        if is_right {
            self.set(row, column, page);
        }
        Columns::from(is_right) << column
    }

    fn columns_where(&self, range: Range<usize>, test: impl Fn(usize) -> bool) -> Columns {
        range.filter(|&column| test(column)).map(|column| 1 << column).sum()
    }

    /// The columns that a row has a page in.
    pub(crate) fn known(&self, row: usize) -> Columns {
        self.columns_where(0..self.geometry.width, |column| self.get(row, column).is_some())
    }

    /// The data columns that a row has no page in.
    pub(crate) fn lacking(&self, row: usize) -> Columns {
        !self.known(row) & columns(0..self.geometry.columns())
    }

    /// The columns that count as zeros, and are neither read nor written. Parity is among them if
    /// all the data is.
    pub(crate) fn unwritten(&self, row: usize) -> Columns {
        let data = 0..self.geometry.columns();
        let is_unwritten = |column| self.checksums.is_unwritten(self.address(row, column));
        let unwritten = self.columns_where(data.clone(), is_unwritten);
        if unwritten == columns(data) { columns(0..self.geometry.width) } else { unwritten }
    }

    /// The columns whose members may be read.
    pub(crate) fn readable(&self) -> Columns {
        self.columns_where(0..self.geometry.width, |column| {
            self.members.is_readable(self.place(0, column).role)
        })
    }

    /// One of the stripe's pages, or poison if it is lost.
    pub(crate) fn page_or_poison(&self, nth: usize) -> Page {
        let (row, column) = self.geometry.cell_of(nth);
        let address = self.geometry.start_of(self.stripe) + nth;
        self.get(row, column).cloned().unwrap_or_else(|| Poison(self.tables.array).page(address))
    }

    pub(crate) fn place(&self, row: usize, column: usize) -> Place {
        self.members.locate(self.slot, row, column)
    }

    fn address(&self, row: usize, column: usize) -> Address {
        self.geometry.start_of(self.stripe) + self.geometry.page_at(row, column)
    }

    /// The runs of rows, column by column, that have the `chosen` columns of each row. Each is one
    /// drive command.
    fn runs(&self, chosen: impl Fn(usize) -> Columns) -> SmallVec<[(usize, Range<usize>); 4]> {
        let by_row: Cells = self.rows.clone().map(chosen).collect();
        let mut runs: SmallVec<[(usize, Range<usize>); 4]> = SmallVec::new();
        for column in ones(by_row.iter().fold(0, |all, columns| all | columns)) {
            for row in self.rows.clone().filter(|row| has(by_row[row - self.rows.start], column)) {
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
        let (members, readable) = (self.members, self.readable());
        let runs = self.runs(|row| wanted(row) & readable & !self.known(row));
        let reads: Vec<_> = runs
            .iter()
            .map(|(column, rows)| members.salvage(self.place(rows.start, *column), rows.len()))
            .collect();
        for ((column, rows), read) in runs.into_iter().zip(reads) {
            for (row, page) in rows.zip(read.await?) {
                if let Some(page) = page {
                    self.offer(row, column, page);
                }
            }
        }
        Ok(())
    }

    /// Reads everything, works out all that can be, and writes back what a member had wrong.
    /// Gives how many pages that was.
    pub(crate) async fn restore(&mut self) -> BlockResult<u64> {
        // A member whose rebuild ends meanwhile was not read, and so had nothing wrong.
        let asked = self.readable();
        let solved = self.recover().await?;
        let wrong = |row: usize| solved[row - self.rows.start] & asked;
        match self.members.finish(self.write(wrong, Durability::Volatile)).await {
            // The pages are known all the same, and the next to read them will try again.
            Err(BlockError::NoSpace) => return Ok(0),
            result => result?,
        }
        let blamed = self.readable();
        let repaired = self.rows.clone().flat_map(|row| ones(wrong(row) & blamed));
        Ok(repaired.map(|column| self.members.count_repair(self.place(0, column).role)).count()
            as u64)
    }

    /// Reads everything, and works out all that can be. Gives the cells whose pages did not come
    /// from their members.
    pub(crate) async fn recover(&mut self) -> BlockResult<Cells> {
        let mut solved: Cells = smallvec![0; self.rows.len()];
        let is_lacking = |rows: &Self| rows.rows.clone().any(|row| rows.lacking(row) != 0);
        loop {
            let changes = self.members.changes();
            self.fetch(|_| Columns::MAX).await?;
            self.rows
                .clone()
                .zip(&mut solved)
                .for_each(|(row, columns)| *columns |= self.solve(row));
            if is_lacking(self) {
                Box::pin(self.ask_stale_drives(&mut solved)).await?;
            }
            if !is_lacking(self) || self.members.changes() == changes {
                return Ok(solved);
            }
        }
    }

    /// Takes from stale drives each page that has not changed since they left: data that passes its
    /// checksum, and parity from which data follows that does.
    async fn ask_stale_drives(&mut self, solved: &mut [Columns]) -> BlockResult<()> {
        let Geometry { width, parity, .. } = *self.geometry;
        for column in 0..width {
            let could_use = |rows: &Self, row| match column < width - parity {
                true => has(rows.lacking(row), column),
                false => (1..=parity).contains(&ones(rows.lacking(row)).count()),
            };
            if !self.rows.clone().any(|row| could_use(self, row)) {
                continue;
            }
            let place = self.place(self.rows.start, column);
            for pages in self.members.read_stale(place, self.rows.len()).await? {
                for ((row, page), columns) in self.rows.clone().zip(pages).zip(&mut *solved) {
                    if let Some(page) = page.filter(|_| could_use(self, row)) {
                        *columns |= self.take_stale_page(row, column, page);
                        *columns |= self.solve(row);
                    }
                }
            }
        }
        Ok(())
    }

    /// Gives the data columns that are known thanks to a stale drive's page.
    fn take_stale_page(&mut self, row: usize, column: usize, page: Page) -> Columns {
        if column < self.geometry.columns() {
            return self.offer(row, column, page);
        }
        let cell = self.cell(row, column);
        let own = self.cells[cell].replace(page);
        let solved = self.solve_data(row);
        self.cells[cell] = own;
        solved
    }

    /// Works out the pages of a row that are missing or wrong, and says which they were.
    fn solve(&mut self, row: usize) -> Columns {
        let mut solved = self.solve_data(row);
        // With all the data right, only a parity that was not needed for that can be wrong.
        if self.lacking(row) == 0 && ones(solved).count() < self.geometry.parity {
            let data = (0..self.geometry.columns()).filter_map(|column| self.get(row, column));
            let parities = erasure::encode(self.geometry.parity, data);
            for (column, page) in self.geometry.parity_columns().zip(parities) {
                if self.get(row, column).is_none_or(|stored| **stored != *page) {
                    solved |= self.offer(row, column, page);
                }
            }
        }
        solved
    }

    /// A parity may be wrong too, so each choice of them is tried until the checksums agree.
    fn solve_data(&mut self, row: usize) -> Columns {
        let mut solved = 0;
        for (uses_p, uses_q) in [(true, true), (true, false), (false, true)] {
            let cells = &self.cells[self.cell(row, 0)..][..self.geometry.width];
            let (data, parities) = cells.split_at(self.geometry.columns());
            let parity = |nth: usize, is_used| parities.get(nth)?.as_ref().filter(|_| is_used);
            for (column, page) in erasure::reconstruct(data, parity(0, uses_p), parity(1, uses_q)) {
                solved |= self.offer(row, column, page);
            }
        }
        solved
    }

    /// Starts writing the `chosen` columns of each row in place, as far as they are known.
    pub(crate) fn write(
        &self,
        chosen: impl Fn(usize) -> Columns,
        durability: Durability,
    ) -> Writes {
        self.write_to(chosen, Some, durability)
    }

    /// Writes the pages that are being moved to their new places.
    pub(crate) async fn copy_to_destinations(&self) -> BlockResult<()> {
        let writes = self.write_to(|_| Columns::MAX, Place::destination, Durability::Volatile);
        self.members.finish(writes).await
    }

    /// Gives the drives that are being rebuilt their pages: all of them, or to a drive that is
    /// returning those that it has missed.
    pub(crate) async fn rebuild(&self) -> BlockResult<()> {
        let is_rebuilding = |column| self.members.is_rebuilding(self.place(0, column).role);
        let rebuilding = self.columns_where(0..self.geometry.width, is_rebuilding);
        let mut missed: Cells = smallvec![rebuilding; self.rows.len()];
        for column in ones(rebuilding) {
            let place = self.place(self.rows.start, column);
            let stored = self.members.read_returning(place, self.rows.len()).await?;
            for ((row, stored), missed) in
                self.rows.clone().zip(stored.iter().flatten()).zip(&mut missed)
            {
                if self.get(row, column).is_some_and(|page| **page == **stored) {
                    *missed &= !(1 << column);
                }
            }
        }
        self.members
            .finish(self.write(|row| missed[row - self.rows.start], Durability::Volatile))
            .await
    }

    fn write_to(
        &self,
        chosen: impl Fn(usize) -> Columns,
        target: impl Fn(Place) -> Option<Place>,
        durability: Durability,
    ) -> Writes {
        let mut writes = Writes::default();
        for (column, rows) in self.runs(|row| chosen(row) & self.known(row) & !self.unwritten(row))
        {
            let Some(place) = target(self.place(rows.start, column)) else { continue };
            let cell = |row| self.get(row, column).expect("a chosen cell is known");
            let several: Pages;
            let pages = if rows.len() == 1 {
                std::slice::from_ref(cell(rows.start))
            } else {
                several = rows.clone().map(cell).cloned().collect();
                &several
            };
            self.members.write(&mut writes, place, pages, durability);
        }
        writes
    }
}
