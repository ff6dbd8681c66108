//! Reading a lane back after a crash.

use std::collections::BTreeMap;

use futures_util::{StreamExt, TryStreamExt, stream};
use remora_reactor::Page;

use super::header::Header;
use super::{Entry, Footprint, Ring};
use crate::error::BlockResult;
use crate::layout::Geometry;
use crate::members::{Members, Writes};
use crate::units::Position;

const READS_AT_ONCE: usize = 8;

/// One step of a lane's history.
pub(crate) enum Replayed {
    /// An entry, in the record at this position.
    Entry(Position, Entry),
    /// A change that was acknowledged, and whose record has no copy left.
    Lost(Position, Footprint),
    /// As `Lost`, but even what it changed is not known.
    Unknown,
}

struct Copies {
    header: Header,
    page: Page,
    count: usize,
}

/// The lane's history from `tail` on, up to the first record that was never finished.
///
/// Every page of both copies is looked at, so damage in the middle does not pass for the end.
pub(crate) async fn scan(
    members: &Members,
    ring: &Ring,
    geometry: &Geometry,
    tail: Position,
) -> BlockResult<Vec<Replayed>> {
    let mut found = find_headers(members, ring, geometry, tail).await?;
    let acknowledged =
        found.values().map(|copies| copies.header.acknowledged).max().unwrap_or(tail);
    let (mut history, mut position) = (Vec::new(), tail);
    loop {
        if let Some(Copies { header, page, count }) = found.remove(&position) {
            if position < acknowledged {
                let readable = (0..2)
                    .filter(|&copy| members.is_readable(ring.locate(position, copy).0))
                    .count();
                members.tally.repaired_metadata(u64::from(count < readable));
            } else if !complete(members, ring, &header, page).await? {
                return Ok(history);
            }
            history
                .extend(header.entries.into_iter().map(|entry| Replayed::Entry(position, entry)));
            position = header.end;
        } else if let Some((_, next)) =
            found.range(position..).next().filter(|_| position < acknowledged)
        {
            let gap = position..next.header.position.min(acknowledged);
            if !next.header.echoes.iter().any(|(echoed, _)| *echoed == position) {
                history.push(Replayed::Unknown);
            }
            for (echoed, footprints) in
                next.header.echoes.iter().filter(|(echoed, _)| gap.contains(echoed))
            {
                history
                    .extend(footprints.iter().map(|&footprint| Replayed::Lost(*echoed, footprint)));
            }
            position = gap.end;
        } else {
            return Ok(history);
        }
    }
}

async fn find_headers(
    members: &Members,
    ring: &Ring,
    geometry: &Geometry,
    tail: Position,
) -> BlockResult<BTreeMap<Position, Copies>> {
    let runs = ring.runs(tail, ring.pages).flat_map(|run| [(run, 0), (run, 1)]);
    let read = async |((start, count), copy)| {
        members.salvage(ring.locate(start, copy), count).await.map(|pages| (start, pages))
    };
    let mut reads = stream::iter(runs).map(read).buffered(READS_AT_ONCE);
    let mut found = BTreeMap::new();
    while let Some((start, pages)) = reads.try_next().await? {
        for (position, page) in
            pages.into_iter().enumerate().filter_map(|(nth, page)| Some((start + nth, page?)))
        {
            let fits =
                |header: &Header| header.position == position && header.end <= tail + ring.pages;
            if let Some(header) = Header::decode(&page, ring, geometry).filter(fits) {
                // Only a record that may be unfinished is written again, and those are the last.
                found.entry(position).or_insert(Copies { header, page, count: 0 }).count += 1;
            }
        }
    }
    Ok(found)
}

/// Whether all of a record that may have been cut short is there. If so, it is first given both
/// its copies: recovery is about to act on it, and must find it again after another crash.
async fn complete(
    members: &Members,
    ring: &Ring,
    header: &Header,
    header_page: Page,
) -> BlockResult<bool> {
    let carried = header
        .entries
        .iter()
        .flat_map(Entry::sources)
        .filter(|source| source.position > header.position);
    let reads = stream::iter(carried)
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
    (0..2).for_each(|copy| ring.write(members, &mut writes, header.position, &pages, copy));
    members.finish(writes).await.map(|()| true)
}
