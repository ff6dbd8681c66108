//! The shipped cache under an SPC-1-like load, over the simulated array.

use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use futures_lite::future;
use rand::{RngExt, SeedableRng};
use rand_distr::Exp1;
use remora_block::{
    BlockQueue, Blocks, Completion, Export, MAX_TRANSFER_BYTES, Operation, Request, Retention,
    Volume, VolumeId,
};
use remora_cache::{Cache, PolicyKind, Settings};
use remora_loop::{self as reactor, Instant, Simulation};
use remora_pages::PAGE_BYTES;
use serde::Serialize;
use slab::Slab;

use super::array::{Array, ArrayStore, DATA_DISKS, TRACK_PAGES};
use crate::terminal::is_interrupted;
use crate::units::{MIB, whole};
use crate::workload::{Access, Direction, Geometry, Pattern, Random, Shape, Share, Workload};

/// A sixteenth of the paper's, as its one array is of sixteen.
pub const CACHE_BYTES: u64 = 512 * MIB;
const TRACK_BYTES: u64 = TRACK_PAGES * PAGE_BYTES;
const IOPS_PER_USER: f64 = 50.0;
/// What the paper's writes take at light load, and so what every request pays.
const CONTROLLER_MS: f64 = 0.18;
/// Later requests wait in the host, and are still timed from when they were due.
const MOST_IN_FLIGHT: usize = 1024;
/// Each phase is sampled this many times, and its first sample is left out of its averages.
const SAMPLES: u32 = 10;

/// A stretch of time at one load.
#[derive(Clone, Copy, Debug)]
pub struct Phase {
    pub iops: f64,
    pub duration: Duration,
}

/// The averages over a stretch of time.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Sample {
    /// When it ended.
    pub minute: f64,
    pub iops: f64,
    pub response_ms: f64,
    pub read_ms: f64,
    pub write_ms: f64,
    pub read_miss_ratio: f64,
    pub tracks_staged_per_second: f64,
    pub disk_utilisation: f64,
    pub seq_mib: f64,
    pub ratio: f64,
}

/// Sums since the start, whose differences make a [`Sample`]. Arrays are by [`Direction`].
#[derive(Clone, Copy, Default)]
struct Sums {
    time: Instant,
    requests: [f64; 2],
    milliseconds: [f64; 2],
    misses: f64,
    staged_bytes: f64,
    disk_seconds: f64,
    /// How often SEQ and the ratio were looked at, and the sums of what was seen.
    looks: f64,
    seq_bytes: f64,
    ratio: f64,
}

impl Sums {
    fn since(&self, earlier: &Self) -> Sample {
        let gain = |field: fn(&Self) -> f64| field(self) - field(earlier);
        let (seconds, looks) = ((self.time - earlier.time).as_secs_f64(), gain(|it| it.looks));
        let (reads, writes) = (gain(|it| it.requests[0]), gain(|it| it.requests[1]));
        let (read_ms, write_ms) = (gain(|it| it.milliseconds[0]), gain(|it| it.milliseconds[1]));
        Sample {
            minute: self.time.since_start().as_secs_f64() / 60.0,
            iops: (reads + writes) / seconds,
            response_ms: (read_ms + write_ms) / (reads + writes),
            read_ms: read_ms / reads,
            write_ms: write_ms / writes,
            read_miss_ratio: gain(|it| it.misses) / reads,
            tracks_staged_per_second: gain(|it| it.staged_bytes) / TRACK_BYTES as f64 / seconds,
            disk_utilisation: gain(|it| it.disk_seconds) / seconds,
            seq_mib: gain(|it| it.seq_bytes) / looks / MIB as f64,
            ratio: gain(|it| it.ratio) / looks,
        }
    }
}

/// What one policy did.
#[derive(Clone, Debug, Serialize)]
pub struct Course {
    pub policy: PolicyKind,
    /// One for each phase.
    pub phases: Vec<Sample>,
    pub timeline: Vec<Sample>,
}

/// The same arguments give the same course, and every policy gets the same requests.
pub fn run(
    policy: PolicyKind,
    footprint_bytes: u64,
    phases: Vec<Phase>,
    seed: u64,
) -> Result<Course> {
    Simulation::new(1, seed).block_on(async move {
        let mut host = Host::start(policy, footprint_bytes).await;
        let mut course = Course { policy, phases: Vec::new(), timeline: Vec::new() };
        let (mut seeds, mut end) = (Random::seed_from_u64(seed), Instant::default());
        for phase in phases {
            let mut users = Users::new(phase.iops, footprint_bytes, end, seeds.random());
            let mut marks = vec![host.sums];
            for _ in 0..SAMPLES {
                end = end + phase.duration / SAMPLES;
                host.serve_until(end, &mut users).await?;
                marks.push(host.sums);
            }
            course.timeline.extend(marks.windows(2).map(|pair| pair[1].since(&pair[0])));
            course.phases.push(host.sums.since(&marks[1]));
        }
        Ok(course)
    })
}

/// As many users as make a load, arriving at random.
struct Users {
    workload: Workload,
    random: Random,
    iops: f64,
    next_due: Instant,
}

impl Users {
    fn new(iops: f64, bytes: u64, start: Instant, seed: u64) -> Self {
        let streams = whole(iops / IOPS_PER_USER).max(1).try_into().unwrap_or(u16::MAX);
        let shape = Shape { pattern: Pattern::Spc1, streams, ..Shape::default() };
        let geometry =
            Geometry { bytes, sector_bytes: 512, max_transfer_bytes: MAX_TRANSFER_BYTES };
        let mut random = Random::seed_from_u64(seed);
        Self {
            workload: shape.workload(geometry, Share::ALL, &mut random),
            random,
            iops,
            next_due: start,
        }
    }

    fn take(&mut self) -> (Access, Instant) {
        let gap = Duration::from_secs_f64(self.random.sample::<f64, _>(Exp1) / self.iops);
        let due = self.next_due;
        self.next_due = due + gap;
        ((self.workload)(&mut self.random), due)
    }
}

struct Host {
    array: Rc<Array>,
    cache: Cache,
    queue: Box<dyn BlockQueue>,
    in_flight: Slab<(Direction, Instant)>,
    sums: Sums,
}

const VOLUME: VolumeId = VolumeId(0);

impl Host {
    async fn start(policy: PolicyKind, bytes: u64) -> Self {
        let cache = Cache::start_with(Settings::new(CACHE_BYTES, policy)).await;
        let stripe_bytes = DATA_DISKS * TRACK_BYTES;
        let volume = Arc::new(Volume {
            id: VOLUME,
            name: "paper".into(),
            uuid: Default::default(),
            block_size: 512,
            stripe_bytes,
            extent_bytes: 32 * stripe_bytes,
            size_bytes: bytes.into(),
        });
        let array = Rc::new(Array::default());
        cache.attach(Export { volume, store: Arc::new(ArrayStore::new(array.clone())) }).await;
        Self {
            array,
            queue: cache.open_queue(),
            cache,
            in_flight: Slab::new(),
            sums: Sums::default(),
        }
    }

    /// Serves the users, and looks at the cache every second and at the end.
    async fn serve_until(&mut self, end: Instant, users: &mut Users) -> Result<()> {
        while reactor::now() < end {
            ensure!(!is_interrupted(), "the experiment was not finished");
            let look_at = end.min(reactor::now() + Duration::from_secs(1));
            while reactor::now() < look_at {
                self.step(look_at, users).await?;
            }
            let (statistics, sums) = (self.cache.statistics().await, &mut self.sums);
            sums.time = reactor::now();
            sums.misses = statistics.read_misses as f64;
            sums.staged_bytes = statistics.staging.bytes() as f64;
            sums.disk_seconds = self.array.busy_time().as_secs_f64();
            sums.looks += 1.0;
            sums.seq_bytes += statistics.sequential_bytes as f64;
            // The ratio divides by the size of SEQ.
            sums.ratio += if statistics.sequential_bytes > 0 { statistics.ratio } else { 0.0 };
        }
        Ok(())
    }

    /// Waits for a completion or the next request, but not beyond `limit`.
    async fn step(&mut self, limit: Instant, users: &mut Users) -> Result<()> {
        let has_room = self.in_flight.len() < MOST_IN_FLIGHT;
        let wake_at = if has_room { limit.min(users.next_due) } else { limit };
        let completed = poll_fn(|context| self.queue.poll_completion(context).map(Some));
        let woken = async {
            reactor::sleep_until(wake_at).await;
            None
        };
        match future::or(completed, woken).await {
            Some(Completion { tag, result, .. }) => {
                result?;
                let (direction, due) = self.in_flight.remove(tag.try_into()?);
                self.sums.requests[direction as usize] += 1.0;
                self.sums.milliseconds[direction as usize] +=
                    CONTROLLER_MS + due.elapsed().as_secs_f64() * 1e3;
            }
            None if wake_at < limit => self.submit(users.take()),
            None => {}
        }
        Ok(())
    }

    fn submit(&mut self, (Access { direction, range }, due): (Access, Instant)) {
        let (operation, pages) = match direction {
            Direction::Read => (Operation::Read(Retention::Normal), Vec::new()),
            Direction::Write => {
                let pages = vec![self.array.page.clone(); range.page_count()];
                (Operation::Write(Retention::Normal), pages)
            }
        };
        let tag = self.in_flight.insert((direction, due)) as u64;
        self.queue.submit(Request { tag, volume: VOLUME, range, operation, pages });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn load_lengthens_queues_and_a_run_repeats_exactly() {
        let phases = [100.0, 700.0].map(|iops| Phase { iops, duration: Duration::from_secs(20) });
        let course = || run(PolicyKind::Lru, 200 << 30, phases.into(), 1).unwrap();
        let [light, heavy] = course().phases[..] else { panic!("two phases") };
        assert!((light.iops - 100.0).abs() < 8.0 && (heavy.iops - 700.0).abs() < 20.0);
        // With no read-ahead and no destaging yet, a miss is one access of one or two disks.
        let per_miss = (light.read_ms - CONTROLLER_MS) / light.read_miss_ratio;
        assert!((6.0..8.5).contains(&per_miss), "{light:?}");
        assert!((light.write_ms - CONTROLLER_MS).abs() < 0.01, "{light:?}");
        assert!(heavy.disk_utilisation > 5.0 * light.disk_utilisation, "{heavy:?}");
        assert!((heavy.read_ms - CONTROLLER_MS) / heavy.read_miss_ratio > per_miss * 1.1);
        assert_eq!(course().phases[1].response_ms, heavy.response_ms);
    }
}
