//! How many commands to answer with one send.
//!
//! Answering all of a host's commands at once makes the two ends take turns. Answering half lets
//! the host work on one half while we work on the other, for just one more system call.

use remora_reactor::net::{PACKET_BYTES, REPLIES_PER_PACKET};

/// Guesses the host's queue depth: the most that it had outstanding in the last second or two.
#[derive(Debug, Default)]
pub(super) struct Pace {
    /// Commands that were outstanding when the latest input came, or came with it.
    burst: usize,
    peak: usize,
    earlier_peak: usize,
    reads_are_large: bool,
}

impl Pace {
    /// How many commands to take before sending what is ready.
    pub fn batch(&self) -> usize {
        let half = self.peak.max(self.earlier_peak).div_ceil(2).max(1);
        match half {
            // The kernel sends each packet as it fills, so the host begins early anyway.
            _ if self.reads_are_large => 2 * half,
            ..REPLIES_PER_PACKET => half,
            _ => half - half % REPLIES_PER_PACKET,
        }
    }

    /// Call for each command, with how much data its reply will have.
    #[inline]
    pub fn note_reply(&mut self, bytes: u64) {
        self.reads_are_large = bytes >= PACKET_BYTES as u64;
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

#[cfg(test)]
mod tests {
    use super::*;

    fn batch(depth: usize, reply_bytes: u64) -> usize {
        let mut pace = Pace::default();
        pace.note_commands(depth);
        pace.note_reply(reply_bytes);
        pace.batch()
    }

    #[test]
    fn a_batch_is_half_the_depth_in_whole_packets() {
        assert_eq!([0, 1, 8, 29, 32, 128].map(|depth| batch(depth, 4096)), [1, 1, 4, 15, 15, 60]);
    }

    #[test]
    fn large_reads_leave_together() {
        assert_eq!(batch(8, 128 << 10), 8);
    }
}
