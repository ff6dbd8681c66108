//! One reactor's share of a rescue: reading pages as recovery would have left them.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use futures_util::future::try_join_all;
use remora_block::BlockError;
use remora_loop::sync::Semaphore;
use remora_pages::{Page, Pages};

use crate::engine::MAX_DIRTY_PAGES;
use crate::error::BlockResult;
use crate::integrity::Poison;
use crate::lost_pages::LostPages;
use crate::members::Members;
use crate::replay::Replay;
use crate::rows::{Columns, Rows};
use crate::table::{ChecksumCache, Mapping, Tables};
use crate::units::{Address, Slot, Stripe};

pub(super) struct RescueReader {
    pub members: Members,
    /// What its reads have met.
    pub lost: RefCell<LostPages>,
    tables: Arc<Tables>,
    replay: Arc<Replay>,
    checksums: ChecksumCache,
    /// Pages for whole rows, which take the place of a served array's dirty pages.
    row_pages: Semaphore,
}

impl RescueReader {
    pub(super) fn new(
        members: Members,
        tables: Arc<Tables>,
        replay: Arc<Replay>,
        checksum_pages: usize,
    ) -> Self {
        let checksums = ChecksumCache::new(tables.clone(), checksum_pages);
        let row_pages = Semaphore::new(MAX_DIRTY_PAGES);
        Self { members, lost: RefCell::default(), tables, replay, checksums, row_pages }
    }

    pub(super) fn is_allocated(&self, stripe: Stripe) -> bool {
        self.tables.mapping(stripe) != Mapping::Unmapped || self.replay.of(stripe).is_some()
    }

    /// Reads `count` pages of one extent.
    pub(super) async fn read(&self, first: Address, count: usize) -> BlockResult<Pages> {
        let pieces = self.tables.geometry.by_stripe(first, count);
        let stripes =
            try_join_all(pieces.map(|(stripe, wanted, _)| self.read_stripe(stripe, wanted)));
        let pages: Pages = stripes.await?.into_iter().flatten().collect();
        let poison = Poison(self.tables.array);
        let lost: Vec<_> = (first.0..)
            .zip(&pages)
            .filter(|&(at, page)| poison.is_in(page, Address(at)))
            .map(|(at, _)| at..at + 1)
            .collect();
        if lost.is_empty() {
            return Ok(pages);
        }
        self.members.counters.lost(lost.len() as u64);
        self.lost.borrow_mut().add(lost.into_iter());
        Err(BlockError::Medium)
    }

    /// What is stored, under the small writes that the journal has.
    async fn read_stripe(&self, stripe: Stripe, wanted: Range<usize>) -> BlockResult<Pages> {
        let geometry = &self.tables.geometry;
        let poison = |nth| Poison(self.tables.array).page(geometry.start_of(stripe) + nth);
        let mut pages: Pages = match self.tables.mapping(stripe) {
            Mapping::Unmapped => wanted.clone().map(|_| Page::zero()).collect(),
            Mapping::At(slot) if self.members.layout().group_of(slot).is_some() => {
                self.read_stored(stripe, slot, wanted.clone()).await?
            }
            Mapping::At(_) | Mapping::Lost => wanted.clone().map(poison).collect(),
        };
        if let Some(change) = self.replay.of(stripe) {
            for (nth, page) in wanted.zip(&mut pages) {
                let (sectors, over) =
                    change.small_writes(&self.members, nth, || poison(nth)).await?;
                *page = sectors.overlay(&over, page.clone());
            }
        }
        Ok(pages)
    }

    async fn read_stored(
        &self,
        stripe: Stripe,
        slot: Slot,
        wanted: Range<usize>,
    ) -> BlockResult<Pages> {
        let (members, geometry) = (&self.members, &self.tables.geometry);
        let span = geometry.rows_of(&wanted);
        let _pages = self.row_pages.acquire(span.len() * geometry.width).await;
        let checksums = self.checksums.get(members, geometry.extent_of(stripe)).await?;
        let change = self.replay.of(stripe);
        change.inspect(|change| change.set_checksums(&self.checksums, geometry, stripe));
        let mut rows = Rows::new(members, &self.tables, &checksums, stripe, slot, span.clone());
        if let Some(change) = change {
            change.load_overwrites(members, &mut rows, span.clone()).await?;
        }
        let cells = || wanted.clone().map(|nth| geometry.cell_of(nth));
        let columns = |row| -> Columns {
            cells().filter(|cell| cell.0 == row).map(|(_, column)| 1 << column).sum()
        };
        let by_row: Vec<Columns> = span.clone().map(columns).collect();
        rows.fetch(|row| by_row[row - span.start]).await?;
        if cells().any(|(row, column)| rows.get(row, column).is_none()) {
            rows.recover().await?;
        }
        Ok(wanted.map(|nth| rows.page_or_poison(nth)).collect())
    }
}
