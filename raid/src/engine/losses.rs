//! An engine's copy of the list of lost pages.
//!
//! The copy has at least the listed pages of the engine's own extents, so that a request for other
//! pages costs no more than a look at it.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use remora_drives::Durability;
use remora_loop::LocalFuture;

use crate::error::BlockResult;
use crate::lost_pages::{LossReport, LostPages};

/// Whoever keeps the list.
pub(crate) trait LossSink: Send + Sync {
    /// Starts at once, so reports arrive in the order of what they tell. It resolves when the status
    /// shows the report and, if that is to be durable, the labels have what is lost.
    fn report(&self, report: LossReport, durability: Durability) -> LocalFuture<BlockResult<()>>;
}

pub(crate) struct LossTracker {
    copy: RefCell<LostPages>,
    sink: Arc<dyn LossSink>,
}

impl LossTracker {
    pub(super) fn new(lost: LostPages, sink: Arc<dyn LossSink>) -> Self {
        Self { copy: RefCell::new(lost), sink }
    }

    pub(super) fn overlaps(&self, pages: &Range<u64>) -> bool {
        self.copy.borrow().overlaps(pages)
    }

    pub(super) fn report(
        &self,
        report: LossReport,
        durability: Durability,
    ) -> LocalFuture<BlockResult<()>> {
        self.copy.borrow_mut().apply(&report);
        self.sink.report(report, durability)
    }

    /// Follows a change that the list has made by itself.
    pub(crate) fn update(&self, change: impl FnOnce(&mut LostPages)) {
        change(&mut self.copy.borrow_mut());
    }
}
