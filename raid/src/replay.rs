//! What the journal adds up to after a crash, and putting that on the drives.
//!
//! Only each page's last state is written, and only to the slot that its stripe has at the end. So
//! an old record can never land on a slot that has since been given to another stripe.
//!
//! A stripe's entries are all in one lane, and are taken in that lane's order:
//!
//! | The entry | What it does to the stripe's [`Change`] |
//! |---|---|
//! | A write of some sectors | Lies over the page's earlier writes. One of all eight replaces them |
//! | A write whose record is lost | The same, with lost sectors for data |
//! | A map entry | Sets the slot and all checksums. Drops earlier rows, and the writes that it covers |
//! | A map entry whose record is lost | The same, but the whole stripe is lost |
//! | A row, in the stripe's slot | Sets those pages' checksums, drops the writes that it covers, and is written again, since it may be torn |
//! | A row with a source before the tail | The same, but it is on the drives already, so neither it nor an earlier one of that row is written |
//! | A row, in another slot | Nothing: the map entry that led there is lost |
//! | A row whose record is lost | Nothing: its writes are still there, and checksums guard the rest of the row |

use std::collections::BTreeMap;

use futures_util::{StreamExt, TryStreamExt, stream};
use remora_drives::Durability;
use remora_pages::Page;

use crate::engine::Engine;
use crate::error::BlockResult;
use crate::integrity::Checksum;
use crate::journal::{Entry, Footprint, Replayed, Ring, Source};
use crate::layout::Geometry;
use crate::members::{Members, Writes};
use crate::table::{ChecksumCache, Mapping, Tables};
use crate::units::{Address, Position, Sectors, Slot, Stripe};

const STRIPES_AT_ONCE: usize = 64;

#[derive(Clone, Copy)]
enum Data {
    Journal(Source),
    Zeros,
    Lost,
}

/// A small write that its stripe may not have yet.
struct Fragment {
    position: Position,
    sectors: Sectors,
    data: Data,
}

/// The sum of the entries for one stripe, which are all in one lane.
pub(crate) struct Change {
    ring: Ring,
    mapping: Option<Mapping>,
    /// Those of the latest whole-stripe write.
    checksums: Vec<Checksum>,
    /// Those of the pages updated in place since, by their place in the stripe.
    updated_checksums: BTreeMap<usize, Checksum>,
    /// By row and column, the pages that may have been torn while they were overwritten.
    overwritten: BTreeMap<(usize, usize), (Slot, Source)>,
    /// By place in the stripe, oldest first.
    fragments: BTreeMap<usize, Vec<Fragment>>,
}

pub(crate) struct Replay {
    geometry: Geometry,
    changes: BTreeMap<Stripe, Change>,
    /// Of each lane, the stripe that was last written whole.
    pub(crate) last_stripes: Vec<Stripe>,
}

impl Replay {
    pub(crate) fn new(geometry: Geometry) -> Self {
        Self { geometry, changes: BTreeMap::new(), last_stripes: Vec::new() }
    }

    /// Takes in the history of the lane that starts at `tail`.
    pub(crate) fn add_lane(&mut self, ring: Ring, tail: Position, history: Vec<Replayed>) {
        self.last_stripes.extend(history.iter().rev().find_map(|step| match step {
            Replayed::Entry(_, Entry::Map { stripe, mapping: Mapping::At(_), .. }) => Some(*stripe),
            _ => None,
        }));
        for step in history {
            match step {
                Replayed::Entry(position, Entry::Write { address, sectors, source }) => {
                    self.add_fragment(
                        ring,
                        address,
                        Fragment {
                            position,
                            sectors,
                            data: source.map_or(Data::Zeros, Data::Journal),
                        },
                    );
                }
                Replayed::Lost(position, Footprint::Sectors(address, sectors)) => {
                    self.add_fragment(
                        ring,
                        address,
                        Fragment { position, sectors, data: Data::Lost },
                    );
                }
                Replayed::Entry(_, Entry::Map { stripe, mapping, covers, checksums }) => {
                    self.change(ring, stripe).remap(mapping, covers, checksums)
                }
                Replayed::Lost(position, Footprint::Stripe(stripe)) => {
                    self.change(ring, stripe).remap(Mapping::Lost, position + 1, Vec::new())
                }
                Replayed::Entry(_, Entry::Row { stripe, slot, row, covers, cells }) => {
                    let geometry = self.geometry;
                    self.change(ring, stripe).update_row(
                        &geometry,
                        tail,
                        (slot, row),
                        covers,
                        &cells,
                    );
                }
            }
        }
    }

    fn change(&mut self, ring: Ring, stripe: Stripe) -> &mut Change {
        assert!(stripe.0 < self.geometry.stripes(), "entries are checked as they are decoded");
        self.changes.entry(stripe).or_insert_with(|| {
            let (mapping, checksums, updated_checksums, overwritten, fragments) =
                Default::default();
            Change { ring, mapping, checksums, updated_checksums, overwritten, fragments }
        })
    }

    fn add_fragment(&mut self, ring: Ring, address: Address, fragment: Fragment) {
        let (stripe, nth) = self.geometry.stripe_of(address);
        let fragments = self.change(ring, stripe).fragments.entry(nth).or_default();
        if fragment.sectors == Sectors::ALL {
            fragments.clear();
        }
        fragments.push(fragment);
    }

    /// Brings the map up to date. That comes first, since the free slots follow from it.
    pub(crate) fn update_map(&self, tables: &Tables) {
        for (&stripe, change) in &self.changes {
            change.mapping.inspect(|&mapping| _ = tables.remap(stripe, mapping));
        }
    }

    /// What the journal has for a stripe.
    pub(crate) fn of(&self, stripe: Stripe) -> Option<&Change> {
        self.changes.get(&stripe)
    }

    /// How many stripes it changes.
    pub(crate) fn stripes(&self) -> usize {
        self.changes.len()
    }

    /// How many pages are still to be destaged.
    pub(crate) fn dirty_pages(&self) -> usize {
        self.changes.values().map(|change| change.fragments.len()).sum()
    }

    /// Forgets the small writes to all but this many pages. The oldest go, since they are the
    /// likeliest to have been destaged.
    pub(crate) fn keep_newest(&mut self, pages: usize) {
        let mut by_age = Vec::new();
        for (&stripe, change) in &self.changes {
            let newest = |fragments: &[Fragment]| fragments.last().map(|it| it.position);
            by_age.extend(change.fragments.iter().map(|(&nth, all)| (newest(all), stripe, nth)));
        }
        by_age.sort_unstable();
        for (_, stripe, nth) in by_age.into_iter().rev().skip(pages) {
            self.changes.entry(stripe).and_modify(|change| _ = change.fragments.remove(&nth));
        }
    }

    /// Sets the checksums, finishes the overwrites, and copies the small writes that are left into
    /// the engine's own journal. Doing any part of it twice does no harm.
    pub(crate) async fn finish(&self, engine: &Engine, tables: &Tables) -> BlockResult<()> {
        let finish = |(&stripe, change)| Change::finish(change, engine, tables, stripe);
        stream::iter(&self.changes).map(finish).buffered(STRIPES_AT_ONCE).try_collect().await
    }
}

impl Change {
    fn remap(&mut self, mapping: Mapping, covers: Position, checksums: Vec<Checksum>) {
        (self.mapping, self.checksums) = (Some(mapping), checksums);
        self.updated_checksums.clear();
        self.overwritten.clear();
        self.fragments.retain(|_, fragments| forget_before(fragments, covers));
    }

    fn update_row(
        &mut self,
        geometry: &Geometry,
        tail: Position,
        (slot, row): (Slot, usize),
        covers: Position,
        cells: &[(usize, Source)],
    ) {
        // The record that moved the stripe there is lost. Its small writes are all that is left.
        if self.mapping.is_some_and(|mapping| mapping != Mapping::At(slot)) {
            return;
        }
        for &(column, source) in cells.iter().filter(|cell| cell.0 < geometry.columns()) {
            let nth = geometry.page_at(row, column);
            self.updated_checksums.insert(nth, source.checksum);
            if self
                .fragments
                .get_mut(&nth)
                .is_some_and(|fragments| !forget_before(fragments, covers))
            {
                self.fragments.remove(&nth);
            }
        }
        // The tail passes a small write only once its row is overwritten and flushed. Then this
        // update is on the drives, and earlier ones must not be written over it.
        if cells.iter().any(|(_, source)| source.position < tail) {
            self.overwritten.retain(|&(overwritten, _), _| overwritten != row);
        } else {
            self.overwritten
                .extend(cells.iter().map(|&(column, source)| ((row, column), (slot, source))));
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

    /// The row, the column and the new page of each cell in `slot` that may have been torn. Without
    /// the page, the checksums decide later what of the row can be had.
    pub(crate) async fn overwrites(
        &self,
        members: &Members,
        slot: Slot,
    ) -> BlockResult<Vec<(usize, usize, Option<Page>)>> {
        let mut cells = Vec::new();
        for (&(row, column), &(_, source)) in self.overwritten.iter().filter(|it| it.1.0 == slot) {
            cells.push((row, column, self.ring.read_anywhere(members, source).await?));
        }
        Ok(cells)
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

    async fn finish(&self, engine: &Engine, tables: &Tables, stripe: Stripe) -> BlockResult<()> {
        let (members, geometry) = (engine.members(), &tables.layout.geometry);
        if !self.checksums.is_empty() || !self.updated_checksums.is_empty() {
            let _held =
                engine.stripes().checksum_cache().get(members, geometry.extent_of(stripe)).await?;
            self.set_checksums(engine.stripes().checksum_cache(), geometry, stripe);
        }

        let mut needs_examining = engine.stripes().has_losses(stripe);
        if let Some(slot) = tables.mapping(stripe).slot() {
            let mut writes = Writes::default();
            for (row, column, page) in self.overwrites(members, slot).await? {
                let place = tables.layout.locate(slot, row, column);
                match page {
                    Some(page) => members.write(&mut writes, place, &[page], Durability::Volatile),
                    None => needs_examining = true,
                }
            }
            members.finish(writes).await?;
        }

        let mut last = None;
        for &nth in self.fragments.keys() {
            let address = geometry.start_of(stripe) + nth;
            let (sectors, page) =
                self.small_writes(members, nth, || engine.stripes().poison().page(address)).await?;
            needs_examining |= engine.stripes().poison().is_in(&page, address);
            last = Some(engine.journal().append_write(address, sectors, page));
        }
        engine.journal().commit(last).await?;
        if needs_examining {
            // The checkpoint that lets go of the old journal makes the report durable.
            engine.repairer().examine(stripe, Durability::Volatile).await?;
        }
        Ok(())
    }
}

/// Says whether any fragment is left.
fn forget_before(fragments: &mut Vec<Fragment>, covers: Position) -> bool {
    fragments.retain(|fragment| fragment.position >= covers);
    !fragments.is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::label::JournalState;
    use crate::layout::Layout;

    #[test]
    fn the_pages_that_were_written_last_are_kept() {
        let geometry = Geometry::plan(3, Geometry::MIN_DRIVE_PAGES, 4096).unwrap();
        let state = JournalState { epoch: 1, second_half: false, tails: vec![Position(0)] };
        let history = [7, 2, 9, 7, 3].into_iter().zip(0..).map(|(page, position)| {
            let write = Entry::Write { address: Address(page), sectors: Sectors(1), source: None };
            Replayed::Entry(Position(position), write)
        });
        let mut replay = Replay::new(geometry);
        let ring = Ring::new(&Layout::new(geometry), &state, 0);
        replay.add_lane(ring, Position(0), history.collect());

        replay.keep_newest(2);
        let kept = replay.changes.iter().flat_map(|(&stripe, change)| {
            change.fragments.keys().map(move |&nth| geometry.start_of(stripe) + nth)
        });
        assert_eq!(kept.collect::<Vec<_>>(), [Address(3), Address(7)]);
    }
}
