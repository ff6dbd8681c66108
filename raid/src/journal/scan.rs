//! Reading a lane back after a crash.

use std::collections::BTreeMap;

use futures_util::{StreamExt, TryStreamExt, stream};
use remora_pages::Page;

use super::entry::{Entry, Footprint, Source};
use super::header::Header;
use super::ring::Ring;
use crate::error::BlockResult;
use crate::integrity::Checksum;
use crate::layout::Layout;
use crate::members::{Members, Writes};
use crate::units::Position;

const READS_AT_ONCE: usize = 8;
/// How many headers are gone through before other arrays' tasks get to run.
const HEADERS_PER_TURN: usize = 128;

/// One step of a lane's history.
pub(crate) enum Replayed {
    /// An entry, in the record at this position.
    Entry(Position, Entry),
    /// A change that was acknowledged, and whose record has no copy left.
    Lost(Position, Footprint),
}

/// Which drives a scan reads.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Sources {
    Members,
    /// A header names its epoch and its place, so it is as good from a stale drive.
    AlsoStale,
}

/// What a lane holds from its tail on.
#[derive(Default)]
pub(crate) struct Scan {
    /// Acknowledged records are gone, and so is all word of what they changed.
    pub(crate) has_unknown_loss: bool,
    /// The history up to `acknowledged`.
    history: Vec<Replayed>,
    /// Every record before this is known to have been durable.
    acknowledged: Position,
    /// The headers that are not yet in the history, with how many copies each has.
    headers: BTreeMap<Position, (Header, usize)>,
    /// The pages of the headers from `acknowledged` on.
    header_pages: BTreeMap<Position, Page>,
}

impl Scan {
    /// Looks at every page of every copy, so that damage in the middle does not pass for the end.
    /// It writes nothing.
    pub(crate) async fn of(
        members: &Members,
        ring: &Ring,
        layout: &Layout,
        tail: Position,
    ) -> BlockResult<Self> {
        if !members.is_read_only() {
            let scan = Self::read(members, ring, layout, tail, Sources::Members).await?;
            let is_lost = |step: &Replayed| matches!(step, Replayed::Lost(..));
            if !scan.has_unknown_loss && !scan.history.iter().any(is_lost) {
                return Ok(scan);
            }
        }
        Self::read(members, ring, layout, tail, Sources::AlsoStale).await
    }

    async fn read(
        members: &Members,
        ring: &Ring,
        layout: &Layout,
        tail: Position,
        sources: Sources,
    ) -> BlockResult<Self> {
        let mut scan = Self { acknowledged: tail, ..Self::default() };
        let runs =
            ring.runs(tail, ring.pages).flat_map(|run| ring.copies().map(move |copy| (run, copy)));
        let read = async |((start, count), copy)| {
            let place = ring.locate(members, start, copy);
            let mut copies = vec![members.salvage(place, count).await?];
            if sources == Sources::AlsoStale {
                copies.extend(members.read_stale(place, count).await?);
            }
            BlockResult::Ok((start, copies))
        };
        let mut reads = stream::iter(runs).map(read).buffered(READS_AT_ONCE);
        while let Some((start, copies)) = reads.try_next().await? {
            let pages = copies.into_iter().flat_map(|pages| pages.into_iter().enumerate());
            for (position, page) in pages.filter_map(|(nth, page)| Some((start + nth, page?))) {
                let fits = |header: &Header| {
                    header.position == position && header.end <= tail + ring.pages
                };
                if let Some(mut header) = Header::decode(&page, ring, layout).filter(fits) {
                    // Echoes take most of the memory, and only bridge a gap just before their header.
                    let before = scan.headers.range(..position).next_back();
                    if before.is_some_and(|(_, (before, _))| before.end == position) {
                        header.echoes = Default::default();
                    }
                    scan.acknowledged = scan.acknowledged.max(header.acknowledged);
                    scan.headers.entry(position).or_insert((header, 0)).1 += 1;
                    scan.header_pages.insert(position, page);
                }
            }
            scan.header_pages.retain(|&position, _| position >= scan.acknowledged);
            remora_loop::yield_now().await;
        }
        scan.follow_acknowledged(members, ring, tail).await;
        Ok(scan)
    }

    async fn follow_acknowledged(
        &mut self,
        members: &Members,
        ring: &Ring,
        mut position: Position,
    ) {
        while position < self.acknowledged {
            if self.headers.len().is_multiple_of(HEADERS_PER_TURN) {
                remora_loop::yield_now().await;
            }
            if let Some((header, copies)) = self.headers.remove(&position) {
                let is_readable =
                    |&copy: &usize| members.is_readable(ring.locate(members, position, copy).role);
                members.counters.repaired_metadata(u64::from(
                    copies < ring.copies().filter(is_readable).count(),
                ));
                position = self.take(header);
                continue;
            }
            let Some(end) = self.bridge_gap(position, self.acknowledged) else { return };
            position = end;
        }
    }

    /// Takes the next header's word for what the missing records from `start` on changed, up to
    /// `limit` at most. Gives where they end, unless no header follows.
    fn bridge_gap(&mut self, start: Position, limit: Position) -> Option<Position> {
        let (_, (next, _)) = self.headers.range(start..).next()?;
        let gap = start..next.position.min(limit);
        self.has_unknown_loss |= !next.echoes.iter().any(|(echoed, _)| *echoed == start);
        for (echoed, footprints) in next.echoes.iter().filter(|(echoed, _)| gap.contains(echoed)) {
            self.history
                .extend(footprints.iter().map(|&footprint| Replayed::Lost(*echoed, footprint)));
        }
        Some(gap.end)
    }

    fn is_history_before(&self, position: Position) -> bool {
        let (Replayed::Entry(last, _) | Replayed::Lost(last, _)) = match self.history.last() {
            Some(step) => step,
            None => return true,
        };
        *last < position
    }

    /// Adds a record to the history, and gives its end.
    fn take(&mut self, Header { position, end, entries, .. }: Header) -> Position {
        assert!(position < end, "a record has a header at least");
        assert!(self.is_history_before(position), "the history is in the lane's order");
        self.history.extend(entries.into_iter().map(|entry| Replayed::Entry(position, entry)));
        end
    }

    /// The whole history: the last records count too, up to the first that was never finished.
    pub(crate) async fn finish(
        mut self,
        members: &Members,
        ring: &Ring,
    ) -> BlockResult<Vec<Replayed>> {
        let mut position = self.acknowledged;
        while let Some(((header, _), page)) =
            self.headers.remove(&position).zip(self.header_pages.remove(&position))
            && complete(members, ring, &header, page).await?
        {
            position = self.take(header);
        }
        Ok(self.history)
    }

    /// As [`Scan::finish`], with any number of members missing and no write. It also says whether
    /// the history is proven to lack nothing that was acknowledged.
    ///
    /// An acknowledged record is whole on every member that has a copy of it. So the lane ends where
    /// a member shows that a record is not. Where none is left to show it, a record counts.
    pub(crate) async fn finish_read_only(
        mut self,
        members: &Members,
        ring: &Ring,
        layout: &Layout,
    ) -> BlockResult<(Vec<Replayed>, bool)> {
        let mut position = self.acknowledged;
        let is_end_proven = loop {
            let is_its_header = move |page: &Page| {
                Header::decode(page, ring, layout).is_some_and(|it| it.position == position)
            };
            position = match self.headers.remove(&position) {
                Some((header, _)) if was_cut_short(members, ring, &header).await? => break true,
                Some((header, _)) => self.take(header),
                None if ring.is_shown_missing(members, position, is_its_header).await? => {
                    break true;
                }
                None => match self.bridge_gap(position, Position(u64::MAX)) {
                    Some(end) => end,
                    None => break false,
                },
            };
        };
        Ok((self.history, is_end_proven && !self.has_unknown_loss))
    }
}

/// The pages that a record carries.
fn carried(header: &Header) -> impl Iterator<Item = Source> {
    let sources = header.entries.iter().flat_map(Entry::sources);
    sources.filter(|source| source.position > header.position)
}

/// Whether a member shows that a page of the record was never written.
async fn was_cut_short(members: &Members, ring: &Ring, header: &Header) -> BlockResult<bool> {
    for source in carried(header) {
        if ring.read_anywhere(members, source).await?.is_none()
            && ring
                .is_shown_missing(members, source.position, |page| {
                    Checksum::of(page) == source.checksum
                })
                .await?
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether all of a record that may have been cut short is there. If so, it is first given all
/// its copies: recovery is about to act on it, and must find it again after another crash.
async fn complete(
    members: &Members,
    ring: &Ring,
    header: &Header,
    header_page: Page,
) -> BlockResult<bool> {
    let reads = stream::iter(carried(header))
        .map(|source| async move { Ok((source.position, ring.read(members, source).await?)) });
    let mut pages: BTreeMap<Position, Option<Page>> =
        reads.buffered(READS_AT_ONCE).try_collect().await?;
    pages.insert(header.position, Some(header_page));
    let Some(pages) = pages
        .into_values()
        .collect::<Option<Vec<_>>>()
        .filter(|pages| pages.len() == header.end - header.position)
    else {
        return Ok(false);
    };
    // The bytes are the same as those that are right already, so a torn write cannot harm them.
    let mut writes = Writes::default();
    ring.copies().for_each(|copy| ring.write(members, &mut writes, header.position, &pages, copy));
    members.finish(writes).await.map(|()| true)
}
