//! The driver against a target that lives in virtual time.

use std::cell::Cell;
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use rand::SeedableRng;

use super::*;
use crate::job::Arrivals;
use crate::load::tally::{Tally, Window};
use crate::workload::{Geometry, Shape, Share};

const MS: u64 = 1_000_000;
const SECOND: u64 = 1000 * MS;
const TICK: u64 = MS / 50;

/// Answers each request one tick after it was sent, except during its stall.
struct Stalling {
    now: Rc<Cell<u64>>,
    stall: Range<u64>,
    waiting: VecDeque<u16>,
    reply_bytes: usize,
}

impl Link for Stalling {
    fn submit(&mut self, tag: u16, _: Access, _: &[u8]) {
        self.waiting.push_back(tag);
    }

    fn poll(&mut self, replies: &mut dyn Replies) -> Result<()> {
        self.now.set(self.now.get() + TICK);
        while !self.stall.contains(&self.now.get())
            && let Some(tag) = self.waiting.pop_front()
        {
            replies.data(tag, 0, &[0; 8192][..self.reply_bytes])?;
            replies.done(tag, Ok(()))?;
        }
        Ok(())
    }
}

/// Ten seconds at depth 4, after one of warm-up.
fn run(pace: Pace, stall: Range<u64>, reply_bytes: usize) -> (Tally, Result<()>) {
    let (sender, intervals) = crossbeam_channel::unbounded();
    let window = Window { start_ns: SECOND, end_ns: 11 * SECOND, interval_ns: SECOND };
    let geometry = Geometry { bytes: 1 << 20, sector_bytes: 512, max_transfer_bytes: 1 << 20 };
    let mut random = Random::seed_from_u64(1);
    let workload = Shape::default().workload(geometry, Share::ALL, &mut random);
    let recorder = Recorder::new(0, window, sender);
    let mut driver = Driver::new(Plan { workload, random, pace, depth: 4, ledger: None, recorder });
    let now = Rc::new(Cell::new(0));
    let mut link = Stalling { now: now.clone(), stall, waiting: VecDeque::new(), reply_bytes };
    let turns = std::iter::repeat_with(|| driver.turn(&mut link, &|| now.get()));
    let last = { turns }.find(|turn| !matches!(turn, Ok(Turn::Worked | Turn::Waited))).unwrap();
    drop(driver);
    let mut total = Tally::default();
    intervals.iter().for_each(|interval| total.add(&interval.tally));
    (total, last.map(drop))
}

fn open(rate: f64) -> Pace {
    Pace::open(rate, Share::ALL, Arrivals::Even)
}

fn milliseconds_at(tally: &Tally, percentile: f64) -> u64 {
    (tally.reads.value_at_percentile(percentile) + MS / 2) / MS
}

#[test]
fn an_open_loop_shows_a_stall_at_its_percentile_and_a_closed_loop_hides_it() {
    let stall = 5 * SECOND..5 * SECOND + 100 * MS;
    let (tally, outcome) = run(open(2000.0), stall.clone(), 4096);
    outcome.unwrap();
    assert_eq!((tally.requests, tally.bytes, tally.unfinished), (20_000, 20_000 * 4096, 0));
    // The stall took 1% of the time, and those 1% of the requests waited from 0 to 100 ms, and
    // then for their turn in the backlog.
    assert_eq!([98.9, 99.5, 99.9, 100.0].map(|at| milliseconds_at(&tally, at)), [0, 51, 91, 100]);

    let (tally, _) = run(Pace::Closed { left: u64::MAX }, stall, 4096);
    assert_eq!([99.99, 100.0].map(|at| milliseconds_at(&tally, at)), [0, 100]);
}

#[test]
fn poisson_arrivals_keep_the_rate() {
    let (tally, _) =
        run(Pace::open(4000.0, Share { number: 1, of: 2 }, Arrivals::Poisson), 0..0, 4096);
    assert!((19_500..20_500).contains(&tally.requests), "{}", tally.requests);
}

#[test]
fn overload_is_counted_and_does_not_raise_the_throughput() {
    let (tally, outcome) = run(open(400_000.0), 0..0, 4096);
    outcome.unwrap();
    assert!(tally.requests.abs_diff(2_000_000) <= 4, "{}", tally.requests);
    assert!(tally.unfinished.abs_diff(2_000_000) < 100, "{}", tally.unfinished);
    assert!(milliseconds_at(&tally, 100.0).abs_diff(6000) < 10);
}

#[test]
fn a_target_that_never_answers_again_is_reported_with_its_waits() {
    let (tally, outcome) = run(open(1000.0), 10 * SECOND..u64::MAX, 4096);
    assert!(outcome.unwrap_err().to_string().contains("stopped answering"));
    assert_eq!((tally.requests, tally.unfinished), (9000, 1000));
    assert!(milliseconds_at(&tally, 91.0) >= 1000);
}

#[test]
fn too_little_or_too_much_data_is_an_error() {
    let error = |bytes| run(open(1000.0), 0..0, bytes).1.unwrap_err().to_string();
    assert!(error(512).contains("only 512 bytes"));
    assert!(error(8192).contains("not waiting for"));
}
