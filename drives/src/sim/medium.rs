//! What a simulated drive holds, and how much of that a power cut may take.

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;
use remora_pages::{PAGE_SIZE, Page};

use super::discarded::Discarded;

/// A page's content. One that was never written, or was discarded, has none.
type Content = Option<Page>;

/// A page that has changes in the volatile cache.
#[derive(Clone)]
struct Unflushed {
    durable: Content,
    /// Oldest first, each with the `clock` that it set.
    changes: Vec<(u64, Content)>,
}

#[derive(Clone, Default)]
pub(super) struct Medium {
    /// What reads see.
    current: BTreeMap<u64, Page>,
    unflushed: BTreeMap<u64, Unflushed>,
    discarded: Discarded,
    /// Counts volatile changes, so that a flush covers only those before it.
    clock: u64,
}

impl Medium {
    pub fn clock(&self) -> u64 {
        self.clock
    }

    pub fn read(&self, page: u64) -> Page {
        let content = self.current.get(&page).cloned();
        content.or_else(|| self.discarded.read(page)).unwrap_or_else(Page::zero)
    }

    pub fn written(&self, pages: Range<u64>) -> impl Iterator<Item = u64> {
        self.current.range(pages).map(|(&page, _)| page)
    }

    pub fn write_durably(&mut self, page: u64, content: Page) {
        self.unflushed.remove(&page);
        self.discarded.forget_old(page);
        self.current.insert(page, content);
    }

    pub fn write_to_cache(&mut self, page: u64, content: Content) {
        self.clock += 1;
        let durable = self.set(page, content.clone());
        let unflushed =
            self.unflushed.entry(page).or_insert(Unflushed { durable, changes: vec![] });
        unflushed.changes.push((self.clock, content));
    }

    /// `draw` decides what the pages read as.
    pub fn discard(&mut self, pages: Range<u64>, draw: u64) {
        for page in self.written(pages.clone()).collect::<Vec<_>>() {
            self.discarded.keep_old(page, self.read(page));
            self.write_to_cache(page, None);
        }
        self.discarded.add(pages, draw);
    }

    /// Makes durable the changes up to `clock`.
    pub fn flush(&mut self, clock: u64) {
        self.unflushed.retain(|&page, Unflushed { durable, changes }| {
            let covered = changes.partition_point(|&(time, _)| time <= clock);
            let last = changes.drain(..covered).next_back();
            if let Some((_, content)) = last {
                if content.is_some() && changes.is_empty() {
                    self.discarded.forget_old(page);
                }
                *durable = content;
            }
            !changes.is_empty()
        });
    }

    pub fn lose_cache(&mut self, tearing: &mut Tearing<'_>) {
        for (page, Unflushed { durable, changes }) in std::mem::take(&mut self.unflushed) {
            let survivor = changes.into_iter().fold(durable, |old, (_, new)| tearing.mix(old, new));
            self.set(page, survivor);
        }
        self.discarded.draw_again();
    }

    /// Puts in the cache as much of a change as `tearing` lets through.
    pub fn write_torn(&mut self, page: u64, content: Content, tearing: &mut Tearing<'_>) {
        let mixed = tearing.mix(self.current.get(&page).cloned(), content);
        self.write_to_cache(page, mixed);
    }

    pub fn restore(&mut self, snapshot: &Self) {
        self.current.clone_from(&snapshot.current);
        self.discarded.clone_from(&snapshot.discarded);
        self.unflushed.clear();
    }

    fn set(&mut self, page: u64, content: Content) -> Content {
        match content {
            Some(content) => self.current.insert(page, content),
            None => self.current.remove(&page),
        }
    }
}

/// Decides which sectors of interrupted changes survive.
///
/// A coin for each sector would almost never keep or lose a whole record, so each interruption
/// draws its own odds, extremes included.
pub(super) struct Tearing<'a> {
    random: &'a mut Rng,
    sector_size: usize,
    keep_odds: f32,
    tear_odds: f32,
}

impl<'a> Tearing<'a> {
    pub fn new(random: &'a mut Rng, sector_size: u32) -> Self {
        let keep_odds = [0.0, 0.1, 0.5, 0.5, 0.9, 1.0][random.usize(..6)];
        let tear_odds = [0.0, 0.0, 0.1, 0.5][random.usize(..4)];
        Self { random, sector_size: sector_size as usize, keep_odds, tear_odds }
    }

    fn mix(&mut self, old: Content, new: Content) -> Content {
        if self.sector_size == PAGE_SIZE || self.random.f32() >= self.tear_odds {
            return if self.random.f32() < self.keep_odds { new } else { old };
        }
        let mut mixed = old.unwrap_or_else(Page::zero).into_mut();
        let new = new.unwrap_or_else(Page::zero);
        for (to, from) in mixed.chunks_mut(self.sector_size).zip(new.chunks(self.sector_size)) {
            if self.random.bool() {
                to.copy_from_slice(from);
            }
        }
        Some(mixed.freeze())
    }
}
