//! All of an array's tables, by stripe and extent.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use once_cell::race::OnceBox;
use remora_block::BlockError;
use uuid::Uuid;

use super::copies::TableCopies;
use super::mapping::Mapping;
use super::resident::Table;
use crate::error::{ArrayError, BlockResult};
use crate::format::{ENTRIES_PER_PAGE, TablePage, Version};
use crate::layout::{Geometry, Layout, MAX_TABLES, TableKind};
use crate::lost_pages::LostPages;
use crate::members::Members;
use crate::memory::MapMemory;
use crate::units::{Extent, Stripe};

/// How many pages of the map a scan looks at before it lets other tasks run.
const PAGES_PER_TURN: usize = 16;

/// The tables of one range of extents.
struct Bank {
    extents: Range<u64>,
    stripes: Range<u64>,
    main: Table,
    high_slots: OnceBox<Table>,
}

impl Bank {
    fn mapping(&self, nth: u64, entry: u32) -> Mapping {
        Mapping::decode(entry, self.high_slots.get().map_or(0, |table| table.get(nth)))
    }
}

pub(crate) struct Tables {
    pub(crate) geometry: Geometry,
    pub(crate) array: Uuid,
    /// Filled from the front as the array grows, while other reactors read it.
    banks: Box<[OnceBox<Bank>]>,
    memory: Arc<MapMemory>,
    mapped_stripes: AtomicU64,
}

impl Tables {
    /// Reads the tables whose topmost pages have these versions.
    pub(crate) async fn open(
        layout: &Layout,
        array: Uuid,
        tops: &[Version],
        members: &Members,
        memory: MapMemory,
    ) -> Result<Self, ArrayError> {
        let tables = Self {
            geometry: layout.geometry,
            array,
            banks: (0..MAX_TABLES).map(|_| OnceBox::new()).collect(),
            memory: Arc::new(memory),
            mapped_stripes: AtomicU64::new(0),
        };
        tables.add_missing(layout, tops);
        for table in tables.all() {
            table.open(members).await?;
        }
        tables.memory.check()?;
        let mut mapped = 0;
        tables.for_each_mapped(|_, _| mapped += 1).await;
        tables.mapped_stripes.store(mapped, Relaxed);
        Ok(tables)
    }

    /// Takes on the empty tables that a grown layout has.
    pub(crate) fn grow(&self, layout: &Layout) {
        self.add_missing(layout, &[]);
    }

    fn add_missing(&self, layout: &Layout, tops: &[Version]) {
        for (number, spec) in layout.tables.iter().enumerate().skip(self.all().count()) {
            let copies = TableCopies::new(layout.table_shape(number), self.array, number);
            let top = tops.get(number).copied().unwrap_or(Version::NEVER);
            let table = Table::new(copies, top, self.memory.clone());
            let extents = spec.extents.clone();
            let is_added = match spec.kind {
                TableKind::Main => {
                    let [start, end] =
                        [extents.start, extents.end].map(|it| self.geometry.stripes_in(it));
                    let bank = Bank {
                        extents,
                        stripes: start..end,
                        main: table,
                        high_slots: OnceBox::new(),
                    };
                    self.banks[self.banks().count()].set(Box::new(bank)).is_ok()
                }
                TableKind::HighSlots => {
                    self.bank_of(Extent(extents.start)).high_slots.set(Box::new(table)).is_ok()
                }
            };
            assert!(is_added, "only the mount adds tables");
        }
    }

    fn banks(&self) -> impl Iterator<Item = &Bank> {
        self.banks.iter().map_while(OnceBox::get)
    }

    fn all(&self) -> impl Iterator<Item = &Table> {
        self.banks().flat_map(|bank| std::iter::once(&bank.main).chain(bank.high_slots.get()))
    }

    fn bank_of(&self, extent: Extent) -> &Bank {
        self.banks().find(|bank| extent.0 < bank.extents.end).expect("the array has that extent")
    }

    /// The bank that has a stripe, and which of its stripes that is.
    fn locate(&self, stripe: Stripe) -> (&Bank, u64) {
        let bank = self.banks().find(|bank| stripe.0 < bank.stripes.end);
        bank.map(|bank| (bank, stripe.0 - bank.stripes.start)).expect("the array has that stripe")
    }

    /// The table that has an extent's checksums, and its page there.
    pub(super) fn checksum_page(&self, extent: Extent) -> (&Table, TablePage) {
        let bank = self.bank_of(extent);
        (&bank.main, TablePage(extent.0 - bank.extents.start))
    }

    /// The checkpoint that last wrote an extent's checksums.
    pub(crate) fn checksum_version(&self, extent: Extent) -> Version {
        let (table, page) = self.checksum_page(extent);
        table.version(page)
    }

    pub(crate) fn mapping(&self, stripe: Stripe) -> Mapping {
        let (bank, nth) = self.locate(stripe);
        bank.mapping(nth, bank.main.get(nth))
    }

    /// Changes a stripe's mapping, and gives the old one.
    pub(crate) fn remap(&self, stripe: Stripe, mapping: Mapping) -> Mapping {
        let (old, (bank, nth)) = (self.mapping(stripe), self.locate(stripe));
        let (entry, high) = mapping.encode();
        match bank.high_slots.get() {
            Some(table) if table.get(nth) != high => table.set(nth, high),
            Some(_) => {}
            None => assert_eq!(high, 0, "a layout with such a slot has tables for it"),
        }
        bank.main.set(nth, entry);
        match (old == Mapping::Unmapped, mapping == Mapping::Unmapped) {
            (true, false) => drop(self.mapped_stripes.fetch_add(1, Relaxed)),
            (false, true) => drop(self.mapped_stripes.fetch_sub(1, Relaxed)),
            _ => {}
        }
        old
    }

    /// Call before a host's write to a stripe is accepted. It fails if there is no memory for that
    /// part of the map.
    pub(crate) fn prepare_write(&self, stripe: Stripe) -> BlockResult<()> {
        let (bank, nth) = self.locate(stripe);
        let checksums = || self.checksum_page(self.geometry.extent_of(stripe)).1;
        bank.main.make_resident(nth, checksums).then_some(()).ok_or(BlockError::NoSpace)
    }

    pub(crate) fn memory(&self) -> &MapMemory {
        &self.memory
    }

    pub(crate) fn mapped_stripes(&self) -> u64 {
        self.mapped_stripes.load(Relaxed)
    }

    /// How many of an extent's stripes are not unmapped.
    pub(crate) fn mapped_in(&self, extent: Extent) -> u64 {
        let stripes = self.geometry.stripes_of(extent);
        stripes.filter(|&stripe| self.mapping(stripe) != Mapping::Unmapped).count() as u64
    }

    /// Whether an extent has anything on the drives.
    pub(crate) fn is_in_use(&self, extent: Extent) -> bool {
        self.checksum_version(extent) != Version::NEVER || self.mapped_in(extent) > 0
    }

    /// The first extent from this one on that may have data, dirty or stored. It takes no time to
    /// pass over what was never written.
    pub(crate) fn next_with_data(&self, from: Extent) -> Option<Extent> {
        self.banks().filter(|bank| from.0 < bank.extents.end).find_map(|bank| {
            let nth = self.geometry.stripes_in(from.0).saturating_sub(bank.stripes.start);
            let (first, _) = bank.main.map_from(nth).next()?;
            Some(self.geometry.extent_of(Stripe(bank.stripes.start + first)).max(from))
        })
    }

    /// Likewise, the first that may be [in use](Self::is_in_use).
    pub(crate) fn next_in_use(&self, from: Extent) -> Option<Extent> {
        let with_data = self.next_with_data(from);
        let end = with_data.map_or(u64::MAX, |extent| extent.0);
        let with_checksums = self.banks().find_map(|Bank { extents, main, .. }| {
            let [start, end] =
                [from.0, end].map(|it| it.clamp(extents.start, extents.end) - extents.start);
            Some(Extent(extents.start + main.written_in(start..end).next()?.0))
        });
        with_checksums.or(with_data)
    }

    /// Visits each stripe that is not unmapped. The map may be gigabytes, and the reactor may be
    /// serving other arrays, so it yields as it goes.
    pub(crate) async fn for_each_mapped(&self, mut visit: impl FnMut(Stripe, Mapping)) {
        for bank in self.banks() {
            for (pages, (first, entries)) in (1usize..).zip(bank.main.map_from(0)) {
                // The map's last page may reach past its last stripe.
                let end =
                    (first + ENTRIES_PER_PAGE as u64).min(bank.stripes.end - bank.stripes.start);
                for (nth, entry) in (first..end).zip(entries) {
                    match bank.mapping(nth, entry.load(Relaxed)) {
                        Mapping::Unmapped => {}
                        mapping => visit(Stripe(bank.stripes.start + nth), mapping),
                    }
                }
                if pages.is_multiple_of(PAGES_PER_TURN) {
                    remora_loop::yield_now().await;
                }
            }
        }
    }

    /// The pages that are lost because their map, or the directory over their checksums, is.
    pub(crate) async fn lost_pages(&self) -> LostPages {
        let (geometry, mut lost) = (&self.geometry, LostPages::default());
        let note = |stripe, mapping| {
            let checksums = || self.checksum_version(geometry.extent_of(stripe));
            if mapping == Mapping::Lost || checksums() == Version::UNKNOWN {
                lost.add(std::iter::once(geometry.pages_of(stripe)));
            }
        };
        if self.all().any(Table::has_losses) {
            self.for_each_mapped(note).await;
        }
        lost
    }

    /// The versions that the label must carry.
    pub(crate) fn top_versions(&self) -> Vec<Version> {
        let mut tables: Vec<&Table> = self.all().collect();
        tables.sort_by_key(|table| table.copies.number);
        tables.into_iter().map(Table::top_version).collect()
    }

    pub(crate) fn is_dirty(&self) -> bool {
        self.all().any(Table::is_dirty)
    }

    /// Has the next checkpoint write what a drive lacks that has nothing after that one.
    pub(crate) async fn mark_dirty_since(&self, checkpoint: Version) {
        for table in self.all() {
            table.mark_dirty_since(checkpoint).await;
        }
    }

    /// Checks every copy of map and directories, and marks what is damaged for the next checkpoint.
    pub(crate) async fn scrub(&self, members: &Members) -> BlockResult<()> {
        for table in self.all() {
            table.scrub(members).await?;
        }
        Ok(())
    }

    /// Writes the dirty pages, the map first. A page must be durable before its directory speaks
    /// of it, and the top before the label does, so a flush follows each level. The first also
    /// covers the checksums and the data that the checkpoint has written before.
    pub(crate) async fn save(&self, members: &Members, version: Version) -> BlockResult<()> {
        for depth in 0..self.all().map(|table| table.shape().levels.len()).max().unwrap_or(0) {
            let mut needs_flush = depth == 0;
            for table in self.all() {
                needs_flush |= table.save_level(members, depth, version).await?;
            }
            if needs_flush {
                members.flush().await?;
            }
        }
        Ok(())
    }
}
