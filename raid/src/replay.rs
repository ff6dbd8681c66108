//! What the journal adds up to after a crash, and putting that on the drives.
//!
//! Only each page's last state is written, and only to the slot that its stripe has at the end. So
//! an old record can never land on a slot that has since been given to another stripe.

use std::collections::BTreeMap;

use futures_util::{StreamExt, TryStreamExt, stream};
use remora_drives::Durability;
use remora_reactor::Page;

use crate::engine::Engine;
use crate::error::BlockResult;
use crate::integrity::Checksum;
use crate::journal::{Entry, Footprint, Replayed, Ring, Source};
use crate::layout::Geometry;
use crate::members::Writes;
use crate::table::{Mapping, Tables};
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
struct Change {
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

    async fn finish(&self, engine: &Engine, tables: &Tables, stripe: Stripe) -> BlockResult<()> {
        let (members, geometry) = (&engine.members, &tables.layout.geometry);
        let (extent, start) = (geometry.extent_of(stripe), geometry.start_of(stripe));
        if !self.checksums.is_empty() || !self.updated_checksums.is_empty() {
            let _held = engine.checksums.get(members, extent).await?;
            engine.checksums.set(extent, start, &self.checksums);
            self.updated_checksums.iter().for_each(|(&nth, &checksum)| {
                engine.checksums.set(extent, start + nth, &[checksum])
            });
        }

        let mut writes = Writes::default();
        for (&(row, column), &(slot, source)) in &self.overwritten {
            // Without the page, the checksums decide later what of the row can be had.
            if tables.mapping(stripe) == Mapping::At(slot)
                && let Some(page) = self.ring.read(members, source).await?
            {
                members.write(
                    &mut writes,
                    tables.layout.locate(slot, row, column),
                    &[page],
                    Durability::Volatile,
                );
            }
        }
        members.finish(writes).await?;

        let mut last = None;
        for (&nth, fragments) in &self.fragments {
            let (mut sectors, mut page) = (Sectors(0), Page::zero());
            for fragment in fragments {
                let data = match fragment.data {
                    Data::Journal(source) => self.ring.read(members, source).await?,
                    Data::Zeros => Some(Page::zero()),
                    Data::Lost => None,
                };
                members.tally.lost(u64::from(data.is_none()));
                page = fragment
                    .sectors
                    .overlay(&data.unwrap_or_else(|| engine.poison.page(start + nth)), page);
                sectors = sectors.union(fragment.sectors);
            }
            last = Some(engine.append_write(start + nth, sectors, page));
        }
        match last {
            Some(ticket) => engine.lane.wait(members, ticket).await,
            None => Ok(()),
        }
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
