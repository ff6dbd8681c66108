//! What to fetch and what to keep. Nothing here does I/O or reads a clock.
//!
//! A [`Shard`] counts a page as held from the moment it decides to fetch it. The data comes later,
//! through [`Shard::fill`], or never, in a replay; so both make the same decisions.

mod aggregator;
mod balance;
mod directory;
mod evict;
mod gray_box;
mod habits;
mod hint_queue;
mod hints;
mod huge_pages;
mod marginal;
mod prefetch;
mod published;
mod read;
mod read_ahead;
mod report;
mod segments;
mod staging;
mod streams;
mod track;

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use remora_reactor::block::{Retention, Volume};
use remora_reactor::{PAGE_BYTES, Page, ReactorId};

pub use self::aggregator::Aggregator;
use self::balance::Balance;
use self::directory::Directory;
use self::gray_box::GrayBox;
use self::habits::Habits;
use self::hints::Hints;
use self::marginal::Marginal;
pub use self::read::{Read, Verdict};
use self::streams::Borders;
use self::track::{Flag, Index, Key, ListId, Run, count, place, tracks};
pub use self::track::{Slot, TRACK_PAGES};
use crate::{Config, Policy, Statistics, Workload};

/// Something that a shard needs done.
#[derive(Debug)]
pub enum Action {
    /// Read these pages of one extent in the background. The shard already counts them as held.
    Fetch(Slot, Range<u64>),
    /// Pass this to another shard's [`Shard::receive`].
    Tell(ReactorId, Slot, Note),
}

/// What one shard tells another. A note is advice: losing one costs a miss at most.
#[derive(Clone, Debug)]
pub enum Note {
    /// A stream has reached `page`, the first of an extent, in a request that ends at `request_end`.
    Handover { page: u64, run: Run, request_end: u64 },
    /// Read `pages` ahead for a stream that will have come `run` far at the first of them.
    ReadAhead { pages: Range<u64>, run: Run, trigger: u64, doublings: i8 },
    /// Put `pages` in the FIFO prefetch cache.
    Line { pages: Range<u64>, new_stream: bool },
}

/// A volume, and what one shard has learnt of it.
struct Tenant {
    volume: Arc<Volume>,
    extent_pages: u64,
    stripe_pages: u64,
    habits: Habits,
    workload: Workload,
}

impl Tenant {
    fn pages(&self) -> u64 {
        self.volume.size() / PAGE_BYTES
    }
}

/// One reactor's part of the cache.
pub struct Shard {
    config: Config,
    id: ReactorId,
    shards: usize,
    capacity_pages: u64,
    directory: Directory,
    tenants: Vec<Tenant>,
    balance: Balance,
    borders: Borders,
    marginal: Marginal,
    hints: Hints,
    gray_box: GrayBox,
    totals: Statistics,
    actions: VecDeque<Action>,
    /// How many more pages may be fetched that no host has asked for. The caller refills it.
    pub allowance_pages: u64,
}

impl Shard {
    /// Shard `id` of those that share `aggregator`.
    pub fn new(config: Config, id: ReactorId, aggregator: Arc<Aggregator>) -> Self {
        let shards = aggregator.shards();
        let capacity_pages = config.shard_pages(shards);
        Self {
            config,
            id,
            shards,
            capacity_pages,
            directory: Directory::new(capacity_pages),
            tenants: Vec::new(),
            balance: Balance::new(capacity_pages, config.policy == Policy::Sarc, id, aggregator),
            borders: Borders::default(),
            marginal: Marginal::new(capacity_pages),
            hints: Hints::new(capacity_pages),
            gray_box: GrayBox::default(),
            totals: Statistics::default(),
            actions: VecDeque::new(),
            allowance_pages: u64::MAX,
        }
    }

    /// Gives `slot`, which is either the next unused one or swept clean, to `volume`.
    pub fn attach(&mut self, slot: Slot, volume: Arc<Volume>) {
        let tenant = Tenant {
            extent_pages: volume.extent_bytes / PAGE_BYTES,
            stripe_pages: volume.stripe_bytes.div_ceil(PAGE_BYTES),
            habits: Habits::default(),
            workload: Workload::default(),
            volume,
        };
        match self.tenants.get_mut(slot.index()) {
            Some(former) => {
                self.totals.staging += std::mem::replace(former, tenant).workload.staging;
            }
            None => self.tenants.push(tenant),
        }
    }

    /// Drops some tracks of `volumes`. Start with `from` at 0, and go on from what it returns.
    pub fn sweep(&mut self, volumes: &BTreeSet<Slot>, from: Index) -> Option<Index> {
        const STEP: Index = 4096;
        if from == 0 {
            volumes.iter().for_each(|&volume| self.forget_hints_for(volume));
        }
        let end = (from + STEP).min(self.directory.entries());
        for index in from..end {
            let track = &self.directory[index];
            if track.held != 0 && volumes.contains(&track.key.volume()) {
                self.directory.remove(index);
            }
        }
        (end < self.directory.entries()).then_some(end)
    }

    /// The next thing that the shard needs done.
    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Acts on another shard's note.
    pub fn receive(&mut self, volume: Slot, note: Note) {
        self.apply(volume, note);
        self.make_room();
    }

    /// Appends `pages` to `data`, as far as they have arrived. Returns whether that was all.
    #[inline]
    pub fn gather(&self, volume: Slot, pages: Range<u64>, data: &mut Vec<Page>) -> bool {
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
    pub fn peek(&self, volume: Slot, page: u64) -> Option<&Page> {
        self.directory.get(Key::of(volume, page))?.pages[place(page)].as_ref()
    }

    /// Gives a page its data, unless it has been evicted since it was wanted.
    pub fn fill(&mut self, volume: Slot, page: u64, data: &Page) {
        if let Some(index) = self.directory.find(Key::of(volume, page))
            && self.directory[index].held >> place(page) & 1 == 1
        {
            self.directory[index].pages[place(page)] = Some(data.clone());
        }
    }

    /// Holds pages that a host has written whole. The caller then fills them.
    pub fn write(&mut self, volume: Slot, pages: Range<u64>, retention: Retention) {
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
            self.tenants[volume.index()]
                .workload
                .staging
                .wasted(track.has(Flag::Widened), overwritten);
        }
        self.make_room();
    }

    /// Forgets `pages`.
    pub fn discard(&mut self, volume: Slot, pages: Range<u64>) {
        for (key, mask) in tracks(volume, pages) {
            if let Some(index) = self.directory.find(key) {
                self.directory.release(index, mask);
            }
        }
    }

    /// Finds a track, or adds it to `list`. Also says whether it was there.
    fn admit(&mut self, key: Key, list: ListId) -> (Index, bool) {
        match self.directory.find(key) {
            Some(index) => (index, true),
            None => (self.directory.insert(key, list), false),
        }
    }

    /// Has the owner of `page` act on `note`, whether that is this shard or another.
    fn tell(&mut self, volume: Slot, page: u64, note: Note) {
        let owner = self.tenants[volume.index()].volume.owner(page * PAGE_BYTES, self.shards);
        if owner == self.id {
            self.apply(volume, note);
        } else {
            self.actions.push_back(Action::Tell(owner, volume, note));
        }
    }

    /// Sends each extent's owner the note for its part of `pages`, as far as the volume goes.
    fn tell_owners(&mut self, volume: Slot, pages: Range<u64>, note: impl Fn(Range<u64>) -> Note) {
        let tenant = &self.tenants[volume.index()];
        let (extent_pages, end) = (tenant.extent_pages, pages.end.min(tenant.pages()));
        let mut start = pages.start;
        while start < end {
            let border = (start + 1).next_multiple_of(extent_pages).min(end);
            self.tell(volume, start, note(start..border));
            start = border;
        }
    }

    fn apply(&mut self, volume: Slot, note: Note) {
        match note {
            Note::Handover { page, run, request_end } => {
                self.take_over(volume, page, run, request_end);
            }
            Note::ReadAhead { pages, run, trigger, doublings } => {
                self.tenants[volume.index()].habits.reach.adopt(doublings);
                self.stage_ahead(volume, pages, run, trigger);
            }
            Note::Line { pages, new_stream } => self.load_line(volume, pages, new_stream),
        }
    }

    /// Holds the pages of `mask` that a track lacks, asks for them, and returns them.
    fn fetch(&mut self, index: Index, mask: track::Mask) -> track::Mask {
        let (key, added) = (self.directory[index].key, self.directory.hold(index, mask));
        self.allowance_pages = self.allowance_pages.saturating_sub(count(added));
        let extent_pages = self.tenants[key.volume().index()].extent_pages;
        for span in track::spans(key, added) {
            match self.actions.back_mut() {
                Some(Action::Fetch(volume, pages))
                    if (*volume, pages.end) == (key.volume(), span.start)
                        && !span.start.is_multiple_of(extent_pages)
                        && span.end - pages.start <= MAX_FETCH_PAGES =>
                {
                    pages.end = span.end;
                }
                _ => self.actions.push_back(Action::Fetch(key.volume(), span)),
            }
        }
        added
    }

    fn is_adaptive(&self) -> bool {
        self.config.policy == Policy::Sarc
    }
}

/// The longest background read. A reader waits for all of the one that has its page.
const MAX_FETCH_PAGES: u64 = 256;
