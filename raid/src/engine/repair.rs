//! Reading whole rows to repair them, and keeping the list of lost pages true.

use std::ops::{AddAssign, Range};
use std::rc::Rc;

use remora_block::ByteRange;
use remora_drives::Durability;
use remora_loop::sync::{Permit, Semaphore};
use remora_pages::{PAGE_BYTES, Page, Pages};

use super::admission::MAX_DIRTY_PAGES;
use super::stripes::Stripes;
use crate::error::BlockResult;
use crate::layout::Geometry;
use crate::lost_pages::LossReport;

use crate::table::{Checksums, Mapping};
use crate::units::{Address, Stripe};

/// What a look at some stripes has found.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SweepCounts {
    pub stripes: u64,
    /// Stripes that needed no look.
    pub skipped_stripes: u64,
    pub repaired_pages: u64,
    pub lost_pages: u64,
}

impl AddAssign for SweepCounts {
    fn add_assign(&mut self, other: Self) {
        self.stripes += other.stripes;
        self.skipped_stripes += other.skipped_stripes;
        self.repaired_pages += other.repaired_pages;
        self.lost_pages += other.lost_pages;
    }
}

/// Which places that lack a stripe are given it.
#[derive(Clone, Copy)]
pub(super) enum Fill {
    Nothing,
    /// Those on drives that are being rebuilt.
    Rebuilding,
    /// Those that its chunks are being moved to.
    Destinations,
}

pub(crate) struct Repairer {
    geometry: Geometry,
    stripes: Rc<Stripes>,
    /// Pages for the whole rows that hosts' requests need when a page is missing or wrong.
    row_pages: Semaphore,
}

impl Repairer {
    pub(super) fn new(stripes: Rc<Stripes>) -> Self {
        Self {
            geometry: stripes.geometry(),
            stripes,
            row_pages: Semaphore::new(MAX_DIRTY_PAGES / 2),
        }
    }

    /// Waits for the memory to read so many rows. It comes before the stripe's lock.
    pub(super) async fn reserve_rows(&self, rows: usize) -> Permit {
        self.row_pages.acquire(rows * self.geometry.width).await
    }

    /// Pages of a locked stripe, dirty data aside: repaired where they can be, and else poison.
    pub(super) async fn read_stored(
        &self,
        checksums: &Checksums,
        stripe: Stripe,
        wanted: Range<usize>,
    ) -> BlockResult<Pages> {
        let mapping = self.stripes.tables().mapping(stripe);
        let Some(slot) = mapping.slot() else {
            return Ok(wanted
                .filter_map(|nth| self.stripes.unstored(stripe, nth, mapping))
                .collect());
        };
        let mut rows = self.stripes.rows(checksums, stripe, slot, self.geometry.rows_of(&wanted));
        rows.restore().await?;
        let lost = wanted
            .clone()
            .map(|nth| self.geometry.cell_of(nth))
            .filter(|&(row, column)| rows.get(row, column).is_none());
        self.stripes.members().counters.lost(lost.count() as u64);
        Ok(wanted.map(|nth| rows.page_or_poison(nth)).collect())
    }

    /// Reads a whole stripe, to report on it.
    pub(crate) async fn examine(&self, stripe: Stripe, durability: Durability) -> BlockResult<()> {
        let checksums = self.stripes.checksums_of(self.geometry.extent_of(stripe)).await?;
        let _pages = self.reserve_rows(self.geometry.chunk_pages).await;
        self.check_stripe(&checksums, stripe, Fill::Nothing, durability).await.map(drop)
    }

    /// Examines the stripes of which a read tells otherwise than the list does. The read itself is
    /// no proof, since a write may have overtaken it.
    pub(super) async fn review_read(&self, first: Address, pages: &[Page]) -> BlockResult<()> {
        for (stripe, wanted, at) in self.geometry.by_stripe(first, pages.len()) {
            let disagrees = |nth: usize| {
                let address = first + nth;
                let is_listed = self.stripes.losses().overlaps(&(address.0..address.0 + 1));
                is_listed != self.stripes.poison().is_in(&pages[nth], address)
            };
            if (at..at + wanted.len()).any(disagrees) {
                self.examine(stripe, Durability::Durable).await?;
            }
        }
        // Somebody else may have listed them, and the labels may not have them yet.
        let is_listed = |page: &u64| self.stripes.losses().overlaps(&(*page..*page + 1));
        let listed = (first.0..first.0 + pages.len() as u64).filter(is_listed);
        self.stripes.losses().report(LossReport::new(0..0, listed), Durability::Durable).await
    }

    /// Takes off the list what a write has healed.
    pub(super) async fn review_write(&self, range: ByteRange) -> BlockResult<()> {
        if !self.stripes.losses().overlaps(&range.pages()) {
            return Ok(());
        }
        Box::pin(async {
            let whole: Range<u64> = range.offset.div_ceil(PAGE_BYTES)..range.end() / PAGE_BYTES;
            self.stripes
                .losses()
                .report(LossReport { examined: whole, lost: Vec::new() }, Durability::Volatile)
                .await?;
            // A page at either end is healed only if these were the last of its lost sectors.
            for page in [range.pages().start, range.pages().end - 1] {
                if self.stripes.losses().overlaps(&(page..page + 1)) {
                    self.examine(self.geometry.stripe_of(Address(page)).0, Durability::Durable)
                        .await?;
                }
            }
            Ok(())
        })
        .await
    }

    /// Repairs what can be repaired of a stripe, and reports the rest.
    ///
    /// A page that cannot be worked out is left as it is: its checksum makes reads fail, and
    /// should a drive later manage to read what it could not now, it is repaired then.
    pub(super) async fn check_stripe(
        &self,
        checksums: &Checksums,
        stripe: Stripe,
        fill: Fill,
        report: Durability,
    ) -> BlockResult<SweepCounts> {
        let _lock = self.stripes.lock(stripe).await;
        let mapping = self.stripes.tables().mapping(stripe);
        let mut swept = SweepCounts {
            stripes: (mapping != Mapping::Unmapped).into(),
            ..SweepCounts::default()
        };
        let all_rows = 0..self.geometry.chunk_pages;
        let mut rows =
            mapping.slot().map(|slot| self.stripes.rows(checksums, stripe, slot, all_rows));
        if let Some(rows) = &mut rows {
            swept.repaired_pages = rows.restore().await?;
            match fill {
                Fill::Nothing => {}
                Fill::Rebuilding => rows.rebuild().await?,
                Fill::Destinations => rows.copy_to_destinations().await?,
            }
        }
        let stored = |nth| match &rows {
            Some(rows) => rows.page_or_poison(nth),
            None => self.stripes.unstored(stripe, nth, mapping).expect("the stripe has no slot"),
        };
        swept.lost_pages = self.stripes.report_stripe(stripe, stored, report).await?;
        Ok(swept)
    }
}
