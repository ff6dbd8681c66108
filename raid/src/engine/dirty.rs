//! Small writes that are durable in the journal, and not yet in their stripes.

use std::collections::BTreeSet;

use remora_pages::Page;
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
        assert!(dirty.oldest <= position, "writes are applied in the journal's order");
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
        let earlier = self.destaging.insert(stripe, (oldest, pages));
        assert!(earlier.is_none(), "a stripe has one destage at a time");
        self.destaging_pages += pages;
    }

    /// What was written to the stripe meanwhile waits again.
    pub(super) fn end_destage(&mut self, stripe: Stripe) {
        self.destaging_pages -= self.destaging.remove(&stripe).expect("its destage began").1;
        self.waiting.extend(self.stripes.get(&stripe).map(|dirty| (dirty.oldest, stripe)));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use remora_pages::{PAGE_SIZE, PageMut};

    use super::*;
    use crate::integrity::Checksum;

    const STRIPES: u64 = 4;
    const PAGES: usize = 3;

    fn filled(byte: u8) -> Page {
        PageMut::copy_of(&[byte; PAGE_SIZE]).freeze()
    }

    /// A page's writes since it was last clean, each with the byte that fills it.
    type History = Vec<(Position, Sectors, u8)>;

    /// The slow and obvious way: it keeps every write.
    #[derive(Default)]
    struct Model {
        pages: BTreeMap<(Stripe, usize), History>,
        /// The stripes that are being destaged, and what each destage covers.
        destaging: BTreeMap<Stripe, Position>,
        /// By stripe: its writes before this are in place.
        covered: BTreeMap<Stripe, Position>,
    }

    impl Model {
        fn retire(&mut self, stripe: Stripe, covers: Position) {
            self.covered.insert(stripe, covers);
            self.pages
                .retain(|&(of, _), writes| of != stripe || writes.last().unwrap().0 >= covers);
        }

        /// The first record with a write that is not in place.
        fn first_needed(&self) -> Option<Position> {
            let needed = self.pages.iter().flat_map(|((stripe, _), writes)| {
                let covered = self.covered.get(stripe).copied().unwrap_or_default();
                writes.iter().map(|write| write.0).filter(move |&position| position >= covered)
            });
            needed.min()
        }

        fn check(&self, dirty: &Dirty) {
            assert_eq!(dirty.pages(), self.pages.len());
            assert_eq!(dirty.destages_under_way(), self.destaging.len());
            let listed = (0..STRIPES)
                .map(Stripe)
                .flat_map(|stripe| dirty.of(stripe).iter().map(move |page| (stripe, page.nth)));
            assert!(listed.eq(self.pages.keys().copied()));
            for (&(stripe, nth), writes) in &self.pages {
                let found = dirty.page(stripe, nth).unwrap().over(filled(0));
                for sector in 0..8 {
                    let last = writes.iter().rfind(|write| write.1.0 >> sector & 1 == 1);
                    assert_eq!(found[sector * 512], last.map_or(0, |write| write.2));
                }
            }

            let waits = |stripe: &Stripe| !self.destaging.contains_key(stripe);
            let waiting: BTreeSet<_> = self.pages.keys().map(|key| key.0).filter(waits).collect();
            assert_eq!(dirty.next().is_none(), waiting.is_empty());
            assert!(dirty.next().is_none_or(|(_, stripe)| waiting.contains(&stripe)));
            match self.first_needed() {
                Some(needed) => assert!(dirty.oldest().is_some_and(|oldest| oldest <= needed)),
                None => assert_eq!(dirty.oldest().is_none(), self.destaging.is_empty()),
            }
        }
    }

    #[test]
    fn it_agrees_with_a_list_of_all_writes() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut dirty, mut model) = (Dirty::default(), Model::default());
        for position in (0..5000).map(Position) {
            let stripe = Stripe(random.u64(..STRIPES));
            match (random.u8(..8), dirty.next()) {
                (0, Some((_, next))) => {
                    dirty.begin_destage();
                    model.destaging.insert(next, position);
                }
                (1..3, _) if model.destaging.contains_key(&stripe) => {
                    let covers = model.destaging.remove(&stripe).unwrap();
                    dirty.retire(stripe, covers);
                    model.retire(stripe, covers);
                    dirty.end_destage(stripe);
                }
                // A write of the whole stripe, which needs no destage.
                (3, _) if !model.destaging.contains_key(&stripe) => {
                    let covers = Position(position.0.saturating_sub(random.u64(..10)))
                        .max(model.covered.get(&stripe).copied().unwrap_or_default());
                    dirty.retire(stripe, covers);
                    model.retire(stripe, covers);
                }
                _ => {
                    let (nth, byte) = (random.usize(..PAGES), random.u8(1..));
                    let sectors = Sectors(random.u8(1..));
                    dirty.write(stripe, nth, sectors, filled(byte), position, None);
                    model.pages.entry((stripe, nth)).or_default().push((position, sectors, byte));
                }
            }
            model.check(&dirty);
        }
    }

    #[test]
    fn the_oldest_goes_first_and_holds_the_journal_until_its_destage_ends() {
        let mut dirty = Dirty::default();
        let write = |dirty: &mut Dirty, stripe, position| {
            dirty.write(Stripe(stripe), 0, Sectors::ALL, filled(1), Position(position), None);
        };
        write(&mut dirty, 9, 10);
        write(&mut dirty, 2, 11);
        assert_eq!(dirty.next(), Some((Position(10), Stripe(9))));
        dirty.begin_destage();
        assert_eq!(dirty.waiting_pages(), 1);

        write(&mut dirty, 9, 12);
        dirty.retire(Stripe(9), Position(12));
        assert_eq!(dirty.oldest(), Some(Position(10)));
        dirty.end_destage(Stripe(9));
        assert_eq!((dirty.oldest(), dirty.waiting_pages()), (Some(Position(11)), 2));
        dirty.retire(Stripe(2), Position(13));
        assert_eq!(dirty.next(), Some((Position(12), Stripe(9))));
    }

    #[test]
    fn a_page_has_a_source_only_while_one_record_holds_all_of_it() {
        let mut dirty = Dirty::default();
        for (position, sectors) in (0..).map(Position).zip([0x0f, 0xf0, 0xff, 0x01].map(Sectors)) {
            let source = Source { position, checksum: Checksum::of(&filled(1)) };
            dirty.write(Stripe(0), 0, sectors, filled(1), position, Some(source));
            let page = dirty.page(Stripe(0), 0).unwrap();
            assert_eq!(page.source, (sectors == Sectors::ALL).then_some(source));
            assert_eq!(page.is_whole(), position > Position(0));
        }
    }
}
