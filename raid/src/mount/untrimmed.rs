//! The slots that are waiting for their trim.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use super::engines::Engines;
use crate::engine::Engine;
use crate::error::BlockResult;
use crate::label::Label;
use crate::slots::FreedSlots;

/// A slot waits a round before it is due, since one that is used again by then needs no trim.
pub(super) struct Untrimmed {
    recent: RefCell<FreedSlots>,
    due: RefCell<FreedSlots>,
}

impl Untrimmed {
    pub(super) fn new(label: &Label) -> Self {
        let recent = label.untrimmed.iter().map(|&(first, end)| first..end).collect();
        Self { recent: RefCell::new(recent), due: RefCell::default() }
    }

    pub(super) fn add(&self, slots: FreedSlots) {
        self.recent.borrow_mut().append(slots);
    }

    /// Takes over what the engines have freed.
    pub(super) async fn gather(&self, engines: &Engines) -> BlockResult<()> {
        let freed =
            engines.on_all(async |engine: Rc<Engine>| Ok(engine.slots().take_freed())).await?;
        for slots in freed.into_iter().filter(|slots| slots.first().is_some()) {
            self.add(slots);
            remora_loop::yield_now().await;
        }
        Ok(())
    }

    pub(super) fn end_round(&self) {
        self.due.borrow_mut().append(self.recent.take());
    }

    pub(super) fn first_due(&self) -> Option<Range<u64>> {
        self.due.borrow().first()
    }

    pub(super) fn done(&self, slots: Range<u64>) {
        self.due.borrow_mut().remove(slots);
    }

    pub(super) fn for_label(&self) -> Vec<(u64, u64)> {
        let mut all = self.due.borrow().clone();
        all.append(self.recent.borrow().clone());
        all.for_label()
    }
}
