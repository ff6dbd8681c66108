//! The pages that a shard holds, and the account of why it fetched each.
//!
//! A page counts as held from the moment that the shard decides to fetch it. The data comes later,
//! through [`Contents::fill`], or never, in a replay; so both make the same decisions.

pub mod outbox;
pub mod read;
pub mod volumes;

use std::collections::BTreeSet;
use std::ops::Range;

use remora_block::Retention;
use remora_pages::Page;

use self::outbox::Outbox;
use self::read::Read;
use self::volumes::Volumes;
use crate::directory::Directory;
use crate::directory::track::{
    Flag, Key, ListId, Mask, Run, TRACK_PAGES, Track, TrackIndex, VolumeIndex, count,
    page_in_track, spans, tracks,
};

/// When a read moves a track from SEQ to RANDOM.
#[derive(Clone, Copy)]
pub enum Promotion {
    Never,
    /// When one of its pages is read a second time.
    OnReread,
    Always,
}

/// Others may reorder tracks and label them. Only this type changes which pages they hold.
pub struct Contents {
    capacity_pages: u64,
    directory: Directory,
    volumes: Volumes,
    outbox: Outbox,
    budget_pages: u64,
    evicted_pages: u64,
}

impl Contents {
    pub fn new(capacity_pages: u64, volumes: Volumes) -> Self {
        Self {
            capacity_pages,
            directory: Directory::new(capacity_pages),
            volumes,
            outbox: Outbox::default(),
            budget_pages: u64::MAX,
            evicted_pages: 0,
        }
    }

    pub fn capacity_pages(&self) -> u64 {
        self.capacity_pages
    }

    pub fn evicted_pages(&self) -> u64 {
        self.evicted_pages
    }

    /// How many more pages may be fetched that no host has asked for.
    pub fn budget_pages(&self) -> u64 {
        self.budget_pages
    }

    pub fn set_budget_pages(&mut self, pages: u64) {
        self.budget_pages = pages;
    }

    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    pub fn volumes(&self) -> &Volumes {
        &self.volumes
    }

    pub fn volumes_mut(&mut self) -> &mut Volumes {
        &mut self.volumes
    }

    pub fn outbox(&mut self) -> &mut Outbox {
        &mut self.outbox
    }

    /// Moves a track to the top of `list`.
    #[inline]
    pub fn raise(&mut self, index: TrackIndex, list: ListId) {
        self.directory.raise(index, list);
    }

    #[inline]
    pub fn set_run(&mut self, index: TrackIndex, run: Run) {
        self.directory[index].run = run;
    }

    #[inline]
    pub fn set_flag(&mut self, index: TrackIndex, flag: Flag, value: bool) {
        self.directory[index].set(flag, value);
    }

    /// Whether a track was used so lately that random reads would seldom come back to it by chance.
    #[inline]
    pub fn is_recent(&self, track: &Track) -> bool {
        let volume_pages = self.volumes.size_pages(track.key.volume()) / self.volumes.shards();
        let window = self.capacity_pages.min(volume_pages) / TRACK_PAGES / 8;
        self.directory.age(track) <= window.max(4)
    }

    /// Appends `pages` to `data`, as far as they have arrived. Returns whether that was all.
    #[inline]
    pub fn gather(&self, volume: VolumeIndex, pages: Range<u64>, data: &mut Vec<Page>) -> bool {
        for (key, mask) in tracks(volume, pages) {
            let Some(track) = self.directory.get(key) else { return false };
            let places = mask.trailing_zeros() as usize..8 - mask.leading_zeros() as usize;
            for page in &track.pages[places] {
                let Some(page) = page else { return false };
                data.push(page.clone());
            }
        }
        true
    }

    /// A page's data, if it has arrived.
    pub fn peek(&self, volume: VolumeIndex, page: u64) -> Option<&Page> {
        self.directory.get(Key::of(volume, page))?.pages[page_in_track(page)].as_ref()
    }

    /// Gives a page its data, unless it has been evicted since it was wanted.
    pub fn fill(&mut self, volume: VolumeIndex, page: u64, data: &Page) {
        if let Some(index) = self.directory.find(Key::of(volume, page))
            && self.directory[index].held >> page_in_track(page) & 1 == 1
        {
            self.directory[index].pages[page_in_track(page)] = Some(data.clone());
        }
    }

    /// Holds pages that a host has written whole. The caller then fills them.
    pub fn write(&mut self, volume: VolumeIndex, pages: Range<u64>, retention: Retention) {
        for (key, mask) in tracks(volume, pages) {
            let list = if retention == Retention::Low { ListId::Spent } else { ListId::Random };
            let (index, known) = self.admit(key, list);
            if known && retention == Retention::Normal {
                self.directory.raise(index, self.directory[index].list());
            }
            self.directory.hold(index, mask);
            let track = &mut self.directory[index];
            let overwritten = count(track.ahead & mask);
            track.ahead &= !mask;
            self.volumes.workload_mut(volume).staging.wasted(track.has(Flag::Widened), overwritten);
        }
    }

    /// Forgets `pages`.
    pub fn discard(&mut self, volume: VolumeIndex, pages: Range<u64>) {
        for (key, mask) in tracks(volume, pages) {
            if let Some(index) = self.directory.find(key) {
                self.directory.release(index, mask);
            }
        }
    }

    /// Finds a track, or adds it to `list`. Also says whether it was there.
    pub fn admit(&mut self, key: Key, list: ListId) -> (TrackIndex, bool) {
        match self.directory.find(key) {
            Some(index) => (index, true),
            None => (self.directory.insert(key, list), false),
        }
    }

    /// Holds a read's pages, marks them read and raises their tracks. New tracks go to `list`.
    /// `run` is the stream that the read belongs to; without one, the tracks lose theirs.
    #[inline]
    pub fn touch(&mut self, read: &Read, run: Option<Run>, list: ListId, promotion: Promotion) {
        for (key, mask) in read.tracks() {
            let (index, again) = self.touch_track(read, key, mask, list, promotion);
            if run.is_some() || again {
                self.directory[index].run = run.unwrap_or_default();
            }
        }
    }

    /// Does that for one track. Also says whether a page of it has now been read twice.
    #[inline]
    pub fn touch_track(
        &mut self,
        read: &Read,
        key: Key,
        mask: Mask,
        list: ListId,
        promotion: Promotion,
    ) -> (TrackIndex, bool) {
        let (index, known) = self.admit(key, list);
        let resumed = read.resumes_page && key.first_page() <= read.pages.start;
        let entered = if resumed { mask & (mask - 1) } else { mask };
        let again = self.directory[index].read & entered != 0;
        if self.directory[index].has(Flag::Probe) && !self.is_recent(&self.directory[index]) {
            self.directory[index].set(Flag::Probe, false);
        }
        if let Some(list) =
            destination(&self.directory[index], again, list, read.retention, promotion)
            && (known || list != self.directory[index].list())
        {
            self.directory.raise(index, list);
        }
        self.mark_read(index, mask);
        (index, again)
    }

    /// Holds the pages of `mask`, and records that a host has read them.
    #[inline]
    pub fn mark_read(&mut self, index: TrackIndex, mask: Mask) {
        if mask & !self.directory[index].read == 0 {
            return;
        }
        let added = self.directory.hold(index, mask);
        let track = &mut self.directory[index];
        let staging = &mut self.volumes.workload_mut(track.key.volume()).staging;
        staging.demand_pages += count(added);
        staging.used(track.has(Flag::Widened), count(track.ahead & mask));
        track.ahead &= !mask;
        track.read |= mask;
    }

    /// Holds the pages of `mask` that a track lacks, asks for them, and returns them.
    fn fetch(&mut self, index: TrackIndex, mask: Mask) -> Mask {
        let (key, added) = (self.directory[index].key, self.directory.hold(index, mask));
        self.budget_pages = self.budget_pages.saturating_sub(count(added));
        let extent_pages = self.volumes.extent_pages(key.volume());
        spans(key, added).for_each(|span| self.outbox.fetch(key.volume(), span, extent_pages));
        added
    }

    /// Fetches the pages of `mask` that a track lacks, because a host has hinted at them.
    #[inline]
    pub fn fetch_hinted(&mut self, index: TrackIndex, mask: Mask) {
        let added = self.fetch(index, mask);
        let volume = self.directory[index].key.volume();
        self.volumes.workload_mut(volume).staging.hinted_pages += count(added);
    }

    /// Fetches the pages of `mask` that a track lacks, as read-ahead, and returns them.
    #[inline]
    pub fn fetch_ahead(&mut self, index: TrackIndex, mask: Mask) -> Mask {
        let added = self.fetch(index, mask);
        self.count_guess(index, added, false);
        added
    }

    /// Holds the rest of `pages`, in the tracks of a read that has just missed. The caller stages
    /// them together with the read's own.
    pub fn widen(&mut self, volume: VolumeIndex, pages: Range<u64>) {
        for (key, mask) in tracks(volume, pages) {
            let index = self.directory.find(key).expect("the read holds it");
            let added = self.directory.hold(index, mask);
            self.budget_pages = self.budget_pages.saturating_sub(count(added));
            self.count_guess(index, added, true);
        }
    }

    /// A track has one flag for the reason of its unread guesses, so the earliest reason stands.
    #[inline]
    fn count_guess(&mut self, index: TrackIndex, added: Mask, widened: bool) {
        let track = &mut self.directory[index];
        if track.ahead == 0 && added != 0 {
            track.set(Flag::Widened, widened);
        }
        track.ahead |= added;
        let staging = &mut self.volumes.workload_mut(track.key.volume()).staging;
        staging.fetched(track.has(Flag::Widened), count(added));
    }

    /// Drops a track to make room.
    #[inline]
    pub fn evict(&mut self, index: TrackIndex) {
        let track = &self.directory[index];
        let staging = &mut self.volumes.workload_mut(track.key.volume()).staging;
        staging.wasted(track.has(Flag::Widened), count(track.ahead));
        self.evicted_pages += count(track.held);
        self.directory.remove(index);
    }

    /// Drops some tracks of `volumes`. Start with `from` at 0, and go on from what it returns.
    pub fn sweep(
        &mut self,
        volumes: &BTreeSet<VolumeIndex>,
        from: TrackIndex,
    ) -> Option<TrackIndex> {
        const STEP: TrackIndex = 4096;
        let end = (from + STEP).min(self.directory.entries());
        for index in from..end {
            let track = &self.directory[index];
            if track.held != 0 && volumes.contains(&track.key.volume()) {
                self.directory.remove(index);
            }
        }
        (end < self.directory.entries()).then_some(end)
    }
}

/// The list to whose top a track goes when it is read, if it moves at all.
#[inline]
fn destination(
    track: &Track,
    again: bool,
    new: ListId,
    retention: Retention,
    promotion: Promotion,
) -> Option<ListId> {
    let list = track.list();
    if retention == Retention::Low {
        // One host's indifference does not evict what another is using.
        return (list != ListId::Random || track.held == 0).then_some(ListId::Spent);
    }
    Some(match (list, promotion) {
        (ListId::Hinted | ListId::Spent, _) => new,
        (_, Promotion::Never) => list,
        (_, Promotion::OnReread) if !again => list,
        _ => ListId::Random,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::statistics::Guesses;

    #[test]
    fn a_track_leaves_seq_as_its_promotion_says() {
        use ListId::{Random, Sequential};
        for (promotion, expected) in [
            (Promotion::Never, [Sequential, Sequential]),
            (Promotion::OnReread, [Sequential, Random]),
            (Promotion::Always, [Random, Random]),
        ] {
            let mut contents = Contents::new(64, Volumes::example(1));
            let index = contents.admit(Key::of(VolumeIndex(0), 0), Sequential).0;
            let lists = [(); 2].map(|()| {
                contents.touch(&Read::example(0..1), None, Random, promotion);
                contents.directory[index].list()
            });
            assert_eq!(lists, expected);
        }
    }

    #[test]
    fn every_page_read_ahead_ends_up_used_or_wasted() {
        let mut contents = Contents::new(64, Volumes::example(1));
        contents.set_budget_pages(10);
        let index = contents.admit(Key::of(VolumeIndex(0), 0), ListId::Sequential).0;
        contents.fetch_ahead(index, 0xff);
        contents.mark_read(index, 0x07);
        contents.write(VolumeIndex(0), 7..8, Retention::Normal);
        contents.evict(index);
        let expected = Guesses { pages: 8, used_pages: 3, wasted_pages: 5 };
        assert_eq!(contents.volumes.staging().read_ahead, expected);
        assert_eq!((contents.budget_pages(), contents.evicted_pages()), (2, 8));
    }
}
