//! A store in memory, slow and faulty to order, that panics if a rule of [`Store`] is broken.

use std::collections::{BTreeMap, BTreeSet};
use std::future::ready;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use remora_block::{Allocation, BlockError, ByteRange, SECTOR_SIZE, Store, Volume};
use remora_loop::{self as reactor, LocalFuture};
use remora_pages::{PAGE_BYTES, Page, PageMut, Pages};

#[derive(Clone)]
pub struct TestStore {
    pub volume: Arc<Volume>,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub struct State {
    pub pages: BTreeMap<u64, Page>,
    /// Pages that fail any read of them until they are written whole.
    pub lost: BTreeSet<u64>,
    /// An operation takes effect after the first, and ends after the second.
    pub delays: (Duration, Duration),
    /// Takes a random part of each delay.
    pub jitter: bool,
    /// One change in this many fails part of the way through. None does if it is zero.
    pub fail_one_in: u64,
    /// If not empty, when each drive is next free. A read waits for the drive of its first track.
    pub drives: Vec<reactor::Instant>,
    pub reads: u64,
    pub pages_read: u64,
    pub pages_reading: u64,
    pub most_pages_reading: u64,
    pub changing: Vec<Range<u64>>,
    pub most_changing: usize,
    /// It answers `next_data`, as late as it may.
    pub finds_data: bool,
    pub searches: u64,
    pub changes: u64,
    note: Vec<u8>,
}

impl State {
    pub fn page(&self, number: u64) -> Page {
        self.pages.get(&number).cloned().unwrap_or_else(Page::zero)
    }

    fn delays(&self) -> (Duration, Duration) {
        let part = |delay: Duration| match self.jitter {
            true => delay * u32::try_from(reactor::random() % 100).unwrap().pow(2) / 10_000,
            false => delay,
        };
        (part(self.delays.0), part(self.delays.1))
    }

    fn apply(&mut self, range: ByteRange, pages: &[Page], fails: bool) {
        for ((number, span), source) in range.pages().zip(range.spans()).zip(pages.iter().cycle()) {
            if !fails && span.len() == source.len() {
                self.lost.remove(&number);
                match source.is_shared_zero() {
                    true => self.pages.remove(&number),
                    false => self.pages.insert(number, source.clone()),
                };
                continue;
            }
            let mut page = PageMut::copy_of(&self.page(number));
            for start in span.step_by(SECTOR_SIZE) {
                if !fails || reactor::random().is_multiple_of(2) {
                    page[start..][..SECTOR_SIZE].copy_from_slice(&source[start..][..SECTOR_SIZE]);
                }
            }
            self.pages.insert(number, page.freeze());
        }
    }
}

impl TestStore {
    pub fn new(volume: Arc<Volume>) -> Self {
        Self { volume, state: Arc::default() }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn check(&self, range: ByteRange) {
        assert!(range.length > 0 && range.is_sectors_within(self.volume.size()), "{range:?}");
        assert_eq!(range.split(self.volume.extent_bytes).count(), 1, "{range:?}");
        assert_eq!(self.volume.owner(range.offset, reactor::count()), reactor::id());
    }

    fn change(&self, range: ByteRange, pages: Pages) -> LocalFuture<Result<(), BlockError>> {
        self.check(range);
        let (store, mut state, own) = (self.clone(), self.state(), range.pages());
        let apart = |other: &Range<u64>| other.end <= own.start || own.end <= other.start;
        assert!(state.changing.iter().all(apart), "two changes to a page of {own:?}");
        state.changes += 1;
        state.changing.push(own.clone());
        state.most_changing = state.most_changing.max(state.changing.len());
        let (before, after) = state.delays();
        let fails = state.fail_one_in > 0 && reactor::random().is_multiple_of(state.fail_one_in);
        Box::pin(async move {
            reactor::sleep(before).await;
            store.state().apply(range, &pages, fails);
            reactor::sleep(after).await;
            store.state().changing.retain(|other| *other != own);
            if fails { Err(BlockError::Unavailable) } else { Ok(()) }
        })
    }
}

impl Store for TestStore {
    fn read(&self, pages: Range<u64>) -> LocalFuture<Result<Pages, BlockError>> {
        self.check(ByteRange::of_pages(pages.clone()));
        let (store, mut state, count) = (self.clone(), self.state(), pages.end - pages.start);
        state.reads += 1;
        state.pages_read += count;
        state.pages_reading += count;
        state.most_pages_reading = state.most_pages_reading.max(state.pages_reading);
        let (before, after) = state.delays();
        let mut due = reactor::now() + before;
        if let Some(drive) =
            usize::try_from(pages.start / 8).unwrap().checked_rem(state.drives.len())
        {
            due = due.max(state.drives[drive] + before);
            state.drives[drive] = due;
        }
        Box::pin(async move {
            reactor::sleep_until(due).await;
            let lost = store.state().lost.range(pages.clone()).next().is_some();
            let data = pages.map(|number| store.state().page(number)).collect();
            reactor::sleep(after).await;
            store.state().pages_reading -= count;
            if lost { Err(BlockError::Medium) } else { Ok(data) }
        })
    }

    fn write(&self, range: ByteRange, pages: Pages) -> LocalFuture<Result<(), BlockError>> {
        assert_eq!(pages.len(), range.page_count());
        self.change(range, pages)
    }

    fn zero(&self, range: ByteRange) -> LocalFuture<Result<(), BlockError>> {
        self.change(range, Pages::from_iter([Page::zero()]))
    }

    fn allocation(&self, range: ByteRange) -> Result<Allocation, BlockError> {
        self.check(range);
        let mapped = self.state().pages.contains_key(&range.pages().start);
        Ok(Allocation { mapped, bytes: range.split(PAGE_BYTES).next().unwrap().length })
    }

    fn next_data(&self, pages: Range<u64>) -> Option<u64> {
        assert!(!pages.is_empty() && pages.end * PAGE_BYTES <= self.volume.size(), "{pages:?}");
        let mut state = self.state();
        state.searches += 1;
        if !state.finds_data {
            return Some(pages.start);
        }
        let stored = state.pages.range(pages.clone()).next().map(|(number, _)| number);
        stored.into_iter().chain(state.lost.range(pages).next()).min().copied()
    }

    fn note(&self) -> LocalFuture<Result<Vec<u8>, BlockError>> {
        Box::pin(ready(Ok(self.state().note.clone())))
    }

    fn save_note(&self, note: Vec<u8>) -> LocalFuture<Result<(), BlockError>> {
        self.state().note = note;
        Box::pin(ready(Ok(())))
    }
}
