//! Applies one load to a target, over all connections, and gathers what they measure.

mod driver;
mod pace;
mod results;
mod tally;
mod verify;
mod worker;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use crossbeam_channel::{Receiver, RecvTimeoutError};
use rand::{RngExt, SeedableRng};

pub use results::{Latency, Measurement, PERCENTILES};

use crate::job::{Job, Load};
use crate::target::Connections;
use crate::terminal::{self, Progress};
use crate::units::{Size, grouped, latency, nanoseconds};
use crate::workload::{self, Direction, Geometry, Random, Share, Workload};
use driver::{Driver, Plan};
use pace::Pace;
use results::Moment;
use tally::{Interval, Recorder, Tally, Window};
use verify::Ledger;

/// A measurement's timeline has at most this many moments, none shorter than `LEAST_INTERVAL`.
const MOST_MOMENTS: u32 = 200;
const LEAST_INTERVAL: Duration = Duration::from_millis(100);
const PASS_DEPTH: u16 = 8;

/// A job on its connections.
pub struct Session<'a> {
    job: &'a Job,
    connections: Connections,
    geometry: Geometry,
    workloads: Vec<Workload>,
    random: Random,
    ledger: Option<Arc<Ledger>>,
}

impl<'a> Session<'a> {
    /// Fails if the volume cannot take the job.
    pub fn new(job: &'a Job, connections: Connections, volume: Geometry) -> Result<Self> {
        let (bytes, unit_bytes) = (job.span_bytes.unwrap_or(volume.bytes), job.shape.unit_bytes());
        anyhow::ensure!(bytes <= volume.bytes, "the volume has only {}", Size(volume.bytes));
        let geometry = Geometry { bytes: bytes / unit_bytes * unit_bytes, ..volume };
        job.shape.check(geometry)?;
        let ledger = job.verify.then(|| Ledger::new(geometry.bytes, unit_bytes)).transpose()?;
        let (mut random, of) = (Random::seed_from_u64(job.seed), connections.count());
        let workload = |number| job.shape.workload(geometry, Share { number, of }, &mut random);
        let workloads = (0..of).map(workload).collect();
        Ok(Self { job, connections, geometry, workloads, random, ledger: ledger.map(Arc::new) })
    }

    /// How much of the volume the job uses.
    pub fn span_bytes(&self) -> u64 {
        self.geometry.bytes
    }

    /// Reads or writes the whole span once, and measures nothing.
    pub fn pass(&mut self, direction: Direction) -> Result<()> {
        let (workload, left) =
            workload::once_through(self.geometry, self.job.shape.unit_bytes(), direction);
        let interval_ns = nanoseconds(LEAST_INTERVAL);
        let window = Window { start_ns: 0, end_ns: u64::MAX, interval_ns };
        let verb = if direction == Direction::Read { "reading" } else { "filling" };
        let (progress, span, mut bytes) = (Progress::new(), Size(self.geometry.bytes), 0);
        let depth = PASS_DEPTH.min(self.job.max_depth());
        let parts = vec![(workload, Pace::Closed { left })];
        let watch = |_, tally: &Tally| {
            bytes += tally.bytes;
            progress.show(|| format!("{verb}: {} of {span}", Size(bytes)));
        };
        self.apply(parts, depth, window, watch).outcome.map(drop)
    }

    /// Applies `load`. What was measured comes back even if the target failed, and then the
    /// session is of no more use.
    pub fn measure(&mut self, load: Load, name: &str) -> (Option<Measurement>, Result<()>) {
        let Job { warm_up, duration, arrivals, .. } = *self.job;
        let interval = (duration / MOST_MOMENTS).max(LEAST_INTERVAL).min(duration);
        let (start_ns, end_ns) = (nanoseconds(warm_up), nanoseconds(warm_up + duration));
        let window = Window { start_ns, end_ns, interval_ns: nanoseconds(interval) };
        let of = self.connections.count();
        let pace = |number| match load.rate {
            Some(rate) => Pace::open(rate, Share { number, of }, arrivals),
            None => Pace::Closed { left: u64::MAX },
        };
        let parts = self.workloads.drain(..).zip((0..of).map(pace)).collect();

        let (progress, mut total, mut timeline) = (Progress::new(), Tally::default(), Vec::new());
        progress.show(|| format!("{name}: warming up"));
        let applied = self.apply(parts, load.depth, window, |number, tally| {
            let moment = Moment::new(number, interval, duration, tally);
            progress.show(|| {
                let (iops, p99) = (grouped(moment.iops), latency(moment.p99_us));
                format!("{name}: {:.0} of {duration:?}, {iops} IOPS, p99 {p99}", moment.seconds)
            });
            total.add(tally);
            timeline.push(moment);
        });

        let measured = applied.stopped_after.map_or(duration, |time| time.saturating_sub(warm_up));
        if measured < duration {
            timeline.retain(|moment| moment.seconds <= measured.as_secs_f64());
        }
        let measurement = Measurement::new(load, measured.min(duration), &total, timeline);
        (measurement, applied.outcome.map(|workloads| self.workloads = workloads))
    }

    /// Runs one driver for each of `parts`, and shows `watch` each interval of them all.
    fn apply(
        &mut self,
        parts: Vec<(Workload, Pace)>,
        depth: u16,
        window: Window,
        watch: impl FnMut(u64, &Tally),
    ) -> Applied {
        let (sender, intervals) = crossbeam_channel::unbounded();
        let driver = |(connection, (workload, pace))| {
            let random = Random::seed_from_u64(self.random.random());
            let recorder = Recorder::new(connection, window, sender.clone());
            Driver::new(Plan {
                workload,
                random,
                pace,
                depth,
                ledger: self.ledger.clone(),
                recorder,
            })
        };
        let drivers: Vec<_> = (0..u16::MAX).zip(parts).map(driver).collect();
        drop(sender);
        let (count, clock) = (drivers.len(), Arc::new(worker::Clock::start()));
        let outcome = std::thread::scope(|scope| {
            let running = scope.spawn(|| worker::drive(&mut self.connections, drivers, &clock));
            gather(&intervals, count, &clock, watch);
            running.join().expect("a worker panicked")
        });
        Applied { outcome, stopped_after: clock.stopped_after() }
    }
}

struct Applied {
    outcome: Result<Vec<Workload>>,
    stopped_after: Option<Duration>,
}

/// Adds up the connections' intervals, and hands each on once all connections are past it.
fn gather(
    intervals: &Receiver<Interval>,
    connections: usize,
    clock: &worker::Clock,
    mut watch: impl FnMut(u64, &Tally),
) {
    let (mut pending, mut reached) = (BTreeMap::<u64, Tally>::new(), vec![0; connections]);
    let mut next = 0;
    loop {
        if terminal::is_interrupted() {
            clock.stop();
        }
        let received = intervals.recv_timeout(LEAST_INTERVAL);
        if let Ok(Interval { connection, number, tally }) = &received {
            pending.entry(*number).or_default().add(tally);
            reached[usize::from(*connection)] = number + 1;
        }
        let has_ended = matches!(received, Err(RecvTimeoutError::Disconnected));
        let complete = if has_ended { reached.iter().max() } else { reached.iter().min() };
        while Some(&next) < complete {
            watch(next, &pending.remove(&next).unwrap_or_default());
            next += 1;
        }
        if has_ended {
            return;
        }
    }
}
