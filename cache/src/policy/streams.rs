//! Finding streams, and handing them from shard to shard.
//!
//! A stream has no record of its own. Its [`Run`] is kept in the track that it read last, and in
//! those read ahead for it, so any number of streams cost no memory.

use super::read::Survey;
use super::track::{Flag, Index, Key, Run, Track, place};
use super::{Note, Read, Shard, Slot, TRACK_PAGES};

/// A read continues a stream if it skips no more pages than this.
const MAX_GAP_PAGES: u64 = 3;

/// A run of this many requests is no accident, however long ago its last one was.
pub const ESTABLISHED_STEPS: u8 = 4;

/// The streams that other shards have seen reach one of this shard's extents.
#[derive(Default)]
pub struct Borders(Vec<Option<(Key, Run)>>);

impl Borders {
    const PLACES: u64 = 256;

    fn place(key: Key) -> usize {
        (key.hash() % Self::PLACES) as usize
    }

    fn put(&mut self, key: Key, run: Run) {
        if self.0.len() <= Self::place(key) {
            self.0.resize(Self::place(key) + 1, None);
        }
        self.0[Self::place(key)] = Some((key, run));
    }

    /// A volume's streams that have yet to read on, each with its next page.
    pub fn waiting(&self, volume: Slot) -> impl Iterator<Item = (u64, Run)> {
        let own = self.0.iter().flatten().filter(move |(key, _)| key.volume() == volume);
        own.map(|&(key, run)| (key.first_page(), run))
    }

    /// The stream that was about to read the track `key`.
    pub fn take(&mut self, key: Key) -> Option<Run> {
        let (_, run) = self.0.get_mut(Self::place(key))?.take_if(|(known, _)| *known == key)?;
        Some(run)
    }
}

impl Shard {
    /// Whether a track was used so lately that random reads would seldom come back to it by chance.
    pub(super) fn is_recent(&self, track: &Track) -> bool {
        let volume_pages = self.tenants[track.key.volume().index()].pages() / self.shards as u64;
        let window = self.capacity_pages.min(volume_pages) / TRACK_PAGES / 8;
        self.directory.age(track) <= window.max(4)
    }

    /// Whether the page before `page` belongs to another shard.
    pub(super) fn is_border(&self, volume: Slot, page: u64) -> bool {
        self.shards > 1 && page.is_multiple_of(self.tenants[volume.index()].extent_pages)
    }

    /// The stream that a read nearly continues.
    pub(super) fn predecessor(&mut self, read: &Read) -> Option<Run> {
        let (volume, start) = (read.volume, read.pages.start);
        if read.resumes_page
            && let Some(run) = self.live_run(volume, start)
        {
            return Some(run);
        }
        if self.is_border(volume, start) {
            // Read-ahead brings a stream's state along, in case the note is late.
            let key = Key::of(volume, start);
            let expecting = |track: &&Track| track.ahead & 1 == 1 && !track.has(Flag::Widened);
            let inherited = self.directory.get(key).filter(expecting).map(|track| track.run);
            return self.borders.take(key).max(inherited);
        }
        let mut near = (start.saturating_sub(MAX_GAP_PAGES + 1)..start).rev();
        near.find_map(|page| self.live_run(volume, page))
    }

    /// The stream that has read `page`, if it may still be going.
    fn live_run(&self, volume: Slot, page: u64) -> Option<Run> {
        let track = self.directory.get(Key::of(volume, page))?;
        let live = track.run.steps() >= ESTABLISHED_STEPS || self.is_recent(track);
        (track.read >> place(page) & 1 == 1 && live).then_some(track.run)
    }

    /// The stream that a read continues exactly, however long ago that was.
    pub(super) fn cached_predecessor(&mut self, read: &Read) -> Option<Run> {
        if self.is_border(read.volume, read.pages.start) {
            return self.predecessor(read);
        }
        let page = read.pages.start.checked_sub(1)?;
        let track = self.directory.get(Key::of(read.volume, page))?;
        (track.read >> place(page) & 1 == 1).then_some(track.run)
    }

    /// The run that a read makes of the one `before` it.
    pub(super) fn advance(&mut self, read: &Read, survey: Survey, before: Option<Run>) -> Run {
        let pages = read.pages.end - read.pages.start;
        let pages = pages - u64::from(read.resumes_page && before.is_some());
        let before = before.unwrap_or_default();
        let run = before.extended(u8::from(read.starts_request() || before.steps() == 0), pages);
        if read.starts_request() && survey.fresh {
            let tenant = &mut self.tenants[read.volume.index()];
            tenant.habits.stepped(before, run, read.request_pages());
            tenant.workload.first_reads += 1;
            tenant.workload.sequential_reads += u64::from(before.steps() > 0);
        }
        run
    }

    /// Tells the next extent's owner of a read that has reached its border.
    pub(super) fn hand_over(&mut self, read: &Read, run: Run) {
        self.hand_over_at(read.volume, read.pages.end, run, read.request.end);
    }

    pub(super) fn hand_over_at(&mut self, volume: Slot, page: u64, run: Run, request_end: u64) {
        if self.is_border(volume, page) && page < self.tenants[volume.index()].pages() {
            self.tell(volume, page, Note::Handover { page, run, request_end });
        }
    }

    /// Takes in a stream at `page`. A host with several requests out may have read on from there
    /// already; the run is then added to what it has read, and passed on if need be.
    pub(super) fn take_over(&mut self, volume: Slot, page: u64, run: Run, request_end: u64) {
        let border = page + self.tenants[volume.index()].extent_pages;
        let mut head: Option<Index> = None;
        let mut end = page;
        while end < border
            && end.is_multiple_of(TRACK_PAGES)
            && let Some(index) = self.directory.find(Key::of(volume, end))
            && let track = &self.directory[index]
            && track.read & 1 == 1
            && track.run.steps() > 0
            && self.is_recent(track)
        {
            (head, end) = (Some(index), end + u64::from(track.read.trailing_ones()));
        }
        let Some(head) = head else { return self.borders.put(Key::of(volume, page), run) };
        let known = self.directory[head].run;
        let steps = if end > request_end { known.steps() } else { 0 };
        let joined = run.extended(steps, end - page);
        if joined > known {
            self.directory[head].run = joined;
            self.hand_over_at(volume, end, joined, end.max(request_end));
        }
    }
}
