//! Counting the requests that were submitted on one reactor.

use std::time::Duration;

use remora_block::{Operation, Request};

use crate::directory::track::VolumeIndex;
use crate::latency::VolumeStatistics;
use crate::per_volume::PerVolume;
use crate::statistics::Statistics;

#[derive(Default)]
pub struct Counters {
    read_hits: u64,
    read_misses: u64,
    volumes: PerVolume<VolumeStatistics>,
}

impl Counters {
    pub fn attach(&mut self, volume: VolumeIndex) {
        self.volumes.reset(volume);
    }

    /// Counts a request that has succeeded.
    #[inline]
    pub fn succeeded(
        &mut self,
        volume: VolumeIndex,
        request: &Request,
        missed: bool,
        latency: Duration,
    ) {
        let statistics = &mut self.volumes[volume];
        match request.operation {
            Operation::Read(_) => {
                self.read_hits += u64::from(!missed);
                self.read_misses += u64::from(missed);
                statistics.read_misses += u64::from(missed);
                statistics.counters.reads += 1;
                statistics.counters.bytes_read += request.range.length;
                statistics.read_latency.record(latency);
            }
            Operation::Write(_) | Operation::CompareAndWrite => {
                statistics.counters.writes += 1;
                statistics.counters.bytes_written += request.range.length;
                statistics.write_latency.record(latency);
            }
            _ => {}
        }
    }

    pub fn medium_error(&mut self, volume: VolumeIndex) {
        self.volumes[volume].counters.medium_errors += 1;
    }

    pub fn volume(&self, volume: VolumeIndex) -> VolumeStatistics {
        self.volumes[volume]
    }

    /// Fills in the hits and misses of all volumes, past and present.
    pub fn report(&self, statistics: &mut Statistics) {
        (statistics.read_hits, statistics.read_misses) = (self.read_hits, self.read_misses);
    }
}
