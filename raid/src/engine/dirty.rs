//! Small writes that are durable in the journal, and not yet in their stripes.

use std::collections::BTreeSet;

use remora_reactor::Page;
use smallvec::SmallVec;

use crate::journal::Source;
use crate::units::{FixedMap, Position, Sectors, Stripe};

#[derive(Clone)]
pub(super) struct DirtyPage {
    /// Which of the stripe's pages it is.
    pub nth: usize,
    pub sectors: Sectors,
    pub page: Page,
    /// Where the journal has all of it, if one write brought all of it.
    pub source: Option<Source>,
    /// The record of the latest write to it.
    newest: Position,
}

impl DirtyPage {
    pub(super) fn is_whole(&self) -> bool {
        self.sectors == Sectors::ALL
    }

    /// What the page holds, given what is under it.
    pub(super) fn over(&self, base: Page) -> Page {
        self.sectors.overlay(&self.page, base)
    }
}

/// In the order of their places in the stripe.
pub(super) type DirtyPages = SmallVec<[DirtyPage; 1]>;

struct DirtyStripe {
    pages: DirtyPages,
    /// No record before this is needed for them.
    oldest: Position,
}

#[derive(Default)]
pub(super) struct Dirty {
    stripes: FixedMap<Stripe, DirtyStripe>,
    /// Every dirty stripe that is not being destaged.
    waiting: BTreeSet<(Position, Stripe)>,
    /// Those that are, with their age and their pages when that began.
    destaging: FixedMap<Stripe, (Position, usize)>,
    pages: usize,
    destaging_pages: usize,
}

impl Dirty {
    pub(super) fn pages(&self) -> usize {
        self.pages
    }

    /// About how many will be left when the destages under way have ended.
    pub(super) fn waiting_pages(&self) -> usize {
        self.pages.saturating_sub(self.destaging_pages)
    }

    pub(super) fn of(&self, stripe: Stripe) -> &[DirtyPage] {
        self.stripes.get(&stripe).map_or(&[], |dirty| &dirty.pages)
    }

    pub(super) fn page(&self, stripe: Stripe, nth: usize) -> Option<&DirtyPage> {
        let pages = self.of(stripe);
        pages.binary_search_by_key(&nth, |page| page.nth).ok().map(|place| &pages[place])
    }

    /// The first record that dirty data still depends on.
    pub(super) fn oldest(&self) -> Option<Position> {
        self.destaging
            .values()
            .map(|&(oldest, _)| oldest)
            .chain(self.next().map(|(oldest, _)| oldest))
            .min()
    }

    /// Takes in a write from the record at `position`.
    pub(super) fn write(
        &mut self,
        stripe: Stripe,
        nth: usize,
        sectors: Sectors,
        page: Page,
        position: Position,
        source: Option<Source>,
    ) {
        let dirty = self.stripes.entry(stripe).or_insert_with(|| {
            if !self.destaging.contains_key(&stripe) {
                self.waiting.insert((position, stripe));
            }
            DirtyStripe { pages: SmallVec::new(), oldest: position }
        });
        let source = source.filter(|_| sectors == Sectors::ALL);
        let new = DirtyPage { nth, sectors, page, source, newest: position };
        match dirty.pages.binary_search_by_key(&nth, |page| page.nth) {
            Ok(place) => {
                let old = &mut dirty.pages[place];
                *old = DirtyPage {
                    page: new.over(old.page.clone()),
                    sectors: old.sectors.union(sectors),
                    ..new
                };
            }
            Err(place) => {
                dirty.pages.insert(place, new);
                self.pages += 1;
            }
        }
    }

    /// Forgets the writes before `covers`, which the stripe now has.
    pub(super) fn retire(&mut self, stripe: Stripe, covers: Position) {
        let Some(dirty) = self.stripes.get_mut(&stripe) else { return };
        let was_waiting = self.waiting.remove(&(dirty.oldest, stripe));
        self.pages -= dirty.pages.len();
        dirty.pages.retain(|page| page.newest >= covers);
        self.pages += dirty.pages.len();
        dirty.oldest = dirty.oldest.max(covers);
        if dirty.pages.is_empty() {
            self.stripes.remove(&stripe);
        } else if was_waiting {
            self.waiting.insert((dirty.oldest, stripe));
        }
    }

    /// The stripe that has waited longest, and since when.
    pub(super) fn next(&self) -> Option<(Position, Stripe)> {
        self.waiting.first().copied()
    }

    pub(super) fn destages_under_way(&self) -> usize {
        self.destaging.len()
    }

    /// Marks [`Dirty::next`] as being destaged.
    pub(super) fn begin_destage(&mut self) {
        let (oldest, stripe) = self.waiting.pop_first().expect("a stripe is waiting");
        let pages = self.of(stripe).len();
        self.destaging.insert(stripe, (oldest, pages));
        self.destaging_pages += pages;
    }

    /// What was written to the stripe meanwhile waits again.
    pub(super) fn end_destage(&mut self, stripe: Stripe) {
        self.destaging_pages -= self.destaging.remove(&stripe).expect("its destage began").1;
        self.waiting.extend(self.stripes.get(&stripe).map(|dirty| (dirty.oldest, stripe)));
    }
}
