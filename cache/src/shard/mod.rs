//! One reactor's part of the cache: its contents, the hints, and a policy.
//!
//! A shard does no I/O and reads no clock. It leaves [`Action`]s for its caller.

mod cpu_prefetch;
mod eviction;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use remora_block::{Retention, Volume};
use remora_loop::ReactorId;
use remora_pages::{PAGE_BYTES, Page};

use crate::config::Settings;
use crate::contents::Contents;
use crate::contents::outbox::{Action, ShardMessage};
use crate::contents::read::{Lookup, Read};
use crate::contents::volumes::Volumes;
use crate::directory::Step;
use crate::directory::track::{Key, ListId, TrackIndex, VolumeIndex};
use crate::hints::Hints;
use crate::policy;
use crate::policy::interface::{CachePolicy, Parts};
use crate::statistics::{Statistics, Workload};
use crate::streams::Streams;
use crate::utility::Utility;
use crate::utility::aggregator::Aggregator;
use crate::utility::balance::Balance;
use crate::utility::hit_curve::HitCurve;

/// What a shard made of a read.
pub struct Decision {
    /// Every page was held, though some may still be on their way.
    pub hit: bool,
    /// A host had said that it would come.
    pub hinted: bool,
    /// The pages to have: the read's own and, after a miss, perhaps the others of their tracks.
    pub staged: Range<u64>,
}

pub struct Shard {
    parts: Parts,
    hints: Hints,
    policy: Box<dyn CachePolicy>,
}

impl Shard {
    /// Shard `id` of those that share `aggregator`.
    pub fn new(settings: Settings, id: ReactorId, aggregator: Arc<Aggregator>) -> Self {
        let (shards, policy) = (aggregator.shards(), policy::build(settings));
        let capacity_pages = settings.shard_pages(shards);
        let balance = Balance::new(capacity_pages, policy.adaptation(), id, aggregator);
        let parts = Parts {
            contents: Contents::new(capacity_pages, Volumes::new(id, shards)),
            streams: Streams::default(),
            utility: Utility::new(HitCurve::new(capacity_pages), balance),
        };
        Self { parts, hints: Hints::new(capacity_pages), policy }
    }

    /// The only shard of a cache of 1 MiB, with the example volume.
    #[cfg(test)]
    pub fn example(policy: crate::config::PolicyKind) -> Self {
        let mut shard = Self::new(
            Settings::new(1 << 20, policy),
            ReactorId::FIRST,
            Arc::new(Aggregator::new(1)),
        );
        shard.attach(VolumeIndex(0), crate::contents::volumes::example_volume());
        shard
    }

    /// Gives `index`, which is either the next unused one or swept clean, to `volume`.
    pub fn attach(&mut self, index: VolumeIndex, volume: Arc<Volume>) {
        self.parts.contents.volumes_mut().attach(index, volume);
        self.policy.attach(index);
    }

    /// Drops some tracks of `volumes`. Start with `from` at 0, and go on from what it returns.
    pub fn sweep(
        &mut self,
        volumes: &BTreeSet<VolumeIndex>,
        from: TrackIndex,
    ) -> Option<TrackIndex> {
        if from == 0 {
            volumes.iter().for_each(|&volume| self.hints.forget_volume(volume));
        }
        self.parts.contents.sweep(volumes, from)
    }

    #[inline]
    pub fn contents(&self) -> &Contents {
        &self.parts.contents
    }

    /// Records a read, and decides what to fetch and evict for it.
    #[inline]
    pub fn read(&mut self, read: &Read) -> Decision {
        let Parts { contents, utility, .. } = &mut self.parts;
        let lookup = Lookup::of(read, contents.directory());
        contents.volumes_mut().workload_mut(read.volume).reads += u64::from(read.starts_request());
        if utility.count_read() {
            self.hints.end_period(contents);
        }
        let hinted = self.hints.any() && self.hints.read(contents, read);
        let staged = if hinted {
            self.policy.rebalance(contents);
            read.pages.clone()
        } else {
            utility.observe(read, lookup, contents.directory());
            self.policy.read(&mut self.parts, read, lookup)
        };
        self.evict_excess();
        Decision { hit: !lookup.missing, hinted, staged }
    }

    /// Holds pages that a host has written whole. The caller then fills them.
    pub fn write(&mut self, volume: VolumeIndex, pages: Range<u64>, retention: Retention) {
        self.parts.contents.write(volume, pages, retention);
        self.make_room();
    }

    /// Gives a page its data, unless it has been evicted since it was wanted.
    pub fn fill(&mut self, volume: VolumeIndex, page: u64, data: &Page) {
        self.parts.contents.fill(volume, page, data);
    }

    pub fn discard(&mut self, volume: VolumeIndex, pages: Range<u64>) {
        self.parts.contents.discard(volume, pages);
    }

    /// Acts on another shard's message.
    pub fn receive(&mut self, volume: VolumeIndex, message: ShardMessage) {
        let parts = &mut self.parts;
        match message {
            ShardMessage::Handover(handover) => {
                parts.streams.take_over(&mut parts.contents, volume, handover)
            }
            message => self.policy.receive(parts, volume, message),
        }
        self.make_room();
    }

    /// The next thing that the shard needs done.
    #[inline]
    pub fn next_action(&mut self) -> Option<Action> {
        self.parts.contents.outbox().pop()
    }

    /// Sets how many more pages may be fetched that no host has asked for.
    #[inline]
    pub fn set_budget_pages(&mut self, pages: u64) {
        self.parts.contents.set_budget_pages(pages);
    }

    /// Adds `pages`, of which this shard takes its own extents, to the end of a host's hints.
    pub fn hint(&mut self, host: u64, volume: VolumeIndex, pages: Range<u64>, now: Duration) {
        self.hints.add(&mut self.parts.contents, host, volume, pages, now);
    }

    #[inline]
    pub fn has_hints(&self) -> bool {
        self.hints.any()
    }

    /// Fetches at most `room_tracks` for hints. Returns whether it needs calling again.
    pub fn advance_hints(&mut self, room_tracks: u64) -> bool {
        let unfinished = self.hints.advance(&mut self.parts.contents, room_tracks);
        self.make_room();
        unfinished
    }

    /// Sets the measured times of a drive read and of a hit, which give the prefetch horizon.
    pub fn set_times(&mut self, miss: Duration, hit: Duration) {
        self.hints.set_times(miss, hit);
    }

    /// Readies the processor for requests that begin at these pages.
    #[inline]
    pub fn cpu_prefetch(&self, starts: &[(VolumeIndex, u64)]) {
        cpu_prefetch::lookups(self.contents().directory(), self.parts.utility.hit_curve(), starts);
    }

    /// Asks for the track of `page` alone, so that [`Self::cpu_prefetch`] need not wait for it.
    #[inline]
    pub fn cpu_prefetch_track(&self, volume: VolumeIndex, page: u64) {
        self.contents().directory().cpu_prefetch(Key::of(volume, page), Step::Track);
    }

    pub fn statistics(&self) -> Statistics {
        let Parts { contents, utility, .. } = &self.parts;
        let (directory, balance, hit_curve) =
            (contents.directory(), utility.balance(), utility.hit_curve());
        let bytes = |list| directory.list(list).pages * PAGE_BYTES;
        let forecast = hit_curve.forecast(directory.pages());
        let mut statistics = Statistics {
            shards: 1,
            capacity_bytes: contents.capacity_pages() * PAGE_BYTES,
            metadata_bytes: (directory.memory_bytes() + hit_curve.memory_bytes()) as u64,
            random_bytes: bytes(ListId::Random),
            sequential_bytes: bytes(ListId::Sequential),
            hinted_bytes: bytes(ListId::Hinted),
            spent_bytes: bytes(ListId::Spent),
            desired_sequential_bytes: balance.desired_pages() * PAGE_BYTES,
            adapt: balance.adapt(),
            ratio: balance.ratio(directory.list(ListId::Sequential).pages),
            staging: contents.volumes().staging(),
            evicted_pages: contents.evicted_pages(),
            recent_reads: forecast.reads,
            recent_hits: forecast.hits,
            recent_hits_at_half: forecast.hits_at_half,
            recent_hits_at_twice: forecast.hits_at_twice,
            ..Statistics::default()
        };
        self.hints.report(contents, &mut statistics);
        self.policy.report(&mut statistics);
        statistics
    }

    pub fn workload(&self, volume: VolumeIndex) -> Workload {
        let streams = self.parts.streams.list(self.contents(), volume);
        Workload { streams, ..self.contents().volumes().workload(volume).clone() }
    }

    fn make_room(&mut self) {
        self.policy.rebalance(&mut self.parts.contents);
        self.evict_excess();
    }

    #[inline]
    fn evict_excess(&mut self) {
        while self.contents().directory().pages() > self.contents().capacity_pages() {
            eviction::evict_one(&mut self.parts, &mut self.hints, &mut *self.policy);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::PolicyKind;

    const VOLUME: VolumeIndex = VolumeIndex(0);

    fn hits(shard: &mut Shard, pages: Range<u64>) -> bool {
        shard.read(&Read::example(pages)).hit
    }

    #[test]
    fn no_policy_lets_a_shard_outgrow_its_size() {
        for &policy in PolicyKind::ALL {
            let (mut shard, mut random) = (Shard::example(policy), fastrand::Rng::with_seed(1));
            for step in 0..500 {
                hits(&mut shard, step * 4..step * 4 + 4);
                assert!(shard.contents().directory().pages() <= 256, "{policy}");
                let page = random.u64(10_000..20_000);
                shard.write(VOLUME, page..page + 1, Retention::Normal);
                assert!(shard.contents().directory().pages() <= 256, "{policy}");
            }
            assert!(shard.statistics().evicted_pages >= 2000, "{policy}");
        }
    }

    #[test]
    fn spent_tracks_leave_before_older_ones() {
        let mut shard = Shard::example(PolicyKind::Lru);
        shard.write(VOLUME, 0..248, Retention::Normal);
        shard.write(VOLUME, 1000..1008, Retention::Low);
        shard.write(VOLUME, 2000..2008, Retention::Normal);
        assert!(hits(&mut shard, 0..8));
        assert!(!hits(&mut shard, 1000..1008));
    }

    #[test]
    fn a_hint_is_fetched_and_its_read_is_a_hinted_hit() {
        let mut shard = Shard::example(PolicyKind::Sarc);
        shard.hint(1, VOLUME, 64..72, Duration::ZERO);
        while shard.advance_hints(u64::MAX) {}
        assert_eq!(shard.next_action(), Some(Action::Fetch(VOLUME, 64..72)));
        let Decision { hit, hinted, staged } = shard.read(&Read::example(64..72));
        assert_eq!((hit, hinted, staged), (true, true, 64..72));
    }
}
