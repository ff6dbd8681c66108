//! One reactor's cache of its extents' checksum pages.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use remora_loop::sync::Event;
use remora_pages::Pages;

use super::copies::{Depth, UNWRITTEN, checksum_entry};
use super::tables::Tables;
use crate::error::BlockResult;
use crate::format::{ENTRIES_PER_PAGE, LOST, TablePage, Version};
use crate::integrity::Checksum;
use crate::members::{Members, Writes};
use crate::units::{Address, Extent, FixedMap, index};

/// How many writes of checksum pages a checkpoint has under way. Few, so that hosts get between.
const WRITES_AT_ONCE: usize = 16;

/// The checksums of one extent. They stay in the cache for as long as anybody holds them.
#[repr(C)] // The flags share a cache line with the count of holders.
pub(crate) struct Checksums {
    extent: Extent,
    start: Address,
    dirty: Cell<bool>,
    recently_used: Cell<bool>,
    /// Some were lost when the page was loaded, and nobody has been told.
    has_unreported_loss: Cell<bool>,
    entries: [Cell<u32>; ENTRIES_PER_PAGE],
}

impl Checksums {
    /// Whether the page at `address` should have this checksum.
    pub(crate) fn expects(&self, address: Address, checksum: Checksum) -> bool {
        self.entry(address).get() == checksum_entry(checksum.bound_to(address))
    }

    /// Whether the page counts as zeros, whatever its drive has.
    pub(crate) fn is_unwritten(&self, address: Address) -> bool {
        self.entry(address).get() == UNWRITTEN
    }

    pub(crate) fn is_lost(&self, address: Address) -> bool {
        self.entry(address).get() == LOST
    }

    pub(crate) fn has_unreported_loss(&self) -> bool {
        self.has_unreported_loss.get()
    }

    /// True once, if some of the checksums have no copy left.
    pub(crate) fn take_unreported_loss(&self) -> bool {
        self.has_unreported_loss.take()
    }

    fn entry(&self, address: Address) -> &Cell<u32> {
        &self.entries[index(address.0 - self.start.0)]
    }
}

pub(crate) struct ChecksumCache {
    tables: Arc<Tables>,
    /// In pages. Dirty ones cannot leave, so writers must wait once there are this many.
    budget: usize,
    cached: RefCell<FixedMap<Extent, Rc<Checksums>>>,
    /// The order in which eviction looks at them, sparing once each that was used.
    clock: RefCell<VecDeque<Extent>>,
    loading: RefCell<FixedMap<Extent, Event>>,
    dirty: RefCell<BTreeSet<Extent>>,
    /// How many a checkpoint has taken from `dirty` and not yet written.
    saving: Cell<usize>,
}

/// Lets the others who want a page try again, however its load ends.
struct Loading<'a>(&'a ChecksumCache, Extent);

impl Drop for Loading<'_> {
    fn drop(&mut self) {
        self.0.loading.borrow_mut().remove(&self.1).inspect(|event| event.notify());
    }
}

impl ChecksumCache {
    pub(crate) fn new(tables: Arc<Tables>, budget: usize) -> Self {
        let (cached, clock, loading, dirty, saving) = Default::default();
        Self { tables, budget, cached, clock, loading, dirty, saving }
    }

    /// An extent's checksums, if they are in memory.
    pub(crate) fn peek(&self, extent: Extent) -> Option<Rc<Checksums>> {
        self.cached.borrow().get(&extent).cloned().inspect(|it| it.recently_used.set(true))
    }

    /// An extent's checksums, read from the drives if need be.
    pub(crate) async fn get(
        &self,
        members: &Members,
        extent: Extent,
    ) -> BlockResult<Rc<Checksums>> {
        loop {
            if let Some(checksums) = self.peek(extent) {
                return Ok(checksums);
            }
            let listener = self.loading.borrow().get(&extent).map(Event::listen);
            match listener {
                Some(listener) => listener.await,
                // Boxed, so that a table page is not part of every read's future.
                None => return Box::pin(self.load(members, extent)).await,
            }
        }
    }

    async fn load(&self, members: &Members, extent: Extent) -> BlockResult<Rc<Checksums>> {
        self.loading.borrow_mut().insert(extent, Event::default());
        let _loading = Loading(self, extent);
        let (table, page) = self.tables.checksum_page(extent);
        let loaded = table.load(members, page, None, Depth::AsNeeded).await?;
        let checksums = Rc::new(Checksums {
            extent,
            start: Address(extent.0 * self.tables.geometry.extent_pages() as u64),
            entries: loaded.entries.map(Cell::new),
            dirty: Cell::new(false),
            recently_used: Cell::new(false),
            // One alone may be a checksum that happens to be that number.
            has_unreported_loss: Cell::new(loaded.entries.windows(2).any(|two| two == [LOST; 2])),
        });
        self.make_room();
        self.cached.borrow_mut().insert(extent, checksums.clone());
        self.clock.borrow_mut().push_back(extent);
        if loaded.damaged {
            self.mark_dirty(&checksums);
        }
        Ok(checksums)
    }

    /// Waits for the loads that are under way.
    pub(crate) async fn until_loaded(&self) {
        let loads: Vec<_> = self.loading.borrow().values().map(Event::listen).collect();
        for load in loads {
            load.await;
        }
    }

    /// Gives up after a few pages that cannot leave; a later load then evicts more.
    fn make_room(&self) {
        let (mut cached, mut clock) = (self.cached.borrow_mut(), self.clock.borrow_mut());
        for _ in 0..32 {
            let Some(extent) = clock.pop_front_if(|_| cached.len() >= self.budget) else { return };
            let checksums = &cached[&extent];
            if checksums.recently_used.take()
                || checksums.dirty.get()
                || Rc::strong_count(checksums) > 1
            {
                clock.push_back(extent);
            } else {
                cached.remove(&extent);
            }
        }
    }

    /// Sets the checksums of the pages from `first` on, whose extent the caller holds. `None` marks
    /// a page as unwritten.
    pub(crate) fn set(&self, extent: Extent, first: Address, values: &[Option<Checksum>]) {
        let checksums = &self.cached.borrow()[&extent];
        for (nth, checksum) in values.iter().enumerate() {
            let entry = checksum.map_or(UNWRITTEN, |it| checksum_entry(it.bound_to(first + nth)));
            checksums.entry(first + nth).set(entry);
        }
        self.mark_dirty(checksums);
    }

    /// Has the next checkpoint write the page.
    pub(crate) fn mark_dirty(&self, checksums: &Checksums) {
        if !checksums.dirty.replace(true) {
            self.dirty.borrow_mut().insert(checksums.extent);
        }
    }

    /// Checks every copy of the page, and has the next checkpoint repair a damaged one.
    pub(crate) async fn scrub(&self, members: &Members, checksums: &Checksums) -> BlockResult<()> {
        if checksums.dirty.get() {
            return Ok(());
        }
        let (table, page) = self.tables.checksum_page(checksums.extent);
        let loaded = table.load(members, page, None, Depth::All).await?;
        if loaded.damaged || checksums.entries.iter().map(Cell::get).ne(loaded.entries) {
            self.mark_dirty(checksums);
        }
        Ok(())
    }

    pub(crate) fn is_dirty(&self) -> bool {
        !self.dirty.borrow().is_empty()
    }

    pub(crate) fn wants_saving(&self) -> bool {
        self.dirty.borrow().len() >= self.budget / 2
    }

    pub(crate) fn is_full(&self) -> bool {
        self.dirty.borrow().len() + self.saving.get() >= self.budget
    }

    /// Writes the dirty pages, without a flush.
    pub(crate) async fn save(&self, members: &Members, version: Version) -> BlockResult<()> {
        let dirty: Vec<Extent> = self.dirty.take().into_iter().collect();
        self.saving.set(dirty.len());
        let spans = dirty.chunk_by(|&extent, &next| {
            let (table, page) = self.tables.checksum_page(extent);
            let end = table.run_end(page.0).min(table.shape().first_map_page);
            next.0 == extent.0 + 1 && page.0 + 1 < end
        });
        let writes = stream::iter(spans).map(|span| self.save_span(members, span, version));
        writes.buffered(WRITES_AT_ONCE).try_collect().await
    }

    async fn save_span(
        &self,
        members: &Members,
        span: &[Extent],
        version: Version,
    ) -> BlockResult<()> {
        // Held until written, or a page could be evicted and its old copy read back.
        let held: Vec<_> = span.iter().map(|extent| self.cached.borrow()[extent].clone()).collect();
        let (table, first) = self.tables.checksum_page(span[0]);
        let pages = || (first.0..).map(TablePage).zip(&held);
        let encode = |(page, checksums): (_, &Rc<Checksums>)| {
            checksums.dirty.set(false);
            table.copies.encode(page, version, checksums.entries.iter().map(Cell::get))
        };
        let mut writes = Writes::default();
        table.copies.write_run(
            members,
            &mut writes,
            first,
            &pages().map(encode).collect::<Pages>(),
        );
        members.finish(writes).await?;
        pages().for_each(|(page, _)| table.written(page, version));
        self.saving.set(self.saving.get() - span.len());
        Ok(())
    }
}
