//! Back-pressure: a write starts only when the journal is sure to have room for all it leads to.
//!
//! Destaging is what frees the journal, yet it needs journal space itself. So that it never has to
//! wait, each dirty page keeps enough set aside.

use std::cell::Cell;

use remora_reactor::sync::Semaphore;

use super::Engine;
use crate::error::BlockResult;

/// The most pages that a reactor keeps waiting to be destaged.
pub(crate) const MAX_DIRTY_PAGES: usize = 4096;
/// The most that destaging a page adds to the journal: a header, parity, and the merged page.
pub(super) const DESTAGE_COST: usize = 3;
/// The most that writing it adds: a header, and the page.
const WRITE_COST: usize = 2;

pub(super) struct Admission {
    pub(super) dirty_limit: usize,
    /// The most pages of a small write, and the most whole stripes, that are admitted at once.
    pub(super) burst_pages: usize,
    pub(super) burst_stripes: usize,
    /// Journal pages set aside for entries that are not yet made.
    promised: Cell<usize>,
    /// Pages of small writes whose records are not yet acknowledged.
    unapplied: Cell<usize>,
    turnstile: Semaphore,
}

/// Journal pages set aside until this is dropped.
pub(super) struct Promise<'a> {
    engine: &'a Engine,
    pages: usize,
}

impl Drop for Promise<'_> {
    fn drop(&mut self) {
        self.engine.admission.promised.update(|promised| promised - self.pages);
        self.engine.progress.notify();
    }
}

impl Admission {
    /// A checkpoint leaves a quarter of the lane in use, and destaging leaves half the dirty limit,
    /// which sets aside 3/16. A burst takes at most 5/16, so it always fits in the end.
    pub(super) fn new(lane_pages: usize, spare_slots: usize) -> Self {
        let dirty_limit = (lane_pages / 8).min(MAX_DIRTY_PAGES);
        let burst_pages = dirty_limit / 2;
        let (promised, unapplied) = Default::default();
        Self {
            dirty_limit,
            burst_pages,
            burst_stripes: burst_pages.min(spare_slots),
            promised,
            unapplied,
            turnstile: Semaphore::new(1),
        }
    }

    pub(super) fn write_appended(&self) {
        self.unapplied.update(|pages| pages + 1);
    }

    pub(super) fn write_applied(&self) {
        self.unapplied.update(|pages| pages - 1);
    }
}

impl Engine {
    /// Waits, in turn, for room for a small write of `pages` and for `stripes` whole ones.
    ///
    /// The caller must hold no stripe's lock: room may be made by destaging that very stripe.
    pub(super) async fn admit(&self, pages: usize, stripes: usize) -> BlockResult<Promise<'_>> {
        let needed = pages * (WRITE_COST + DESTAGE_COST) + stripes;
        let _turn = self.admission.turnstile.acquire(1).await;
        loop {
            self.members.check_running()?;
            let dirty = self.dirty.borrow().pages() + self.admission.unapplied.get();
            let (used, size) = (self.lane.used_pages(), self.lane.ring.pages);
            let lane_is_full =
                used + dirty * DESTAGE_COST + self.admission.promised.get() + needed > size;
            let memory_is_full = pages > 0 && dirty + pages > self.admission.dirty_limit;
            if self.checksums.is_full() || (lane_is_full && used > size / 4) {
                self.request_checkpoint();
            } else if !lane_is_full && !memory_is_full {
                return Ok(self.promise(needed));
            }
            self.progress.listen().await;
        }
    }

    /// Sets pages aside without asking, for one who has been admitted already.
    pub(super) fn promise(&self, pages: usize) -> Promise<'_> {
        self.admission.promised.update(|promised| promised + pages);
        Promise { engine: self, pages }
    }
}
