//! Finding streams, and handing them from shard to shard.
//!
//! A stream has no record of its own. Its [`Run`] is kept in the track that it read last, and in
//! those read ahead for it, so any number of streams cost no memory.

use remora_pages::PAGE_BYTES;

use crate::contents::Contents;
use crate::contents::outbox::{Handover, ShardMessage};
use crate::contents::read::Read;
use crate::directory::track::{
    Flag, Key, ListId, Run, TRACK_PAGES, Track, TrackIndex, VolumeIndex, page_in_track,
};
use crate::statistics::Stream;

/// A read continues a stream if it skips no more pages than this.
const MAX_GAP_PAGES: u64 = 3;

/// A run of this many requests is no accident, however long ago its last one was.
pub const ESTABLISHED_REQUESTS: u8 = 4;

/// Streams are looked for among this many of each list's newest tracks.
const STREAM_SEARCH_TRACKS: usize = 8192;

const HANDOVER_BUCKETS: u64 = 256;

#[derive(Default)]
pub struct Streams {
    /// Those that other shards have seen reach one of this shard's extents, by their next track.
    handovers: Vec<Option<(Key, Run)>>,
}

impl Streams {
    /// The stream that a read nearly continues.
    pub fn predecessor(&mut self, contents: &Contents, read: &Read) -> Option<Run> {
        let (volume, start) = (read.volume, read.pages.start);
        if read.resumes_page
            && let Some(run) = live_run(contents, volume, start)
        {
            return Some(run);
        }
        if contents.volumes().is_border(volume, start) {
            // Read-ahead brings a stream's state along, in case the handover is late.
            let key = Key::of(volume, start);
            let expecting = |track: &&Track| track.ahead & 1 == 1 && !track.has(Flag::Widened);
            let inherited = contents.directory().get(key).filter(expecting).map(|track| track.run);
            return self.take_handover(key).max(inherited);
        }
        let mut near = (start.saturating_sub(MAX_GAP_PAGES + 1)..start).rev();
        near.find_map(|page| live_run(contents, volume, page))
    }

    /// The stream that a read continues exactly, however long ago that was.
    pub fn cached_predecessor(&mut self, contents: &Contents, read: &Read) -> Option<Run> {
        if contents.volumes().is_border(read.volume, read.pages.start) {
            return self.predecessor(contents, read);
        }
        let page = read.pages.start.checked_sub(1)?;
        let track = contents.directory().get(Key::of(read.volume, page))?;
        (track.read >> page_in_track(page) & 1 == 1).then_some(track.run)
    }

    /// The stream that another shard has handed over at the track `key`.
    pub fn take_handover(&mut self, key: Key) -> Option<Run> {
        let (_, run) = self.handovers.get_mut(bucket(key))?.take_if(|(known, _)| *known == key)?;
        Some(run)
    }

    fn keep_handover(&mut self, key: Key, run: Run) {
        if self.handovers.len() <= bucket(key) {
            self.handovers.resize(bucket(key) + 1, None);
        }
        self.handovers[bucket(key)] = Some((key, run));
    }

    /// Tells the next extent's owner of a stream, if it has reached a border.
    #[inline]
    pub fn hand_over(&mut self, contents: &mut Contents, volume: VolumeIndex, handover: Handover) {
        let (volumes, page) = (contents.volumes(), handover.page);
        if volumes.is_border(volume, page) && page < volumes.size_pages(volume) {
            match volumes.remote_owner(volume, page) {
                Some(owner) => {
                    contents.outbox().send(owner, volume, ShardMessage::Handover(handover))
                }
                None => self.take_over(contents, volume, handover),
            }
        }
    }

    /// Takes in a stream at a border. A host with several requests out may have read on from there
    /// already; the run is then added to what it has read, and passed on if need be.
    pub fn take_over(&mut self, contents: &mut Contents, volume: VolumeIndex, handover: Handover) {
        let Handover { page, run, request_end } = handover;
        let border = page + contents.volumes().extent_pages(volume);
        let mut head: Option<TrackIndex> = None;
        let mut end = page;
        while end < border
            && end.is_multiple_of(TRACK_PAGES)
            && let Some(index) = contents.directory().find(Key::of(volume, end))
            && let track = &contents.directory()[index]
            && track.read & 1 == 1
            && track.run.requests() > 0
            && contents.is_recent(track)
        {
            (head, end) = (Some(index), end + u64::from(track.read.trailing_ones()));
        }
        let Some(head) = head else { return self.keep_handover(Key::of(volume, page), run) };
        let known = contents.directory()[head].run;
        let requests = if end > request_end { known.requests() } else { 0 };
        let joined = run.extended(requests, end - page);
        if joined > known {
            contents.set_run(head, joined);
            let onward = Handover { page: end, run: joined, request_end: end.max(request_end) };
            self.hand_over(contents, volume, onward);
        }
    }

    /// A volume's established streams whose next read falls to this shard.
    pub fn list(&self, contents: &Contents, volume: VolumeIndex) -> Vec<Stream> {
        let lists = [ListId::Random, ListId::Sequential, ListId::Spent].into_iter();
        let newest =
            lists.flat_map(|list| contents.directory().walk(list).take(STREAM_SEARCH_TRACKS));
        let heads = newest.filter(|track| track.key.volume() == volume && is_head(contents, track));
        let handed_over =
            self.handovers.iter().flatten().filter(|(key, run)| {
                key.volume() == volume && run.requests() >= ESTABLISHED_REQUESTS
            });
        heads
            .map(|track| (track.read_end(), track.run))
            .chain(handed_over.map(|&(key, run)| (key.first_page(), run)))
            .map(|(page, run)| Stream {
                next_offset: page * PAGE_BYTES,
                length_bytes: run.pages() * PAGE_BYTES,
            })
            .collect()
    }
}

fn bucket(key: Key) -> usize {
    (key.hash() % HANDOVER_BUCKETS) as usize
}

/// The stream that has read `page`, if it may still be going.
fn live_run(contents: &Contents, volume: VolumeIndex, page: u64) -> Option<Run> {
    let track = contents.directory().get(Key::of(volume, page))?;
    let live = track.run.requests() >= ESTABLISHED_REQUESTS || contents.is_recent(track);
    (track.read >> page_in_track(page) & 1 == 1 && live).then_some(track.run)
}

/// Whether a track is the last that a stream has read.
fn is_head(contents: &Contents, track: &Track) -> bool {
    let (volume, next) = (track.key.volume(), track.read_end());
    let read_on = || {
        let successor = contents.directory().get(Key::of(volume, next));
        successor.is_some_and(|successor| successor.read >> page_in_track(next) != 0)
    };
    track.read != 0
        && track.run.requests() >= ESTABLISHED_REQUESTS
        && contents.directory().age(track) < STREAM_SEARCH_TRACKS as u64
        && !contents.volumes().is_border(volume, next)
        && !read_on()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::contents::Promotion;
    use crate::contents::volumes::Volumes;

    #[test]
    fn a_stream_survives_a_gap_of_three_pages_but_not_of_four() {
        let (mut contents, run) =
            (Contents::new(1024, Volumes::example(1)), Run::default().extended(2, 8));
        contents.touch(&Read::example(0..8), Some(run), ListId::Random, Promotion::Never);
        let before =
            |page| Streams::default().predecessor(&contents, &Read::example(page..page + 1));
        assert_eq!([8, 11, 12].map(before), [Some(run), Some(run), None]);
    }

    #[test]
    fn a_stream_that_is_handed_over_is_listed_until_it_reads_on() {
        let (mut contents, mut streams) =
            (Contents::new(1024, Volumes::example(2)), Streams::default());
        let run = Run::default().extended(ESTABLISHED_REQUESTS, 128);
        streams.take_over(
            &mut contents,
            VolumeIndex(0),
            Handover { page: 128, run, request_end: 128 },
        );
        assert_eq!(streams.list(&contents, VolumeIndex(0)).len(), 1);
        assert_eq!(streams.predecessor(&contents, &Read::example(128..129)), Some(run));
        assert_eq!(streams.list(&contents, VolumeIndex(0)), []);
    }
}
