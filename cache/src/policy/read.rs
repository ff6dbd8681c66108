//! A host's read: judging it, and passing it to the policy in force.

use std::ops::Range;

use remora_reactor::PAGE_BYTES;
use remora_reactor::block::{ByteRange, Retention};

use super::track::{Flag, Index, Key, ListId, Mask, Run, count, tracks};
use super::{Shard, Slot};
use crate::Policy;

/// The part of a host's read that lies in one extent.
#[derive(Clone, Debug)]
pub struct Read {
    pub volume: Slot,
    pub pages: Range<u64>,
    /// The pages of the whole request.
    pub request: Range<u64>,
    pub retention: Retention,
    /// It starts inside a page, so it may be carrying on there rather than reading it again.
    pub resumes_page: bool,
    /// Some of its data is not here, if only because it is still on its way.
    pub waits: bool,
}

impl Read {
    pub fn new(volume: Slot, piece: ByteRange, request: ByteRange, retention: Retention) -> Self {
        let resumes_page = !piece.offset.is_multiple_of(PAGE_BYTES);
        Self {
            volume,
            pages: piece.pages(),
            request: request.pages(),
            retention,
            resumes_page,
            waits: false,
        }
    }

    pub(super) fn starts_request(&self) -> bool {
        self.pages.start == self.request.start
    }

    pub(super) fn ends_request(&self) -> bool {
        self.pages.end == self.request.end
    }

    pub(super) fn request_pages(&self) -> u64 {
        self.request.end - self.request.start
    }
}

/// What a shard made of a read.
pub struct Verdict {
    /// Every page was held, though some may still be on their way.
    pub hit: bool,
    /// A host had said that it would come.
    pub hinted: bool,
    /// The pages to have: the read's own and, after a miss, perhaps the others of their tracks.
    pub staged: Range<u64>,
}

/// How things stood before a read changed them.
#[derive(Clone, Copy, Default)]
pub(super) struct Survey {
    /// Some page was not held.
    pub missing: bool,
    /// Some page had not been read since it came.
    pub fresh: bool,
    /// Some page had been fetched on a guess.
    pub guessed: bool,
    /// The first of its tracks that was in the directory.
    pub known: Option<Index>,
    /// A track that was flagged to start the next read-ahead.
    pub trigger: Option<Index>,
}

impl Shard {
    /// Records a read, and decides what to fetch and evict for it.
    #[inline]
    pub fn read(&mut self, read: &Read) -> Verdict {
        let survey = self.survey(read);
        self.tenants[read.volume.index()].workload.reads += u64::from(read.starts_request());
        if self.marginal.count_read() {
            self.age_hints();
        }
        let hinted = self.hints.any() && self.read_hinted(read);
        let staged = if hinted {
            read.pages.clone()
        } else {
            self.value(read, survey);
            match self.config.policy {
                Policy::Sarc => self.read_adaptive(read, survey),
                Policy::SarcPublished
                | Policy::SarcRamp
                | Policy::Lru
                | Policy::LruTop
                | Policy::LruBottom => self.read_published(read, survey),
                Policy::PrefetchAlways
                | Policy::PrefetchOnMiss
                | Policy::PrefetchOnHit
                | Policy::GrayBox => self.read_gray_box(read, survey),
            }
        };
        self.make_room();
        Verdict { hit: !survey.missing, hinted, staged }
    }

    #[inline]
    fn survey(&self, read: &Read) -> Survey {
        let mut survey = Survey::default();
        for (key, mask) in tracks(read.volume, read.pages.clone()) {
            let Some(index) = self.directory.find(key) else {
                (survey.missing, survey.fresh) = (true, true);
                continue;
            };
            let track = &self.directory[index];
            survey.missing |= mask & !track.held != 0;
            survey.fresh |= mask & !track.read != 0;
            survey.guessed |= mask & track.ahead != 0;
            survey.known = survey.known.or(Some(index));
            if track.has(Flag::Trigger) {
                survey.trigger = Some(index);
            }
        }
        survey
    }

    /// The default policy.
    #[inline]
    fn read_adaptive(&mut self, read: &Read, survey: Survey) -> Range<u64> {
        if !survey.fresh && survey.trigger.is_none() {
            self.touch(read, None, ListId::Random);
            return read.pages.clone();
        }
        let before = self.predecessor(read);
        let run = self.advance(read, survey, before);
        let habits = &self.tenants[read.volume.index()].habits;
        let promising = habits.expects_more(run, read.request_pages());
        let sequential = promising && before.is_some();
        let triggered = survey.trigger.and_then(|index| self.pull_trigger(index, before.is_some()));
        if !sequential {
            self.learn_staging(read, survey);
        } else if survey.missing {
            self.balance.sequential_miss();
        }
        self.touch(read, Some(run), if sequential { ListId::Sequential } else { ListId::Random });
        self.hand_over(read, run);
        let stalled = promising && survey.missing && read.ends_request();
        if let Some(run) = triggered.or(stalled.then_some(run)) {
            self.read_ahead_adaptive(read, run, survey.missing);
        }
        if survey.missing && !sequential { self.stage_around(read) } else { read.pages.clone() }
    }

    /// Holds a read's pages, marks them read and raises their tracks. New tracks go to `list`.
    /// `run` is the stream that the read belongs to; without one, the tracks lose theirs.
    #[inline]
    pub(super) fn touch(&mut self, read: &Read, run: Option<Run>, list: ListId) {
        for (key, mask) in tracks(read.volume, read.pages.clone()) {
            let (index, again) = self.touch_track(read, key, mask, list);
            if run.is_some() || again {
                self.directory[index].run = run.unwrap_or_default();
            }
        }
    }

    /// Does that for one track. Also says whether a page of it has now been read twice.
    #[inline]
    pub(super) fn touch_track(
        &mut self,
        read: &Read,
        key: Key,
        mask: Mask,
        list: ListId,
    ) -> (Index, bool) {
        let (index, known) = self.admit(key, list);
        let resumed = read.resumes_page && key.first_page() <= read.pages.start;
        let entered = if resumed { mask & (mask - 1) } else { mask };
        let again = self.directory[index].read & entered != 0;
        if self.directory[index].has(Flag::Probe) && !self.is_recent(&self.directory[index]) {
            self.directory[index].set(Flag::Probe, false);
        }
        if let Some(list) = self.destination(index, again, list, read.retention)
            && (known || list != self.directory[index].list())
        {
            self.directory.raise(index, list);
        }
        self.mark_read(index, mask);
        (index, again)
    }

    /// The list to whose top a track goes when it is read, if it moves at all.
    #[inline]
    fn destination(
        &self,
        index: Index,
        again: bool,
        new: ListId,
        retention: Retention,
    ) -> Option<ListId> {
        let track = &self.directory[index];
        let list = track.list();
        if retention == Retention::Low {
            // One host's indifference does not evict what another is using.
            return (list != ListId::Random || track.held == 0).then_some(ListId::Spent);
        }
        Some(match (self.config.policy, list) {
            (_, ListId::Hinted | ListId::Spent) => new,
            (Policy::SarcPublished | Policy::SarcRamp, _) => list,
            (Policy::Sarc | Policy::LruBottom, _) if !again => list,
            _ => ListId::Random,
        })
    }

    #[inline]
    pub(super) fn mark_read(&mut self, index: Index, mask: Mask) {
        if mask & !self.directory[index].read == 0 {
            return;
        }
        let added = self.directory.hold(index, mask);
        let track = &mut self.directory[index];
        let staging = &mut self.tenants[track.key.volume().index()].workload.staging;
        staging.demand_pages += count(added);
        staging.used(track.has(Flag::Widened), count(track.ahead & mask));
        track.ahead &= !mask;
        track.read |= mask;
    }
}
