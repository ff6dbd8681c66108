//! Adaptive staging: whether a random miss brings the rest of its track, or all of it.

use std::ops::Range;

use remora_reactor::block::Retention;

use super::habits::Width;
use super::read::Survey;
use super::track::{Flag, Mask, count, tracks};
use super::{Read, Shard, Slot, TRACK_PAGES};

impl Shard {
    /// Notes a read that wider staging of an earlier miss has saved, or would have.
    pub(super) fn learn_staging(&mut self, read: &Read, survey: Survey) {
        let Some(index) = survey.known else { return };
        let track = &self.directory[index];
        if track.has(Flag::Probe) && self.is_recent(track) {
            let backward =
                read.pages.start < track.key.first_page() + u64::from(track.read.trailing_zeros());
            let width = if backward { Width::WholeTrack } else { Width::RestOfTrack };
            self.tenants[read.volume.index()].habits.paid_off(read.pages.start, width);
        }
    }

    /// Widens a random miss as far as has paid off in its region.
    pub(super) fn stage_around(&mut self, read: &Read) -> Range<u64> {
        let whole = self.whole_tracks(read);
        let habits = &mut self.tenants[read.volume.index()].habits;
        let staged = match habits.width(read.pages.start) {
            _ if read.retention == Retention::Low || self.allowance_pages < 2 * TRACK_PAGES => {
                read.pages.clone()
            }
            Width::Pages => read.pages.clone(),
            Width::RestOfTrack => read.pages.start..whole.end,
            Width::WholeTrack => whole.clone(),
        };
        let (mut before, mut after) = (0, 0);
        for (key, mask) in tracks(read.volume, whole) {
            let index = self.directory.find(key).expect("the read holds it");
            let track = &mut self.directory[index];
            if !track.has(Flag::Probe) {
                track.set(Flag::Probe, true);
                let earlier = Mask::MAX.checked_shr(8 - track.read.trailing_zeros()).unwrap_or(0);
                before += count(mask & !track.read & earlier);
                after += count(mask & !track.read & !earlier);
            }
        }
        habits.offered(read.pages.start, before, after);
        if staged != read.pages {
            self.stage_beside(read.volume, staged.clone());
        }
        staged
    }

    /// All the pages of a read's tracks that the volume has.
    pub(super) fn whole_tracks(&self, read: &Read) -> Range<u64> {
        let end = read.pages.end.next_multiple_of(TRACK_PAGES);
        let start = read.pages.start / TRACK_PAGES * TRACK_PAGES;
        start..end.min(self.tenants[read.volume.index()].pages())
    }

    /// Holds those of `pages` that the read before did not, in tracks that it did.
    pub(super) fn stage_beside(&mut self, volume: Slot, pages: Range<u64>) {
        for (key, mask) in tracks(volume, pages) {
            let index = self.directory.find(key).expect("the read holds it");
            let added = self.directory.hold(index, mask);
            let track = &mut self.directory[index];
            if track.ahead == 0 && added != 0 {
                track.set(Flag::Widened, true);
            }
            track.ahead |= added;
            self.allowance_pages = self.allowance_pages.saturating_sub(count(added));
            let staging = &mut self.tenants[volume.index()].workload.staging;
            staging.fetched(track.has(Flag::Widened), count(added));
        }
    }
}
