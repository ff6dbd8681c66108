//! Telling the drives what is free, in batches that are too short for hosts to feel.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use remora_loop as reactor;
use remora_loop::sync::{Permit, Semaphore};

use super::control::ControlPlane;
use super::untrimmed::Untrimmed;
use crate::error::BlockResult;
use crate::layout::{Layout, Place};
use crate::slots::SlotBitmap;
use crate::units::Slot;

/// Freed slots wait for one to two of these.
const ROUND: Duration = Duration::from_secs(2);
/// A batch that takes longer is followed by a smaller one, and a quicker one by a larger.
const BATCH_TIME: Duration = Duration::from_millis(2);
/// What a batch may have of each drive.
const LEAST_BATCH_PAGES: u64 = 1024;
const MOST_BATCH_PAGES: u64 = 1 << 18;
/// A write may have to wait for the slots of a batch, and so they are few.
const MOST_BATCH_SLOTS: u64 = 1 << 10;
/// After a batch, the drives are left to the hosts for so many times as long.
const RESTS_PER_BATCH: u32 = 3;
const LONGEST_REST: Duration = Duration::from_millis(250);

pub(super) struct Trimmer {
    control: ControlPlane,
    untrimmed: Rc<Untrimmed>,
    slots: SlotBitmap,
    batch_pages: Cell<u64>,
    lock: Semaphore,
}

impl Trimmer {
    pub(super) fn new(control: ControlPlane, untrimmed: Rc<Untrimmed>, slots: SlotBitmap) -> Self {
        Self {
            control,
            untrimmed,
            slots,
            batch_pages: LEAST_BATCH_PAGES.into(),
            lock: Semaphore::new(1),
        }
    }

    /// While this is held, no slot is being trimmed.
    pub(super) async fn pause(&self) -> Permit {
        self.lock.acquire(1).await
    }

    pub(super) async fn run(self: Rc<Self>) {
        let ControlPlane { context, lifecycle, .. } = &self.control;
        let round = context.options.test.trim_delay.unwrap_or(ROUND);
        let stopped = || lifecycle.changed().until(|| !lifecycle.is_working());
        while reactor::timeout(round, stopped()).await.is_none() {
            lifecycle.halt_on_error(self.trim_due().await);
        }
    }

    /// Trims all that has been freed, without waiting for its round.
    pub(super) async fn trim_now(&self) -> BlockResult<()> {
        // The first round makes it due.
        self.trim_due().await?;
        self.trim_due().await
    }

    async fn trim_due(&self) -> BlockResult<()> {
        let ControlPlane { lifecycle, engines, .. } = &self.control;
        while let Some(due) = self.untrimmed.first_due().filter(|_| lifecycle.is_working()) {
            let (began, lock) = (reactor::now(), self.pause().await);
            let end = self.trim_slots(&due).await?;
            self.untrimmed.done(due.start..end);
            drop(lock);
            rest_after(began.elapsed()).await;
        }
        engines.tell_all(|engine| engine.slots().release_kept()).await?;
        self.untrimmed.gather(engines).await?;
        self.untrimmed.end_round();
        Ok(())
    }

    /// Trims the free ones among the first of these slots, and says how far it came. They are taken
    /// meanwhile, so that no write can get in before the trim.
    async fn trim_slots(&self, due: &Range<u64>) -> BlockResult<u64> {
        let layout = self.control.members.layout().clone();
        let chunk_pages = layout.geometry.chunk_pages as u64;
        let Some(slots) =
            layout.all_slots().find(|slots| due.start < slots.end && slots.start < due.end)
        else {
            return Ok(due.end);
        };
        let (first, count) =
            (due.start.max(slots.start), self.batch_pages.get().div_ceil(chunk_pages));
        let batch = first..due.end.min(slots.end).min(first + count.min(MOST_BATCH_SLOTS));
        let taken = self.slots.take_all(&batch);
        let chunks = |slots: &Range<u64>| {
            let (layout, first, pages) =
                (&layout, Slot(slots.start), (slots.end - slots.start) * chunk_pages);
            (0..layout.geometry.width).map(move |column| (layout.locate(first, 0, column), pages))
        };
        let trimmed =
            self.trim(taken.iter().flat_map(chunks), (batch.end - first) * chunk_pages).await;
        taken.iter().for_each(|slots| self.slots.free(slots));
        trimmed.map(|()| batch.end)
    }

    /// Trims the places that this layout's stripes were moved from, and that nobody uses any more.
    /// It gives way to a stop or a rebuild, and what is left then stays as it is.
    pub(super) async fn trim_vacated(&self, moving: &Layout) -> BlockResult<()> {
        let ControlPlane { lifecycle, labels, .. } = &self.control;
        let chunk_pages = moving.geometry.chunk_pages;
        let goes_on = || lifecycle.is_working() && labels.current().rebuild.is_none();
        for group in &moving.groups {
            let vacated = group.moves.iter().map(|&(nth, _)| group.pieces[nth]);
            let vacated: Vec<_> =
                vacated.filter(|it| labels.current().leaving_role() != Some(it.role)).collect();
            let Some(slots) = group.slots(chunk_pages).filter(|_| !vacated.is_empty()) else {
                continue;
            };
            // Only where stripes lie was anything written.
            let mut next = slots.start;
            while let Some(first) = self.slots.first_taken(&(next..slots.end)).filter(|_| goes_on())
            {
                next = slots.end.min(first + self.batch_pages.get().div_ceil(chunk_pages as u64));
                let [offset, pages] =
                    [first - slots.start, next - first].map(|it| it * chunk_pages as u64);
                let (began, places) = (
                    reactor::now(),
                    vacated.iter().map(|it| Place::at(it.role, it.start + offset)),
                );
                self.trim(places.map(|place| (place, pages)), pages).await?;
                rest_after(began.elapsed()).await;
            }
        }
        Ok(())
    }

    /// Trims a batch that spans so many pages, and sizes the next by how long that took.
    async fn trim(
        &self,
        ranges: impl Iterator<Item = (Place, u64)>,
        pages: u64,
    ) -> BlockResult<()> {
        let began = reactor::now();
        self.control.members.trim(ranges).await?;
        let next = match began.elapsed() > BATCH_TIME {
            true => pages / 2,
            false => self.batch_pages.get().max(pages * 2),
        };
        self.batch_pages.set(next.clamp(LEAST_BATCH_PAGES, MOST_BATCH_PAGES));
        Ok(())
    }
}

async fn rest_after(batch: Duration) {
    reactor::yield_now().await;
    reactor::sleep(LONGEST_REST.min(batch * RESTS_PER_BATCH)).await;
}
