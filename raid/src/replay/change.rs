//! What the journal adds up to for one stripe.

use std::collections::BTreeMap;
use std::ops::Range;

use remora_drives::Durability;
use remora_pages::Page;

use super::row::{RowHistory, RowReplay};
use crate::engine::Engine;
use crate::error::BlockResult;
use crate::integrity::Checksum;
use crate::journal::{Ring, RowUpdate, Source};
use crate::layout::Geometry;
use crate::members::Members;
use crate::rows::{Rows, columns};
use crate::table::{ChecksumCache, Checksums, Mapping};
use crate::units::{Position, Sectors, Slot, Stripe};

#[derive(Clone, Copy)]
pub(super) enum Data {
    Journal(Source),
    Zeros,
    Lost,
}

/// A small write that its stripe may not have yet.
pub(super) struct Fragment {
    pub position: Position,
    pub sectors: Sectors,
    pub data: Data,
}

/// The sum of the entries for one stripe, which are all in one lane.
pub(crate) struct Change {
    ring: Ring,
    mapping: Option<Mapping>,
    /// Those of the latest whole-stripe write.
    checksums: Vec<Option<Checksum>>,
    /// Those of the pages updated in place since, by their place in the stripe.
    updated_checksums: BTreeMap<usize, Option<Checksum>>,
    /// By slot and row, what may have been torn while it was overwritten.
    overwritten: BTreeMap<(Slot, usize), RowHistory>,
    /// By place in the stripe, oldest first.
    fragments: BTreeMap<usize, Vec<Fragment>>,
}

impl Change {
    pub(super) fn new(ring: Ring) -> Self {
        let (mapping, checksums, updated_checksums, overwritten, fragments) = Default::default();
        Self { ring, mapping, checksums, updated_checksums, overwritten, fragments }
    }

    pub(super) fn mapping(&self) -> Option<Mapping> {
        self.mapping
    }

    /// The pages that are still to be destaged, each with the record that last wrote to it.
    pub(super) fn dirty_pages(&self) -> impl ExactSizeIterator<Item = (usize, Option<Position>)> {
        self.fragments.iter().map(|(&nth, all)| (nth, all.last().map(|it| it.position)))
    }

    pub(super) fn forget_page(&mut self, nth: usize) {
        self.fragments.remove(&nth);
    }

    pub(super) fn write(&mut self, nth: usize, fragment: Fragment) {
        let fragments = self.fragments.entry(nth).or_default();
        if fragment.sectors == Sectors::ALL {
            fragments.clear();
        }
        fragments.push(fragment);
    }

    pub(super) fn remap(
        &mut self,
        mapping: Mapping,
        covers: Position,
        checksums: Vec<Option<Checksum>>,
    ) {
        (self.mapping, self.checksums) = (Some(mapping), checksums);
        self.updated_checksums.clear();
        self.overwritten.clear();
        self.fragments.retain(|_, fragments| forget_before(fragments, covers));
    }

    pub(super) fn update_row(
        &mut self,
        geometry: &Geometry,
        tail: Position,
        (slot, row): (Slot, usize),
        covers: Position,
        update: RowUpdate,
    ) {
        // The record that moved the stripe there is lost. Its small writes are all that is left.
        if self.mapping.is_some_and(|mapping| mapping != Mapping::At(slot)) {
            return;
        }
        for cell in update.cells.iter().filter(|cell| cell.column < geometry.columns()) {
            let nth = geometry.page_at(row, cell.column);
            self.updated_checksums.insert(nth, cell.checksum());
            if self.fragments.get_mut(&nth).is_some_and(|it| !forget_before(it, covers)) {
                self.fragments.remove(&nth);
            }
        }
        // The tail passes a small write only once its row is overwritten and flushed. Then this
        // update is on the drives, and earlier ones must not be written over it.
        if update.cells.iter().filter_map(|cell| cell.source).any(|source| source.position < tail) {
            self.overwritten.remove(&(slot, row));
        } else {
            self.overwritten.entry((slot, row)).or_default().push(update);
        }
    }

    /// Sets the stripe's checksums in a cache, in which the caller holds them.
    pub(crate) fn set_checksums(&self, cache: &ChecksumCache, geometry: &Geometry, stripe: Stripe) {
        let (extent, start) = (geometry.extent_of(stripe), geometry.start_of(stripe));
        if !self.checksums.is_empty() {
            cache.set(extent, start, &self.checksums);
        }
        for (&nth, &checksum) in &self.updated_checksums {
            cache.set(extent, start + nth, &[checksum]);
        }
    }

    fn overwritten<'a>(
        &'a self,
        members: &'a Members,
        slot: Slot,
        rows: Range<usize>,
    ) -> impl Iterator<Item = RowReplay<'a>> {
        let histories = self.overwritten.range((slot, rows.start)..(slot, rows.end));
        histories.map(move |(&(_, row), history)| RowReplay {
            history,
            ring: &self.ring,
            members,
            row,
        })
    }

    /// Puts into `rows`, which are those of `span`, what the overwrites were to leave there.
    pub(crate) async fn load_overwrites(
        &self,
        members: &Members,
        rows: &mut Rows<'_>,
        span: Range<usize>,
    ) -> BlockResult<()> {
        for replay in self.overwritten(members, rows.slot, span) {
            replay.load_into(rows).await?;
        }
        Ok(())
    }

    /// The sum of the small writes to one of the stripe's pages, with what is lost of them taken
    /// from `poison`.
    pub(crate) async fn small_writes(
        &self,
        members: &Members,
        nth: usize,
        poison: impl Fn() -> Page,
    ) -> BlockResult<(Sectors, Page)> {
        let (mut sectors, mut page) = (Sectors(0), Page::zero());
        for fragment in self.fragments.get(&nth).into_iter().flatten() {
            let data = match fragment.data {
                Data::Journal(source) => self.ring.read_anywhere(members, source).await?,
                Data::Zeros => Some(Page::zero()),
                Data::Lost => None,
            };
            members.counters.lost(u64::from(data.is_none()));
            page = fragment.sectors.overlay(&data.unwrap_or_else(&poison), page);
            sectors = sectors.union(fragment.sectors);
        }
        Ok((sectors, page))
    }

    /// Sets the checksums, finishes the overwrites, and copies the small writes that are left into
    /// the engine's own journal. Doing any part of it twice does no harm.
    pub(super) async fn finish(&self, engine: &Engine, stripe: Stripe) -> BlockResult<()> {
        let (stripes, members) = (engine.stripes(), engine.members());
        let (geometry, cache) = (stripes.geometry(), stripes.checksum_cache());
        let mut needs_examining = stripes.has_losses(stripe);
        if !self.checksums.is_empty() || !self.updated_checksums.is_empty() {
            let checksums = cache.get(members, geometry.extent_of(stripe)).await?;
            self.set_checksums(cache, &geometry, stripe);
            needs_examining |= !self.finish_overwrites(engine, &checksums, stripe).await?;
        }

        let mut last = None;
        for &nth in self.fragments.keys() {
            let address = geometry.start_of(stripe) + nth;
            let (sectors, page) =
                self.small_writes(members, nth, || stripes.poison().page(address)).await?;
            needs_examining |= stripes.poison().is_in(&page, address);
            last = Some(engine.journal().append_write(address, sectors, page));
        }
        engine.journal().commit(last).await?;
        if needs_examining {
            // The checkpoint that lets go of the old journal makes the report durable.
            engine.repairer().examine(stripe, Durability::Volatile).await?;
        }
        Ok(())
    }

    /// False if some page could not be worked out.
    async fn finish_overwrites(
        &self,
        engine: &Engine,
        checksums: &Checksums,
        stripe: Stripe,
    ) -> BlockResult<bool> {
        let (stripes, members) = (engine.stripes(), engine.members());
        let (geometry, mut is_whole) = (stripes.geometry(), true);
        let Some(slot) = stripes.tables().mapping(stripe).slot() else { return Ok(true) };
        for replay in self.overwritten(members, slot, 0..geometry.chunk_pages) {
            let mut rows = stripes.rows(checksums, stripe, slot, replay.row..replay.row + 1);
            let mut data = replay.history.changed_from(0);
            if !replay.load_into(&mut rows).await? {
                data |= rows.recover().await?[0];
                is_whole &= rows.lacking(replay.row) == 0;
            }
            // The parity goes first here too, and even if it was found right: it may have been only
            // in a drive's cache, or only at the old place of a piece that is being moved.
            let parities = columns(geometry.parity_columns());
            members.finish(rows.write(|_| parities, Durability::Durable)).await?;
            members.finish(rows.write(|_| data & !parities, Durability::Volatile)).await?;
        }
        Ok(is_whole)
    }
}

/// Says whether any fragment is left.
fn forget_before(fragments: &mut Vec<Fragment>, covers: Position) -> bool {
    fragments.retain(|fragment| fragment.position >= covers);
    !fragments.is_empty()
}
