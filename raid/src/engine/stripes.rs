//! The stripes that one reactor owns: where each is stored, what is dirty over it, and its lock.

use std::cell::{Ref, RefCell, RefMut};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use remora_drives::Durability;
use remora_pages::Page;

use super::dirty::Dirty;
use super::locks::{StripeLock, StripeLocks};
use super::losses::LossTracker;
use crate::error::BlockResult;
use crate::integrity::Poison;
use crate::layout::Geometry;
use crate::lost_pages::LossReport;
use crate::members::Members;
use crate::rows::Rows;
use crate::table::{ChecksumCache, Checksums, Mapping, Tables};
use crate::units::{Extent, Slot, Stripe};

pub(crate) struct Stripes {
    geometry: Geometry,
    /// Whether pages of zeros are marked, and not stored.
    marks_unwritten: bool,
    members: Members,
    tables: Arc<Tables>,
    checksums: ChecksumCache,
    poison: Poison,
    dirty: RefCell<Dirty>,
    locks: StripeLocks,
    losses: LossTracker,
}

impl Stripes {
    pub(super) fn new(
        members: Members,
        tables: Arc<Tables>,
        checksum_pages: usize,
        losses: LossTracker,
        marks_unwritten: bool,
    ) -> Self {
        Self {
            geometry: tables.geometry,
            marks_unwritten,
            members,
            checksums: ChecksumCache::new(tables.clone(), checksum_pages),
            poison: Poison(tables.array),
            tables,
            dirty: RefCell::default(),
            locks: StripeLocks::default(),
            losses,
        }
    }

    pub(crate) fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// Whether this new content of a page is to be marked as unwritten.
    pub(super) fn leaves_unwritten(&self, page: &Page) -> bool {
        self.marks_unwritten && page.is_shared_zero()
    }

    pub(crate) fn members(&self) -> &Members {
        &self.members
    }

    pub(crate) fn tables(&self) -> &Tables {
        &self.tables
    }

    pub(crate) fn checksum_cache(&self) -> &ChecksumCache {
        &self.checksums
    }

    pub(crate) fn poison(&self) -> Poison {
        self.poison
    }

    pub(crate) fn losses(&self) -> &LossTracker {
        &self.losses
    }

    pub(super) fn dirty(&self) -> Ref<'_, Dirty> {
        self.dirty.borrow()
    }

    pub(super) fn dirty_mut(&self) -> RefMut<'_, Dirty> {
        self.dirty.borrow_mut()
    }

    pub(super) fn lock(&self, stripe: Stripe) -> impl Future<Output = StripeLock<'_>> {
        self.locks.lock(stripe)
    }

    /// Waits for the work on stripes that is under way. Later work sees the members as they are now.
    pub(crate) async fn quiesce(&self) {
        for stripe in self.locks.held() {
            drop(self.locks.lock(stripe).await);
        }
        self.checksums.until_loaded().await;
    }

    pub(super) async fn checksums_of(&self, extent: Extent) -> BlockResult<Rc<Checksums>> {
        let checksums = self.checksums.get(&self.members, extent).await?;
        if checksums.take_unreported_loss() {
            self.report_lost_checksums(extent, &checksums);
        }
        Ok(checksums)
    }

    pub(crate) fn rows<'a>(
        &'a self,
        checksums: &'a Checksums,
        stripe: Stripe,
        slot: Slot,
        rows: Range<usize>,
    ) -> Rows<'a> {
        Rows::new(&self.members, &self.tables, checksums, stripe, slot, rows)
    }

    /// A page as hosts see it: what is dirty, over what is `stored` if that is needed.
    pub(super) fn current(
        &self,
        stripe: Stripe,
        nth: usize,
        stored: impl FnOnce() -> Option<Page>,
    ) -> Option<Page> {
        match self.dirty.borrow().page(stripe, nth) {
            Some(dirty) if dirty.is_whole() => Some(dirty.page.clone()),
            Some(dirty) => stored().map(|stored| dirty.over(stored)),
            None => stored(),
        }
    }

    /// What a page of a stripe holds if the stripe has no slot.
    pub(super) fn unstored(&self, stripe: Stripe, nth: usize, mapping: Mapping) -> Option<Page> {
        match mapping {
            Mapping::Unmapped => Some(Page::zero()),
            Mapping::Lost => Some(self.poison.page(self.geometry.start_of(stripe) + nth)),
            Mapping::At(_) => None,
        }
    }

    /// Whether a stripe takes any space, or is about to.
    pub(super) fn is_allocated(&self, stripe: Stripe) -> bool {
        self.tables.mapping(stripe) != Mapping::Unmapped
            || !self.dirty.borrow().of(stripe).is_empty()
    }

    /// Whether any page of the stripe is listed as lost.
    pub(crate) fn has_losses(&self, stripe: Stripe) -> bool {
        self.losses.overlaps(&self.geometry.pages_of(stripe))
    }

    /// Reports on a locked stripe, given what it has `stored`. Gives how many pages are lost.
    pub(super) async fn report_stripe(
        &self,
        stripe: Stripe,
        stored: impl Fn(usize) -> Page,
        durability: Durability,
    ) -> BlockResult<u64> {
        let start = self.geometry.start_of(stripe);
        let is_lost = |&nth: &usize| {
            let page = self.current(stripe, nth, || Some(stored(nth)));
            page.is_some_and(|page| self.poison.is_in(&page, start + nth))
        };
        let lost = (0..self.geometry.stripe_pages()).filter(is_lost).map(|nth| (start + nth).0);
        let report = LossReport::new(self.geometry.pages_of(stripe), lost);
        let lost_pages = report.lost.iter().map(|pages| pages.end - pages.start).sum();
        if lost_pages > 0 || self.has_losses(stripe) {
            self.losses.report(report, durability).await?;
        }
        Ok(lost_pages)
    }

    /// Reports the stored pages whose checksums are lost, which no read may ever ask for.
    #[cold]
    fn report_lost_checksums(&self, extent: Extent, checksums: &Checksums) {
        let mapped = self.geometry.stripes_of(extent);
        let lost = mapped.filter(|&stripe| self.tables.mapping(stripe).slot().is_some()).flat_map(
            |stripe| {
                let start = self.geometry.start_of(stripe);
                let is_lost = move |&nth: &usize| {
                    checksums.is_lost(start + nth) && self.current(stripe, nth, || None).is_none()
                };
                (0..self.geometry.stripe_pages()).filter(is_lost).map(move |nth| (start + nth).0)
            },
        );
        let report = LossReport::new(0..0, lost);
        if !report.lost.is_empty() {
            drop(self.losses.report(report, Durability::Durable));
        }
    }
}
