//! Fitting the batches of replies to a host's habits.

use remora_net::replies_per_send;

/// Guesses the host's queue depth: the most that it had outstanding in the last second or two.
#[derive(Debug, Default)]
pub(super) struct Pace {
    /// Commands that were outstanding when the latest input came, or came with it.
    burst: usize,
    peak: usize,
    earlier_peak: usize,
    /// How much data the latest command asked for.
    pub read_bytes: u64,
}

impl Pace {
    /// How many commands to take before sending what is ready.
    pub fn batch(&self) -> usize {
        replies_per_send(self.peak.max(self.earlier_peak), self.read_bytes)
    }

    #[inline]
    pub fn count_commands(&mut self, count: usize) {
        self.burst += count;
        self.peak = self.peak.max(self.burst);
    }

    /// Call before taking new input, with the number of commands that are still outstanding.
    pub fn begin_burst(&mut self, outstanding: usize) {
        self.burst = outstanding;
    }

    pub fn tick(&mut self) {
        self.earlier_peak = std::mem::take(&mut self.peak);
    }
}
