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

#[cfg(test)]
mod tests {
    use remora_block::{Retention, VolumeCounters};

    use super::*;
    use crate::routing::example::request;

    const VOLUME: VolumeIndex = VolumeIndex(0);

    fn after_one_of_each() -> Counters {
        let mut counters = Counters::default();
        counters.attach(VOLUME);
        for (operation, missed) in [
            (Operation::Read(Retention::Normal), false),
            (Operation::Read(Retention::Low), true),
            (Operation::Write(Retention::Normal), false),
            (Operation::CompareAndWrite, false),
            (Operation::Zero, false),
        ] {
            counters.succeeded(VOLUME, &request(operation, 0..1), missed, Duration::from_micros(5));
        }
        counters.medium_error(VOLUME);
        counters
    }

    #[test]
    fn only_requests_that_carry_data_are_counted() {
        let statistics = after_one_of_each().volume(VOLUME);
        let expected = VolumeCounters {
            reads: 2,
            writes: 2,
            bytes_read: 8192,
            bytes_written: 8192,
            medium_errors: 1,
        };
        assert_eq!((statistics.counters, statistics.read_misses), (expected, 1));
        assert_eq!(statistics.read_latency.sum(), Duration::from_micros(10));
    }

    #[test]
    fn a_reused_index_starts_from_zero_and_the_totals_go_on() {
        let (mut counters, mut totals) = (after_one_of_each(), Statistics::default());
        counters.attach(VOLUME);
        assert_eq!(counters.volume(VOLUME).counters, VolumeCounters::default());
        counters.report(&mut totals);
        assert_eq!((totals.read_hits, totals.read_misses), (1, 1));
    }
}
