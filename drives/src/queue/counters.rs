//! What a queue has done.

use std::ops::AddAssign;
use std::time::Duration;

use super::command::Command;

/// The upper bounds of [`QueueCounters::latency_buckets`].
pub const LATENCY_BOUNDS: [Duration; 10] = {
    let mut bounds = [Duration::ZERO; 10];
    let mut index = 0;
    while index < bounds.len() {
        bounds[index] = Duration::from_micros(16 << (2 * index));
        index += 1;
    }
    bounds
};

/// Totals since a queue was opened. Add those of all reactors to get the drive's.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct QueueCounters {
    /// Reads started.
    pub reads: u64,
    /// Writes started.
    pub writes: u64,
    /// Flushes started.
    pub flushes: u64,
    /// Discards started.
    pub discards: u64,
    /// Pages that reads asked for.
    pub pages_read: u64,
    /// Pages that writes carried.
    pub pages_written: u64,
    /// Commands that failed or timed out.
    pub errors: u64,
    /// The time that all ended commands took.
    pub latency_sum: Duration,
    /// Ended commands, each counted once: under the first of [`LATENCY_BOUNDS`] that it did not
    /// exceed, or else in the last bucket.
    pub latency_buckets: [u64; LATENCY_BOUNDS.len() + 1],
}

impl QueueCounters {
    /// Commands of every kind.
    pub fn operations(&self) -> u64 {
        self.reads + self.writes + self.flushes + self.discards
    }

    pub(crate) fn record_start(&mut self, command: &Command<'_>) {
        match command {
            Command::Read { count, .. } => {
                self.reads += 1;
                self.pages_read += *count as u64;
            }
            Command::Write { pages, .. } => {
                self.writes += 1;
                self.pages_written += pages.len() as u64;
            }
            Command::Flush => self.flushes += 1,
            Command::Discard(_) => self.discards += 1,
        }
    }

    pub(crate) fn record_end(&mut self, latency: Duration, failed: bool) {
        self.errors += u64::from(failed);
        self.latency_sum += latency;
        let bucket = LATENCY_BOUNDS.iter().take_while(|&&bound| latency > bound).count();
        self.latency_buckets[bucket] += 1;
    }
}

impl AddAssign<&Self> for QueueCounters {
    fn add_assign(&mut self, other: &Self) {
        self.reads += other.reads;
        self.writes += other.writes;
        self.flushes += other.flushes;
        self.discards += other.discards;
        self.pages_read += other.pages_read;
        self.pages_written += other.pages_written;
        self.errors += other.errors;
        self.latency_sum += other.latency_sum;
        for (ours, theirs) in self.latency_buckets.iter_mut().zip(other.latency_buckets) {
            *ours += theirs;
        }
    }
}

impl AddAssign for QueueCounters {
    fn add_assign(&mut self, other: Self) {
        *self += &other;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_belongs_to_its_own_bucket() {
        let mut counters = QueueCounters::default();
        for micros in [0, 16, 17, 64, 5_000_000] {
            counters.record_end(Duration::from_micros(micros), false);
        }
        assert_eq!(counters.latency_buckets, [2, 2, 0, 0, 0, 0, 0, 0, 0, 0, 1]);
    }
}
