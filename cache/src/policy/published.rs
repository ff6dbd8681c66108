//! SARC as published, and the LRU variants that its paper compares it with.
//!
//! These stage whole tracks, and take a track whose predecessor has been read for part of a stream.

use std::ops::Range;

use super::read::Survey;
use super::read_ahead::DEGREE_TRACKS;
use super::track::{Flag, Key, ListId, Run, tracks};
use super::{Read, Shard, TRACK_PAGES};
use crate::Policy;

/// The paper's T: a miss on a track whose counter has reached this is sequential.
const THRESHOLD: u8 = 2;

/// How many tracks before the end of a read-ahead the next one is triggered.
const TRIGGER_OFFSET: u64 = 3;

impl Shard {
    pub(super) fn read_published(&mut self, read: &Read, survey: Survey) -> Range<u64> {
        let policy = self.config.policy;
        let run = self.count_tracks(read, survey);
        let sequential = survey.missing && run.steps() >= THRESHOLD && policy != Policy::Lru;
        let list = if sequential && policy != Policy::LruTop {
            ListId::Sequential
        } else {
            ListId::Random
        };
        self.touch_tracks(read, run, list);
        let whole = self.whole_tracks(read);
        if survey.fresh {
            self.hand_over_at(read.volume, whole.end, run, read.request.end);
        }
        let widen = survey.missing && self.allowance_pages >= 2 * TRACK_PAGES;
        let staged = if widen { whole } else { read.pages.clone() };
        if widen {
            self.stage_beside(read.volume, staged.clone());
        }
        if sequential {
            self.balance.sequential_miss();
        }
        if sequential && read.ends_request() || survey.trigger.is_some() {
            self.read_ahead_published(read, run);
        }
        staged
    }

    /// The counter of a read's tracks: that of the first unread one's predecessor, and one more.
    fn count_tracks(&mut self, read: &Read, survey: Survey) -> Run {
        let mut before = None;
        let mut unread = None;
        for (key, _) in tracks(read.volume, read.pages.clone()) {
            match self.directory.get(key).filter(|track| track.read != 0) {
                Some(track) => before = Some(track.run),
                None => {
                    unread = Some(key);
                    break;
                }
            }
        }
        let run = unread.map_or(before.unwrap_or_default(), |key| {
            let first = key.first_page();
            let before = before.or_else(|| match first.checked_sub(1) {
                Some(_) if self.is_border(read.volume, first) => self.borders.take(key),
                Some(page) => Some(self.directory.get(Key::of(read.volume, page))?.run),
                None => None,
            });
            let before = before.unwrap_or_default();
            let steps = u8::from(read.starts_request() || before.steps() == 0);
            before.extended(steps, read.pages.end.next_multiple_of(TRACK_PAGES) - first)
        });
        if survey.fresh && read.starts_request() {
            let workload = &mut self.tenants[read.volume.index()].workload;
            workload.first_reads += 1;
            workload.sequential_reads += u64::from(run.steps() >= THRESHOLD);
        }
        run
    }

    /// Raises a read's tracks, clears their triggers, and fixes the counters that are not yet set.
    fn touch_tracks(&mut self, read: &Read, run: Run, list: ListId) {
        for (key, mask) in tracks(read.volume, read.pages.clone()) {
            let counted = self.directory.get(key).filter(|track| track.read != 0);
            let run = counted.map_or(run, |track| track.run);
            let index = self.touch_track(read, key, mask, list).0;
            self.directory[index].run = run;
            self.directory[index].set(Flag::Trigger, false);
        }
    }

    fn read_ahead_published(&mut self, read: &Read, run: Run) {
        let stripe = self.tenants[read.volume.index()].stripe_pages.div_ceil(TRACK_PAGES);
        let last = (read.request.end - 1) / TRACK_PAGES;
        let mut degree = DEGREE_TRACKS.max(2 * stripe);
        if self.config.policy == Policy::SarcRamp {
            degree = degree.min(2 * run.pages() / TRACK_PAGES);
        }
        let end = last + degree - if degree > stripe { last % stripe } else { 0 };
        let trigger = end.saturating_sub(TRIGGER_OFFSET).max(last + 1);
        let pages = (last + 1) * TRACK_PAGES..(end + 1) * TRACK_PAGES;
        self.read_ahead(read.volume, pages, run, trigger * TRACK_PAGES);
    }
}
