//! One table, of which the map and the directories stay in memory once they have been written.
//!
//! All reactors share it, yet each entry has one writer: the owner of its extent, or the
//! checkpoint. Calls between reactors order the two, so relaxed atomics are enough.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use futures_util::{StreamExt, TryStreamExt, stream};
use remora_pages::{PAGE_BYTES, Page, Pages};

use super::copies::{Depth, Loaded, TableCopies};
use crate::bitmap::{Bitmap, mask};
use crate::error::BlockResult;
use crate::flags::DirtyFlags;
use crate::format::{ENTRIES_PER_PAGE, LOST, TablePage, Version};
use crate::layout::TableShape;
use crate::members::{Members, Writes};
use crate::memory::MapMemory;
use crate::sparse::Sparse;
use crate::units::index;

/// How many runs of table pages are read or written at once.
const RUNS_AT_ONCE: usize = 8;

/// Clean pages between two dirty ones are written too if that saves a write and they are no more.
const LONGEST_GAP: u64 = 8;

/// How many pages are marked before other tasks get to run.
const PAGES_PER_TURN: usize = 1 << 12;

pub(super) type Entries = [AtomicU32; ENTRIES_PER_PAGE];

pub(super) struct Table {
    pub(super) copies: TableCopies,
    /// The version of the topmost page. Every other page's is in the directory above it.
    top: AtomicU32,
    /// From the first page of the map on. One that is not here is all zeros.
    pages: Sparse<Entries>,
    dirty: Bitmap<DirtyFlags>,
    memory: Arc<MapMemory>,
    /// Whether any entry is, or was, [`LOST`].
    has_losses: AtomicBool,
}

impl Table {
    pub(super) fn new(copies: TableCopies, top: Version, memory: Arc<MapMemory>) -> Self {
        let (pages, dirty, has_losses) = Default::default();
        Self { copies, top: top.0.into(), pages, dirty, memory, has_losses }
    }

    pub(super) fn shape(&self) -> &TableShape {
        &self.copies.shape
    }

    /// Reads the directories from the top, and then the map. It gives up when memory runs out.
    pub(super) async fn open(&self, members: &Members) -> BlockResult<()> {
        for depth in (0..self.shape().levels.len()).rev() {
            let runs =
                self.written_runs(self.level(depth)).take_while(|_| !self.memory.is_overdrawn());
            let reads = stream::iter(runs).map(|run| self.open_run(members, run));
            reads.buffered(RUNS_AT_ONCE).try_collect::<()>().await?;
        }
        Ok(())
    }

    async fn open_run(&self, members: &Members, run: Range<u64>) -> BlockResult<()> {
        let (mirror, number) = self.shape().mirror_of(TablePage(run.start));
        let place = members.locate_copy(mirror, number, 0);
        let copies = members.read(place, index(run.end - run.start)).await?;
        for page in self.written_in(run.clone()) {
            let first_copy =
                copies.as_ref().map(|copies| copies[index(page.0 - run.start)].clone());
            let loaded = self.load(members, page, first_copy, Depth::AsNeeded).await?;
            if loaded.entries != [0; ENTRIES_PER_PAGE] {
                let entries = self.entries_to_change(page).iter();
                entries.zip(loaded.entries).for_each(|(entry, value)| entry.store(value, Relaxed));
            }
            self.has_losses.fetch_or(loaded.entries.contains(&LOST), Relaxed);
            if loaded.damaged {
                self.mark_dirty(page);
            }
        }
        Ok(())
    }

    /// Reads a page, which must have the version that its directory gives.
    pub(super) async fn load(
        &self,
        members: &Members,
        page: TablePage,
        first_copy: Option<Page>,
        depth: Depth,
    ) -> BlockResult<Loaded> {
        self.copies.load(members, page, self.version(page), first_copy, depth).await
    }

    /// The page of the map that has its `nth` entry, and where.
    fn map_entry(&self, nth: u64) -> (TablePage, usize) {
        let (page, entry) = TablePage::of_entry(nth);
        (TablePage(self.shape().first_map_page + page), entry)
    }

    /// The `nth` entry of the map.
    pub(super) fn get(&self, nth: u64) -> u32 {
        let (page, entry) = TablePage::of_entry(nth);
        self.pages.get(page).map_or(0, |entries| entries[entry].load(Relaxed))
    }

    pub(super) fn set(&self, nth: u64, value: u32) {
        let (page, entry) = self.map_entry(nth);
        self.store(page, entry, value);
        if value == LOST {
            self.has_losses.store(true, Relaxed);
        }
    }

    /// Has the map's `nth` entry in memory from now on, if there is room. Says whether there was.
    /// The directories over it and over its `checksums` count at once, since a checkpoint cannot
    /// be refused.
    pub(super) fn make_resident(&self, nth: u64, checksums: impl FnOnce() -> TablePage) -> bool {
        let (page, _) = self.map_entry(nth);
        if self.entries(page).is_some() {
            return true;
        } else if self.memory.has_room() {
            let parent_of =
                |page: &TablePage| self.shape().parent_of(*page).map(|(parent, _)| parent);
            let from = |first| std::iter::successors(first, parent_of);
            from(parent_of(&checksums()))
                .chain(from(Some(page)))
                .for_each(|it| _ = self.entries_to_change(it));
        }
        self.entries(page).is_some()
    }

    /// The pages of the map that are in memory, each with the number of its first entry, from the
    /// one that has the `nth` on.
    pub(super) fn map_from(&self, nth: u64) -> impl Iterator<Item = (u64, &Entries)> {
        let map_pages = self.shape().levels[0].end - self.shape().first_map_page;
        let pages = self.pages.iter_from(TablePage::of_entry(nth).0);
        let map = pages.take_while(move |&(page, _)| page < map_pages);
        map.map(|(page, entries)| (page * ENTRIES_PER_PAGE as u64, entries))
    }

    pub(super) fn has_losses(&self) -> bool {
        self.has_losses.load(Relaxed)
    }

    pub(super) fn version(&self, page: TablePage) -> Version {
        Version(match self.shape().parent_of(page) {
            Some((parent, entry)) => self.entries(parent).map_or(0, |it| it[entry].load(Relaxed)),
            None => self.top.load(Relaxed),
        })
    }

    /// The version that the label must carry.
    pub(super) fn top_version(&self) -> Version {
        Version(self.top.load(Relaxed))
    }

    /// Notes that every copy of `page` has been written at `version`.
    pub(super) fn written(&self, page: TablePage, version: Version) {
        match self.shape().parent_of(page) {
            Some((parent, entry)) => self.store(parent, entry, version.0),
            None => self.top.store(version.0, Relaxed),
        }
    }

    /// Those of these pages, all of one level, that have ever been written.
    pub(super) fn written_in(&self, mut pages: Range<u64>) -> impl Iterator<Item = TablePage> {
        std::iter::from_fn(move || {
            while let Some(page) = pages.next().map(TablePage) {
                match self.shape().parent_of(page) {
                    Some((parent, entry)) if self.entries(parent).is_none() => {
                        let place = parent.0 - self.shape().first_map_page;
                        let skipped = self.pages.first_from(place)?.0 - place;
                        pages.start = page.0 + skipped * ENTRIES_PER_PAGE as u64 - entry as u64;
                    }
                    _ if self.version(page) != Version::NEVER => return Some(page),
                    _ => {}
                }
            }
            None
        })
    }

    pub(super) fn is_dirty(&self) -> bool {
        self.first_dirty(&(self.shape().first_map_page..self.shape().pages())).is_some()
    }

    /// Has the next checkpoint write again every page that was written after that one.
    pub(super) async fn mark_dirty_since(&self, checkpoint: Version) {
        for (nth, page) in self.written_resident_pages().enumerate() {
            if self.version(page).is_after(checkpoint) {
                self.mark_dirty(page);
            }
            if nth % PAGES_PER_TURN == PAGES_PER_TURN - 1 {
                remora_loop::yield_now().await;
            }
        }
    }

    /// Checks every copy of every page, and marks the damaged ones for the next checkpoint.
    pub(super) async fn scrub(&self, members: &Members) -> BlockResult<()> {
        let check = async |page| {
            let loaded = self.load(members, page, None, Depth::All).await?;
            // Memory has the entries, so even a sector that is lost on the drives comes back.
            if loaded.damaged || loaded.entries.contains(&LOST) {
                self.mark_dirty(page);
            }
            Ok(())
        };
        let checks = stream::iter(self.written_resident_pages()).map(check);
        checks.buffered(RUNS_AT_ONCE).try_collect().await
    }

    /// Writes the dirty pages of the level at this `depth`, without a flush. Says if there were any.
    pub(super) async fn save_level(
        &self,
        members: &Members,
        depth: usize,
        version: Version,
    ) -> BlockResult<bool> {
        let mut left = self.level(depth);
        let spans = std::iter::from_fn(|| self.take_dirty_span(&mut left));
        let writes = stream::iter(spans).map(|span| self.save_span(members, span, version));
        writes.buffered(RUNS_AT_ONCE).try_fold(false, async |_, ()| Ok(true)).await
    }

    async fn save_span(
        &self,
        members: &Members,
        span: Range<u64>,
        version: Version,
    ) -> BlockResult<()> {
        let encode = |page| {
            let entries = self.entries(page).into_iter().flatten();
            self.copies.encode(page, version, entries.map(|entry| entry.load(Relaxed)))
        };
        let pages: Pages = span.clone().map(TablePage).map(encode).collect();
        let mut writes = Writes::default();
        self.copies.write_run(members, &mut writes, TablePage(span.start), &pages);
        members.finish(writes).await?;
        span.for_each(|page| self.written(TablePage(page), version));
        Ok(())
    }

    /// The first dirty pages among those `left` that one write can take.
    fn take_dirty_span(&self, left: &mut Range<u64>) -> Option<Range<u64>> {
        let first = self.first_dirty(left)?;
        let (mut span, end) = (first..first, self.run_end(first).min(left.end));
        while let Some(page) = self.first_dirty(&(span.end..end.min(span.end + LONGEST_GAP + 1))) {
            let (flags, bit) = self.dirty.bit(page - self.shape().first_map_page);
            flags.lower(bit);
            span.end = page + 1;
        }
        left.start = span.end;
        Some(span)
    }

    fn first_dirty(&self, pages: &Range<u64>) -> Option<u64> {
        let first = self.shape().first_map_page;
        let bits = pages.start - first..pages.end - first;
        let mut words =
            self.dirty.words_from(bits.start / 64).take_while(|it| it.0 * 64 < bits.end);
        words.find_map(|(nth, flags)| {
            let raised = flags.raised() & mask(nth, &bits);
            (raised != 0).then(|| first + nth * 64 + u64::from(raised.trailing_zeros()))
        })
    }

    fn mark_dirty(&self, page: TablePage) {
        let (flags, bit) = self.dirty.bit(page.0 - self.shape().first_map_page);
        flags.raise(bit);
    }

    fn store(&self, page: TablePage, entry: usize, value: u32) {
        self.entries_to_change(page)[entry].store(value, Relaxed);
        self.mark_dirty(page);
    }

    fn entries(&self, page: TablePage) -> Option<&Entries> {
        self.pages.get(page.0 - self.shape().first_map_page)
    }

    fn entries_to_change(&self, page: TablePage) -> &Entries {
        self.pages.get_or_insert_with(page.0 - self.shape().first_map_page, || {
            self.memory.take(PAGE_BYTES);
            Box::new([const { AtomicU32::new(0) }; ENTRIES_PER_PAGE])
        })
    }

    /// The pages of the map at depth zero, and then those of each level of directories.
    fn level(&self, depth: usize) -> Range<u64> {
        let shape = self.shape();
        let level = shape.levels.get(depth).cloned().unwrap_or(shape.pages()..shape.pages());
        level.start.max(shape.first_map_page)..level.end
    }

    fn written_resident_pages(&self) -> impl Iterator<Item = TablePage> {
        (0..self.shape().levels.len()).flat_map(|depth| self.written_in(self.level(depth)))
    }

    /// Runs that lie together on a drive, and have all of these pages that have been written.
    fn written_runs(&self, mut pages: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        std::iter::from_fn(move || {
            let TablePage(first) = self.written_in(pages.clone()).next()?;
            pages.start = self.run_end(first).min(pages.end);
            Some(first..pages.start)
        })
    }

    /// Where the pages end that lie together with this one on a drive.
    pub(super) fn run_end(&self, page: u64) -> u64 {
        let (mirror, number) = self.shape().mirror_of(TablePage(page));
        page + mirror.run_from(number) as u64
    }
}
