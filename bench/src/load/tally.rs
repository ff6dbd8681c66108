//! What a connection has measured, handed over one interval at a time.

use crossbeam_channel::Sender;
use hdrhistogram::Histogram;

use crate::workload::{Access, Direction};

/// Latencies in nanoseconds to three digits, and the work that was finished.
#[derive(Clone, Debug)]
pub struct Tally {
    pub reads: Histogram<u64>,
    pub writes: Histogram<u64>,
    /// Requests and bytes completed before the measurement ended.
    pub requests: u64,
    pub bytes: u64,
    /// Requests that were due and never answered. The histograms have how long they had waited.
    pub unfinished: u64,
}

impl Default for Tally {
    fn default() -> Self {
        let histogram = || Histogram::new(3).expect("three digits are allowed");
        Self { reads: histogram(), writes: histogram(), requests: 0, bytes: 0, unfinished: 0 }
    }
}

impl Tally {
    pub fn add(&mut self, other: &Self) {
        self.reads += &other.reads;
        self.writes += &other.writes;
        self.requests += other.requests;
        self.bytes += other.bytes;
        self.unfinished += other.unfinished;
    }

    /// Reads and writes together.
    pub fn all(&self) -> Histogram<u64> {
        self.reads.clone() + &self.writes
    }

    fn record(&mut self, direction: Direction, latency_ns: u64, count: u64) {
        let histogram = match direction {
            Direction::Read => &mut self.reads,
            Direction::Write => &mut self.writes,
        };
        histogram.record_n(latency_ns, count).expect("the histogram grows");
    }
}

/// One connection's tally of one interval.
pub struct Interval {
    pub connection: u16,
    /// Counted from the start of the measurement. A connection skips those with nothing in them.
    pub number: u64,
    pub tally: Tally,
}

/// When a measurement happens, in nanoseconds from the start of its load.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub start_ns: u64,
    pub end_ns: u64,
    pub interval_ns: u64,
}

/// Sorts one connection's latencies into intervals by when they ended. Those that end after the
/// window go into its last interval.
pub struct Recorder {
    pub window: Window,
    current: Interval,
    current_end_ns: u64,
    sender: Sender<Interval>,
}

impl Recorder {
    pub fn new(connection: u16, window: Window, sender: Sender<Interval>) -> Self {
        let current = Interval { connection, number: 0, tally: Tally::default() };
        Self { window, current, current_end_ns: window.start_ns + window.interval_ns, sender }
    }

    /// Records a request that was answered.
    #[inline]
    pub fn finished(&mut self, access: Access, due_ns: u64, now_ns: u64) {
        if now_ns < self.window.start_ns {
            return;
        }
        if now_ns >= self.current_end_ns {
            self.turn_to(now_ns);
        }
        let tally = &mut self.current.tally;
        tally.record(access.direction, now_ns - due_ns, 1);
        if now_ns <= self.window.end_ns {
            tally.requests += 1;
            tally.bytes += access.range.length;
        }
    }

    /// Records `count` requests that will not be waited for any longer.
    pub fn abandoned(&mut self, direction: Direction, due_ns: u64, now_ns: u64, count: u64) {
        self.turn_to(now_ns);
        self.current.tally.record(direction, now_ns - due_ns, count);
        self.current.tally.unfinished += count;
    }

    fn turn_to(&mut self, now_ns: u64) {
        let Window { start_ns, end_ns, interval_ns } = self.window;
        let number = now_ns.min(end_ns.saturating_sub(1)).saturating_sub(start_ns) / interval_ns;
        if number > self.current.number {
            self.hand_over();
            self.current.number = number;
            self.current_end_ns = start_ns + (number + 1) * interval_ns;
        }
    }

    fn hand_over(&mut self) {
        let tally = std::mem::take(&mut self.current.tally);
        // Nobody listens once the run has been given up.
        let _ = self.sender.send(Interval { tally, ..self.current });
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.hand_over();
    }
}
