//! How many commands to answer with one send.
//!
//! Answering all of a host's commands at once makes the two ends take turns. Answering half lets
//! the host work on one half while we work on the other, for just one more system call.

/// Guesses the host's queue depth: the most that it had outstanding in the last second or two.
#[derive(Debug, Default)]
pub(super) struct Pace {
    /// Commands that were outstanding when the latest input came, or came with it.
    burst: usize,
    peak: usize,
    earlier_peak: usize,
}

impl Pace {
    /// How many commands to take before sending what is ready.
    pub fn batch(&self) -> usize {
        self.peak.max(self.earlier_peak).div_ceil(2).max(1)
    }

    #[inline]
    pub fn note_commands(&mut self, count: usize) {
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
