//! Reading ahead of a stream: how far, and what that does to the lists.

use std::ops::Range;

use super::track::{Flag, Index, Key, ListId, Run, count, tracks};
use super::{Note, Read, Shard, Slot, TRACK_PAGES};
use crate::Policy;

/// The paper's m: how far a stream reads ahead.
pub const DEGREE_TRACKS: u64 = 24;

impl Shard {
    /// Clears a track's trigger, and returns its stream unless a stray read has hit it.
    pub(super) fn pull_trigger(&mut self, index: Index, contiguous: bool) -> Option<Run> {
        self.directory[index].set(Flag::Trigger, false);
        let track = &self.directory[index];
        (contiguous || self.is_recent(track)).then_some(track.run)
    }

    /// Reads ahead twice as far as the stream has come, up to a limit that follows its appetite.
    pub(super) fn read_ahead_adaptive(&mut self, read: &Read, run: Run, missed: bool) {
        let tenant = &mut self.tenants[read.volume.index()];
        // Another shard hears of a read-ahead a little late, so it has to start sooner.
        let usual =
            (DEGREE_TRACKS * TRACK_PAGES).max(4 * read.request_pages()) * self.shards.min(2) as u64;
        let reach = &mut tenant.habits.reach;
        if run.steps() == Run::MAX_STEPS && run.pages() > reach.scale(usual) {
            if missed { reach.missed() } else { reach.kept_up(read.waits) }
        }
        let limit = reach.scale(usual).max(2 * read.request_pages());
        let room = self.capacity_pages * self.shards as u64 / 8;
        let least = match tenant.habits.has_seen_more(run, read.request_pages()) {
            true => {
                if run.steps() > 1 {
                    4 * TRACK_PAGES
                } else {
                    2 * TRACK_PAGES
                }
            }
            false => 0,
        };
        let degree = (2 * run.pages()).max(least).min(limit).min(room);
        let start = read.request.end;
        let end = if degree >= 2 * tenant.stripe_pages {
            (start + degree) / tenant.stripe_pages * tenant.stripe_pages
        } else {
            (start + degree).next_multiple_of(TRACK_PAGES)
        };
        // Halfway leaves the next read-ahead as much time as this one has.
        let trigger = start.midpoint(end).max(start.next_multiple_of(TRACK_PAGES));
        self.read_ahead(read.volume, start..end, run, trigger);
    }

    /// Has the owners of `pages` stage them, and flag the track that holds `trigger`.
    pub(super) fn read_ahead(&mut self, volume: Slot, pages: Range<u64>, run: Run, trigger: u64) {
        let (start, doublings) = (pages.start, self.tenants[volume.index()].habits.reach.doublings);
        self.tell_owners(volume, pages, |pages| Note::ReadAhead {
            run: run.extended(0, pages.start - start),
            pages,
            trigger,
            doublings,
        });
    }

    /// Stages the part of a read-ahead that lies in one of this shard's extents.
    pub(super) fn stage_ahead(&mut self, volume: Slot, pages: Range<u64>, run: Run, trigger: u64) {
        let list = match self.config.policy {
            Policy::LruTop => ListId::Random,
            _ => ListId::Sequential,
        };
        for (key, mask) in tracks(volume, pages.clone()) {
            let held = self.directory.get(key).map_or(0, |track| track.held);
            if count(mask & !held) > self.allowance_pages {
                self.tenants[volume.index()].habits.reach.lacked_room();
                continue;
            }
            let (index, known) = self.admit(key, list);
            if !known {
                self.value_refetch(key, mask);
            }
            let added = self.fetch(index, mask);
            let track = &mut self.directory[index];
            if track.ahead == 0 && added != 0 {
                track.set(Flag::Widened, false);
            }
            track.ahead |= added;
            let staging = &mut self.tenants[volume.index()].workload.staging;
            staging.fetched(track.has(Flag::Widened), count(added));
            let flagged = key == Key::of(volume, trigger);
            if flagged {
                track.set(Flag::Trigger, true);
            }
            if self.config.policy == Policy::Sarc && (track.read == 0 || flagged) {
                track.run = run.extended(0, key.first_page().saturating_sub(pages.start));
            }
            // The anomaly fix: left where they are, the tracks that the stream needs first would
            // be evicted before those that it needs later.
            let waiting = track.read == 0 && track.ahead != 0 && track.list() != ListId::Hinted;
            // The paper's figure moves the whole range, and its prose only what is waiting.
            let all = !matches!(self.config.policy, Policy::Sarc | Policy::SarcRamp);
            if known && (waiting || all) && self.config.anomaly_fix {
                self.directory.raise(index, list);
            }
        }
    }
}
