//! What hosts have done to a volume, and how long it took.

use std::ops::AddAssign;
use std::time::Duration;

use remora_block::VolumeCounters;

const BOUNDS: usize = 26;

/// Times, counted in buckets that double from 1 µs to 34 s.
///
/// A reactor reads its clock once a turn, so a request that ends in the turn that it began in, as a
/// local hit does, counts as taking no time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Histogram {
    counts: [u64; BOUNDS + 1],
    nanoseconds: u64,
}

impl Histogram {
    #[inline]
    pub(crate) fn record(&mut self, time: Duration) {
        let nanoseconds = u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
        let bits = u64::BITS - (nanoseconds.saturating_sub(1) / 1000).leading_zeros();
        self.counts[(bits as usize).min(BOUNDS)] += 1;
        self.nanoseconds = self.nanoseconds.wrapping_add(nanoseconds);
    }

    /// Each bucket's inclusive upper bound and its own count, in rising order. The last bound is
    /// [`Duration::MAX`].
    pub fn buckets(&self) -> impl Iterator<Item = (Duration, u64)> + use<> {
        let bounds = (0..BOUNDS).map(|bits| Duration::from_micros(1 << bits));
        bounds.chain([Duration::MAX]).zip(self.counts)
    }

    /// How many times were recorded.
    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// Their sum.
    pub fn sum(&self) -> Duration {
        Duration::from_nanos(self.nanoseconds)
    }
}

impl AddAssign for Histogram {
    fn add_assign(&mut self, other: Self) {
        self.counts.iter_mut().zip(other.counts).for_each(|(ours, theirs)| *ours += theirs);
        self.nanoseconds = self.nanoseconds.wrapping_add(other.nanoseconds);
    }
}

/// One volume's figures since it was attached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VolumeStatistics {
    /// Requests and bytes.
    pub counters: VolumeCounters,
    /// Reads that had to start a drive read for themselves.
    pub read_misses: u64,
    /// From a successful read's submission to its completion.
    pub read_latency: Histogram,
    /// The same for writes.
    pub write_latency: Histogram,
}

impl AddAssign for VolumeStatistics {
    fn add_assign(&mut self, other: Self) {
        self.counters += other.counters;
        self.read_misses += other.read_misses;
        self.read_latency += other.read_latency;
        self.write_latency += other.write_latency;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_falls_in_the_first_bucket_that_reaches_it() {
        let mut histogram = Histogram::default();
        for nanoseconds in [0, 1000, 1001, 4000, 4001, 60_000_000_000] {
            histogram.record(Duration::from_nanos(nanoseconds));
        }
        let used: Vec<_> = histogram.buckets().filter(|bucket| bucket.1 > 0).collect();
        let micros = Duration::from_micros;
        let expected = [(micros(1), 2), (micros(2), 1), (micros(4), 1), (micros(8), 1)];
        assert_eq!(used, [&expected[..], &[(Duration::MAX, 1)]].concat());
        assert_eq!((histogram.count(), histogram.sum().as_nanos()), (6, 60_000_010_002));
    }
}
