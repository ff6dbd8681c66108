//! What a simulated drive shows of pages that were discarded and have not been written since.

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;
use remora_pages::{Page, PageMut};

/// Each such page reads as its old data, as zeros or as garbage. No flush settles which: every
/// discard and every power cut draws it again, for all of them.
#[derive(Clone, Default)]
pub(super) struct Discarded {
    /// The end of each run that was ever discarded, by its start. No two touch.
    runs: BTreeMap<u64, u64>,
    old: BTreeMap<u64, Page>,
    draw: u64,
}

impl Discarded {
    pub fn add(&mut self, mut pages: Range<u64>, draw: u64) {
        while let Some((&start, &end)) = self.runs.range(..=pages.end).next_back()
            && end >= pages.start
        {
            self.runs.remove(&start);
            pages = pages.start.min(start)..pages.end.max(end);
        }
        self.runs.insert(pages.start, pages.end);
        self.draw = draw;
    }

    pub fn keep_old(&mut self, page: u64, content: Page) {
        self.old.insert(page, content);
    }

    /// The page has durably been written again.
    pub fn forget_old(&mut self, page: u64) {
        self.old.remove(&page);
    }

    pub fn draw_again(&mut self) {
        self.draw = Rng::with_seed(self.draw).u64(..);
    }

    /// What a page without content reads as, unless that is zeros.
    pub fn read(&self, page: u64) -> Option<Page> {
        self.runs.range(..=page).next_back().filter(|&(_, &end)| page < end)?;
        let mut random = Rng::with_seed(self.draw ^ page);
        // Mostly all pages agree, or a stale record would almost never come back whole.
        let look = if self.draw % 4 < 3 { self.draw % 4 } else { random.u64(..3) };
        match look {
            0 => self.old.get(&page).cloned(),
            1 => None,
            _ => {
                let mut garbage = PageMut::recycled();
                random.fill(&mut garbage[..]);
                Some(garbage.freeze())
            }
        }
    }
}
