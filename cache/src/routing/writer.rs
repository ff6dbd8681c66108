//! Writes, zeroing and compare-and-write at their owner. The cache changes only once the store has.

use std::ops::Range;

use remora_block::{BlockError, ByteRange, Operation, Outcome, Retention};
use remora_loop::ReactorId;
use remora_pages::{PAGE_BYTES, PAGE_SIZE, Page, PageMut};

use super::message::{Piece, Reply};
use super::page_locks::PageLocks;
use crate::directory::track::VolumeIndex;
use crate::per_volume::PerVolume;
use crate::shard::Shard;

/// A piece that writes, zeroes, or compares and writes.
pub struct Change {
    pub from: ReactorId,
    pub volume: VolumeIndex,
    pub piece: Piece,
}

/// The I/O that a [`Writer`] needs.
pub trait WriteIo {
    /// Writes to the store, and later passes the result to [`Writer::finish`].
    fn start_write(&mut self, change: Change);
    /// The same for zeroing.
    fn start_zero(&mut self, change: Change);
    /// Later passes the change to [`Writer::end`], with nothing done.
    fn start_nothing(&mut self, change: Change);
    /// Reads the change's one page, unless it is `cached`, and later passes it to [`Writer::compare`].
    fn start_compare(&mut self, change: Change, cached: Option<Page>);
}

/// Lets one change at a time at a page. The methods that end a change return its reply, and the
/// reactor that this goes to.
#[derive(Default)]
pub struct Writer {
    locks: PerVolume<PageLocks<Change>>,
}

impl Writer {
    pub fn attach(&mut self, volume: VolumeIndex) {
        self.locks.reset(volume);
    }

    /// Starts a change, now or when the earlier ones on its pages have ended.
    pub fn submit(&mut self, shard: &Shard, io: &mut impl WriteIo, change: Change) {
        if let Some(change) = self.locks[change.volume].lock(change.piece.range.pages(), change) {
            start(shard, io, change);
        }
    }

    /// Goes on to write if the `current` page is what the change expects. Otherwise ends it.
    pub fn compare(
        &mut self,
        shard: &Shard,
        io: &mut impl WriteIo,
        mut change: Change,
        current: Result<Page, BlockError>,
    ) -> Option<(ReactorId, Reply)> {
        let current = match current {
            Ok(page) => page,
            Err(error) => return Some(self.end(shard, io, change, Err(error))),
        };
        let expected = change.piece.pages.remove(0);
        let bytes = change.piece.range.spans().flatten();
        match (0..).zip(bytes).find(|&(_, byte)| current[byte] != expected[byte]) {
            Some((offset, _)) => {
                Some(self.end(shard, io, change, Ok(Outcome::Miscompare { offset })))
            }
            None => {
                write(shard, io, change);
                None
            }
        }
    }

    /// Brings the cache into line with the store, and ends the change.
    pub fn finish(
        &mut self,
        shard: &mut Shard,
        io: &mut impl WriteIo,
        change: Change,
        result: Result<(), BlockError>,
    ) -> (ReactorId, Reply) {
        let (volume, Piece { range, operation, pages, .. }) = (change.volume, &change.piece);
        match (result, *operation) {
            // After a failure, only the store knows which sectors are new.
            (Err(_), _) | (_, Operation::Zero) => shard.discard(volume, range.pages()),
            (_, Operation::Write(retention)) => {
                cache_pages(shard, volume, *range, pages, retention)
            }
            _ => cache_pages(shard, volume, *range, pages, Retention::Normal),
        }
        self.end(shard, io, change, result.map(|()| Outcome::Done))
    }

    /// Ends a change, and leaves the cache as it is.
    pub fn end(
        &mut self,
        shard: &Shard,
        io: &mut impl WriteIo,
        Change { from, volume, mut piece }: Change,
        result: Result<Outcome, BlockError>,
    ) -> (ReactorId, Reply) {
        let next = self.locks[volume].unlock(piece.range.pages().start);
        next.into_iter().for_each(|change| start(shard, io, change));
        piece.pages.clear();
        (from, Reply::to(piece, result))
    }
}

/// Starts a change that has its pages to itself.
fn start(shard: &Shard, io: &mut impl WriteIo, change: Change) {
    match change.piece.operation {
        Operation::Zero if change.piece.only_waits => io.start_nothing(change),
        Operation::Zero => io.start_zero(change),
        Operation::CompareAndWrite => {
            let cached = shard.contents().peek(change.volume, change.piece.range.pages().start);
            io.start_compare(change, cached.cloned());
        }
        _ => write(shard, io, change),
    }
}

fn write(shard: &Shard, io: &mut impl WriteIo, change: Change) {
    // The write will end in the directory. By the time that its task runs, its track has come.
    shard.cpu_prefetch_track(change.volume, change.piece.range.pages().start);
    io.start_write(change);
}

fn cache_pages(
    shard: &mut Shard,
    volume: VolumeIndex,
    range: ByteRange,
    pages: &[Page],
    retention: Retention,
) {
    shard.write(volume, range.offset.div_ceil(PAGE_BYTES)..range.end() / PAGE_BYTES, retention);
    for ((number, span), page) in range.pages().zip(range.spans()).zip(pages) {
        if span.len() == PAGE_SIZE {
            shard.fill(volume, number, page);
        } else {
            merge(shard, volume, number, span, page);
        }
    }
}

/// Lays part of a page over the cached one. Without that, the rest of the page is unknown.
fn merge(shard: &mut Shard, volume: VolumeIndex, number: u64, span: Range<usize>, source: &Page) {
    let Some(cached) = shard.contents().peek(volume, number) else {
        return shard.discard(volume, number..number + 1);
    };
    let mut page = PageMut::copy_of(cached);
    page[span.clone()].copy_from_slice(&source[span]);
    shard.fill(volume, number, &page.freeze());
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::PolicyKind;

    const VOLUME: VolumeIndex = VolumeIndex(0);

    impl WriteIo for Vec<Change> {
        fn start_write(&mut self, change: Change) {
            self.push(change);
        }

        fn start_zero(&mut self, change: Change) {
            self.push(change);
        }

        fn start_nothing(&mut self, change: Change) {
            self.push(change);
        }

        fn start_compare(&mut self, change: Change, _: Option<Page>) {
            self.push(change);
        }
    }

    #[test]
    fn writes_to_a_page_go_one_by_one_and_a_failed_one_drops_it() {
        let (mut shard, mut writer) = (Shard::example(PolicyKind::Sarc), Writer::default());
        let mut started = Vec::new();
        writer.attach(VOLUME);
        for id in 0..2 {
            let mut piece = Piece::example(id, Operation::Write(Retention::Normal), 5..6);
            piece.pages.push(Page::zero());
            writer.submit(
                &shard,
                &mut started,
                Change { from: ReactorId::FIRST, volume: VOLUME, piece },
            );
        }
        assert!(shard.contents().peek(VOLUME, 5).is_none());
        for result in [Ok(()), Err(BlockError::Unavailable)] {
            assert_eq!(started.len(), 1);
            let change = started.remove(0);
            writer.finish(&mut shard, &mut started, change, result);
            assert_eq!(shard.contents().peek(VOLUME, 5).is_some(), result.is_ok());
        }
    }
}
