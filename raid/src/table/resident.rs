//! The tables that stay in memory: the stripe map and the directories.
//!
//! All reactors share them, yet each entry has one writer: the owner of its extent, or the
//! checkpoint. Calls between reactors order the two, so relaxed atomics are enough.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use futures_util::{StreamExt, TryStreamExt, stream};
use remora_pages::{Page, Pages};
use uuid::Uuid;
use zerocopy::FromZeros;

use super::copies::{Depth, Loaded, TableCopies};
use super::mapping::Mapping;
use crate::error::{ArrayError, BlockResult};
use crate::flags::DirtyFlag;
use crate::format::{ENTRIES_PER_PAGE, LOST, TablePage, Version};
use crate::layout::Layout;
use crate::lost_pages::LostPages;
use crate::members::{Members, Writes};
use crate::units::{Extent, Stripe, index};

/// How many runs of table pages are read or written at once.
const RUNS_AT_ONCE: usize = 8;
/// Clean pages between two dirty ones are written too if that saves a write and they are no more.
const LONGEST_GAP: u64 = 8;
/// How much of the map a scan looks at before it lets other tasks run.
const ENTRIES_PER_TURN: usize = 1 << 14;

pub(crate) struct Tables {
    pub(crate) layout: Layout,
    pub(crate) array: Uuid,
    pub(super) copies: TableCopies,
    map: Box<[AtomicU32]>,
    /// By table page. The directories are this, cut into pages.
    versions: Box<[AtomicU32]>,
    /// By table page, from the first of the map on.
    dirty: Box<[DirtyFlag]>,
    mapped_stripes: AtomicU64,
}

/// The system gives the memory as it is touched, so a map that was never written takes none.
fn zeros(count: u64) -> Result<Box<[AtomicU32]>, ArrayError> {
    <[AtomicU32]>::new_box_zeroed_with_elems(index(count))
        .map_err(|_| ArrayError::Unavailable("there is no memory for its map".into()))
}

impl Tables {
    /// Reads the directories from the top, whose version the label has, and then the map.
    pub(crate) async fn open(
        layout: Layout,
        array: Uuid,
        top: Version,
        members: &Members,
    ) -> Result<Self, ArrayError> {
        let (geometry, pages) = (layout.geometry, layout.table_pages());
        let (map, versions) = (zeros(geometry.stripes())?, zeros(pages)?);
        let dirty = (geometry.extents..pages).map(|_| DirtyFlag::default()).collect();
        let copies = TableCopies::new(layout.clone(), array);
        let tables =
            Self { layout, array, copies, map, versions, dirty, mapped_stripes: AtomicU64::new(0) };
        tables.versions[index(pages - 1)].store(top.0, Relaxed);
        for level in tables.resident_levels().rev() {
            let reads = stream::iter(tables.runs(level)).map(|run| tables.open_run(members, run));
            reads.buffered(RUNS_AT_ONCE).try_collect::<()>().await?;
        }
        Ok(tables)
    }

    async fn open_run(&self, members: &Members, run: Range<u64>) -> BlockResult<()> {
        let written = |page: &TablePage| self.version(*page) != Version::NEVER;
        let Some(first) = run.clone().map(TablePage).find(written) else { return Ok(()) };
        let (mirror, number) = self.layout.table_area(first);
        let copies = members.read(mirror.locate(number, 0), index(run.end - first.0)).await?;
        for page in (first.0..run.end).map(TablePage).filter(written) {
            let first_copy = copies.as_ref().map(|copies| copies[index(page.0 - first.0)].clone());
            let loaded = self.load(members, page, first_copy, Depth::AsNeeded).await?;
            self.entries(page)
                .iter()
                .zip(loaded.entries)
                .for_each(|(entry, value)| entry.store(value, Relaxed));
            if self.layout.levels[0].contains(&page.0) {
                let mapped = self.entries(page).iter().filter(|entry| entry.load(Relaxed) != 0);
                self.mapped_stripes.fetch_add(mapped.count() as u64, Relaxed);
            }
            if loaded.damaged {
                self.mark_dirty(page);
            }
        }
        Ok(())
    }

    /// Visits each stripe that is not unmapped. The map may be gigabytes, and the reactor may be
    /// serving other arrays, so it yields as it goes.
    pub(crate) async fn for_each_mapped(&self, mut visit: impl FnMut(Stripe, Mapping)) {
        let mut work = 0;
        for (nth, entries) in (0..).zip(self.map.chunks(ENTRIES_PER_PAGE)) {
            let page = TablePage(self.layout.geometry.extents + nth);
            work += 1;
            if self.version(page) != Version::NEVER || self.dirty_flag(page.0).is_raised() {
                work += entries.len();
                for (stripe, entry) in (nth * ENTRIES_PER_PAGE as u64..).zip(entries) {
                    match Mapping::decode(entry.load(Relaxed)) {
                        Mapping::Unmapped => {}
                        mapping => visit(Stripe(stripe), mapping),
                    }
                }
            }
            if work >= ENTRIES_PER_TURN {
                work = 0;
                remora_loop::yield_now().await;
            }
        }
    }

    /// The pages that are lost because their map, or the directory over their checksums, is.
    pub(crate) async fn lost_pages(&self) -> LostPages {
        let (geometry, mut lost) = (&self.layout.geometry, LostPages::default());
        self.for_each_mapped(|stripe, mapping| {
            let checksums = || self.version(TablePage(geometry.extent_of(stripe).0));
            if mapping == Mapping::Lost || checksums() == Version::UNKNOWN {
                lost.add(std::iter::once(geometry.pages_of(stripe)));
            }
        })
        .await;
        lost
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

    pub(crate) fn mapping(&self, stripe: Stripe) -> Mapping {
        Mapping::decode(self.map[index(stripe.0)].load(Relaxed))
    }

    /// Changes a stripe's mapping, and gives the old one.
    pub(crate) fn remap(&self, stripe: Stripe, mapping: Mapping) -> Mapping {
        let old = self.mapping(stripe);
        self.map[index(stripe.0)].store(mapping.encode(), Relaxed);
        self.mark_dirty(TablePage(
            self.layout.geometry.extents + stripe.0 / ENTRIES_PER_PAGE as u64,
        ));
        match (old == Mapping::Unmapped, mapping == Mapping::Unmapped) {
            (true, false) => drop(self.mapped_stripes.fetch_add(1, Relaxed)),
            (false, true) => drop(self.mapped_stripes.fetch_sub(1, Relaxed)),
            _ => {}
        }
        old
    }

    pub(crate) fn mapped_stripes(&self) -> u64 {
        self.mapped_stripes.load(Relaxed)
    }

    /// Whether an extent has anything on the drives.
    pub(crate) fn is_in_use(&self, extent: Extent) -> bool {
        self.version(TablePage(extent.0)) != Version::NEVER
            || self
                .layout
                .geometry
                .stripes_of(extent)
                .any(|stripe| self.mapping(stripe) != Mapping::Unmapped)
    }

    pub(super) fn version(&self, page: TablePage) -> Version {
        Version(self.versions[index(page.0)].load(Relaxed))
    }

    /// The version that the label must carry.
    pub(crate) fn top_version(&self) -> Version {
        self.version(TablePage(self.versions.len() as u64 - 1))
    }

    /// Notes that every copy of `page` has been written at `version`.
    pub(super) fn written(&self, page: TablePage, version: Version) {
        self.versions[index(page.0)].store(version.0, Relaxed);
        if let Some([level, above]) =
            self.layout.levels.windows(2).find(|pair| pair[0].contains(&page.0))
        {
            self.mark_dirty(TablePage(
                above.start + (page.0 - level.start) / ENTRIES_PER_PAGE as u64,
            ));
        }
    }

    fn dirty_flag(&self, page: u64) -> &DirtyFlag {
        &self.dirty[index(page - self.layout.geometry.extents)]
    }

    fn mark_dirty(&self, page: TablePage) {
        self.dirty_flag(page.0).raise();
    }

    pub(crate) fn is_dirty(&self) -> bool {
        self.dirty.iter().any(DirtyFlag::is_raised)
    }

    /// Has the next checkpoint write every page that exists, as a new member needs.
    pub(crate) fn mark_all_dirty(&self) {
        self.written_pages().for_each(|page| self.mark_dirty(page));
    }

    /// Checks every copy of every page, and marks the damaged ones for the next checkpoint.
    pub(crate) async fn scrub(&self, members: &Members) -> BlockResult<()> {
        let check = async |page| {
            let loaded = self.load(members, page, None, Depth::All).await?;
            // Memory has the entries, so even a sector that is lost on the drives comes back.
            if loaded.damaged || loaded.entries.contains(&LOST) {
                self.mark_dirty(page);
            }
            Ok(())
        };
        stream::iter(self.written_pages()).map(check).buffered(RUNS_AT_ONCE).try_collect().await
    }

    /// Writes the dirty pages, the map first. A page must be durable before its directory speaks
    /// of it, and the top before the label does, so a flush follows each level. The first also
    /// covers the checksums and the data that the checkpoint has written before.
    pub(crate) async fn save(&self, members: &Members, version: Version) -> BlockResult<()> {
        for level in self.resident_levels() {
            let spans = self.runs(level).flat_map(|run| self.take_dirty_spans(run));
            let writes = stream::iter(spans).map(|span| self.save_span(members, span, version));
            writes.buffered(RUNS_AT_ONCE).try_collect::<()>().await?;
            members.flush().await?;
        }
        Ok(())
    }

    async fn save_span(
        &self,
        members: &Members,
        span: Range<u64>,
        version: Version,
    ) -> BlockResult<()> {
        let encode = |page| {
            self.copies.encode(
                page,
                version,
                self.entries(page).iter().map(|entry| entry.load(Relaxed)),
            )
        };
        let pages: Pages = span.clone().map(TablePage).map(encode).collect();
        let mut writes = Writes::default();
        self.copies.write_run(members, &mut writes, TablePage(span.start), &pages);
        members.finish(writes).await?;
        span.for_each(|page| self.written(TablePage(page), version));
        Ok(())
    }

    fn take_dirty_spans(&self, run: Range<u64>) -> Vec<Range<u64>> {
        let mut spans: Vec<Range<u64>> = Vec::new();
        let is_dirty = |&page: &u64| self.dirty_flag(page).take();
        for page in run.filter(is_dirty) {
            match spans.last_mut() {
                Some(span) if page - span.end <= LONGEST_GAP => span.end = page + 1,
                _ => spans.push(page..page + 1),
            }
        }
        spans
    }

    /// The pages of the map, and then those of each level of directories.
    fn resident_levels(&self) -> impl DoubleEndedIterator<Item = Range<u64>> {
        self.layout
            .levels
            .iter()
            .map(|level| level.start.max(self.layout.geometry.extents)..level.end)
    }

    fn written_pages(&self) -> impl Iterator<Item = TablePage> {
        self.resident_levels()
            .flatten()
            .map(TablePage)
            .filter(|&page| self.version(page) != Version::NEVER)
    }

    /// Cuts `pages` into the pieces that lie together on a drive.
    fn runs(&self, mut pages: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        std::iter::from_fn(move || {
            let (mirror, number) = self.layout.table_area(TablePage(pages.start));
            let run = pages.start..pages.end.min(pages.start + mirror.run_from(number) as u64);
            pages.start = run.end;
            (!run.is_empty()).then_some(run)
        })
    }

    /// What a page of the map or of a directory holds.
    fn entries(&self, page: TablePage) -> &[AtomicU32] {
        let (all, first_page) =
            match self.layout.levels.windows(2).find(|pair| pair[1].contains(&page.0)) {
                Some([below, level]) => {
                    (&self.versions[index(below.start)..index(below.end)], level.start)
                }
                _ => (&self.map[..], self.layout.geometry.extents),
            };
        all.chunks(ENTRIES_PER_PAGE)
            .nth(index(page.0 - first_page))
            .expect("the levels were sized for it")
    }
}
