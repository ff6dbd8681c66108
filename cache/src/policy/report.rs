//! What a shard can say of itself.

use remora_reactor::PAGE_BYTES;

use super::streams::ESTABLISHED_STEPS;
use super::track::{Key, ListId, Track, place};
use super::{Shard, Slot};
use crate::{Policy, Statistics, Stream, Workload};

/// Streams are looked for among this many of each list's newest tracks.
const STREAM_SEARCH_TRACKS: usize = 8192;

impl Shard {
    pub fn statistics(&self) -> Statistics {
        let bytes = |list| self.directory.list(list).pages * PAGE_BYTES;
        let forecast = self.marginal.forecast(self.directory.pages());
        let mut statistics = Statistics {
            shards: 1,
            capacity_bytes: self.capacity_pages * PAGE_BYTES,
            metadata_bytes: (self.directory.memory_bytes() + self.marginal.memory_bytes()) as u64,
            random_bytes: bytes(ListId::Random),
            sequential_bytes: bytes(ListId::Sequential),
            hinted_bytes: bytes(ListId::Hinted),
            spent_bytes: bytes(ListId::Spent),
            desired_sequential_bytes: self.balance.desired_pages() * PAGE_BYTES,
            adapt: self.balance.adapt(),
            ratio: self.balance.ratio(self.directory.list(ListId::Sequential).pages),
            prefetch_cache_lines: match self.config.policy {
                Policy::PrefetchAlways
                | Policy::PrefetchOnMiss
                | Policy::PrefetchOnHit
                | Policy::GrayBox => self.gray_box.size_lines() as u64,
                _ => 0,
            },
            hints_waiting: self.hints.tracks() as u64,
            horizon_tracks: self.horizon(),
            recent_reads: forecast.reads,
            recent_hits: forecast.hits,
            recent_hits_at_half: forecast.hits_at_half,
            recent_hits_at_twice: forecast.hits_at_twice,
            ..self.totals
        };
        self.tenants.iter().for_each(|tenant| statistics.staging += tenant.workload.staging);
        statistics
    }

    pub fn workload(&self, volume: Slot) -> Workload {
        let lists = [ListId::Random, ListId::Sequential, ListId::Spent].into_iter();
        let newest = lists.flat_map(|list| self.directory.walk(list).take(STREAM_SEARCH_TRACKS));
        let heads = newest.filter(|track| track.key.volume() == volume && self.is_head(track));
        let streams = heads.map(|track| Stream {
            next_offset: track.read_end() * PAGE_BYTES,
            length_bytes: track.run.pages() * PAGE_BYTES,
        });
        let waiting =
            self.borders.waiting(volume).filter(|(_, run)| run.steps() >= ESTABLISHED_STEPS);
        let streams = streams.chain(waiting.map(|(page, run)| Stream {
            next_offset: page * PAGE_BYTES,
            length_bytes: run.pages() * PAGE_BYTES,
        }));
        Workload { streams: streams.collect(), ..self.tenants[volume.index()].workload.clone() }
    }

    /// Whether a track is the last that a stream has read.
    fn is_head(&self, track: &Track) -> bool {
        let (volume, next) = (track.key.volume(), track.read_end());
        let read_on = || {
            let successor = self.directory.get(Key::of(volume, next));
            successor.is_some_and(|successor| successor.read >> place(next) != 0)
        };
        track.read != 0
            && track.run.steps() >= ESTABLISHED_STEPS
            && self.directory.age(track) < STREAM_SEARCH_TRACKS as u64
            && !self.is_border(volume, next)
            && !read_on()
    }
}
