//! A row that was being overwritten when the power went.

use remora_pages::Page;

use crate::bitmap::ones;
use crate::error::BlockResult;
use crate::integrity::Checksum;
use crate::journal::{Cell, Ring, RowUpdate};
use crate::members::Members;
use crate::parity::xor;
use crate::rows::{Columns, Rows};
use crate::units::Sectors;

/// The updates of one row that may not all be on the drives, oldest first.
#[derive(Default)]
pub(super) struct RowHistory(Vec<RowUpdate>);

/// A history, with what it takes to read its pages.
pub(super) struct RowReplay<'a> {
    pub history: &'a RowHistory,
    pub ring: &'a Ring,
    pub members: &'a Members,
    pub row: usize,
}

impl RowHistory {
    pub(super) fn push(&mut self, update: RowUpdate) {
        self.0.push(update);
    }

    /// The columns that the updates from the `first` on change.
    pub(super) fn changed_from(&self, first: usize) -> Columns {
        self.0[first..].iter().flat_map(|it| &it.cells).fold(0, |all, it| all | 1 << it.column)
    }

    /// What the first so many updates have done to a column, in order.
    fn cells(&self, column: usize, updates: usize) -> impl DoubleEndedIterator<Item = &Cell> {
        let cells = self.0[..updates].iter().flat_map(|update| &update.cells);
        cells.filter(move |cell| cell.column == column)
    }

    /// How many of the updates a sector of the parity includes. Where several leave it the same,
    /// the last is right whatever has been written, since it needs the least from the drives.
    fn updates_in(&self, sector: usize, checksum: Checksum) -> usize {
        let made_it = |update: &RowUpdate| update.intent.is_some_and(|it| it[sector] == checksum);
        self.0.iter().rposition(made_it).map_or(0, |last| last + 1)
    }
}

impl RowReplay<'_> {
    /// Puts into `rows` what the row is to hold, as far as journal and parity tell. False if that
    /// leaves a page missing, or a parity that the rest of the row has yet to confirm.
    pub(super) async fn load_into(&self, rows: &mut Rows<'_>) -> BlockResult<bool> {
        let (all, mut is_certain) = (self.history.0.len(), true);
        for column in ones(self.history.changed_from(0) & !rows.unwritten(self.row)) {
            match self.page_after(rows, column, all).await? {
                Some(page) => rows.set(self.row, column, page),
                None => is_certain = false,
            }
        }
        let column = rows.geometry().columns();
        let intent = self.history.0.last().and_then(|update| update.intent);
        if let Some(intent) = intent.filter(|_| rows.get(self.row, column).is_none()) {
            let Some(parity) = self.bring_parity_up_to_date(rows, column).await? else {
                return Ok(false);
            };
            // Rot and a dropped write look old too, although the data was overwritten.
            is_certain &= Checksum::of_sectors(&parity) == intent;
            rows.set(self.row, column, parity);
        }
        Ok(is_certain)
    }

    /// Adds to each sector of the stored parity the updates that it lacks.
    async fn bring_parity_up_to_date(
        &self,
        rows: &Rows<'_>,
        column: usize,
    ) -> BlockResult<Option<Page>> {
        let Some(stored) = self.members.read_page(rows.place(self.row, column)).await? else {
            return Ok(None);
        };
        let (all, mut parity) = (self.history.0.len(), stored.clone());
        let mut sectors_by_state = std::collections::BTreeMap::<usize, u8>::new();
        for (sector, checksum) in Checksum::of_sectors(&stored).into_iter().enumerate() {
            *sectors_by_state.entry(self.history.updates_in(sector, checksum)).or_default() |=
                1 << sector;
        }
        for (included, sectors) in sectors_by_state {
            let mut terms = vec![stored.clone()];
            for column in ones(self.history.changed_from(included)) {
                for updates in [included, all] {
                    let Some(page) = self.page_after(rows, column, updates).await? else {
                        return Ok(None);
                    };
                    terms.push(page);
                }
            }
            parity = Sectors(sectors).overlay(&xor(&terms), parity);
        }
        Ok(Some(parity))
    }

    /// What a column that some update changes held after so many of them.
    ///
    /// Before its first change, that is what its drive has now: this is asked only when the parity
    /// lacks that change, and data is not written before its parity.
    async fn page_after(
        &self,
        rows: &Rows<'_>,
        column: usize,
        updates: usize,
    ) -> BlockResult<Option<Page>> {
        let first = self.history.cells(column, self.history.0.len()).next();
        match self.history.cells(column, updates).next_back() {
            Some(&Cell { source: Some(source), .. }) => {
                self.ring.read_anywhere(self.members, source).await
            }
            Some(_) => Ok(Some(Page::zero())),
            None if first.is_some_and(|cell| cell.was_unwritten) => Ok(Some(Page::zero())),
            None => self.members.read_page(rows.place(self.row, column)).await,
        }
    }
}
