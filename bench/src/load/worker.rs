//! Where drivers run: on threads of their own for sockets, and on the reactors in-process.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use remora_block::VolumeId;
use remora_loop::{self as reactor, Handle, ReactorId};

use super::driver::{Driver, Turn};
use crate::cores::Cores;
use crate::target::{Connections, Link, StackLink};
use crate::units::nanoseconds;
use crate::workload::Workload;

const NEVER: u64 = u64::MAX;

/// The time since a load began, and whether it was cut short.
pub struct Clock {
    origin: Instant,
    stop_ns: AtomicU64,
}

impl Clock {
    pub fn start() -> Self {
        Self { origin: Instant::now(), stop_ns: NEVER.into() }
    }

    /// Ends the load on every connection.
    pub fn stop(&self) {
        self.stop_ns.fetch_min(self.now_ns(), Ordering::Relaxed);
    }

    pub fn stopped_after(&self) -> Option<Duration> {
        let stop_ns = self.stop_ns.load(Ordering::Relaxed);
        (stop_ns != NEVER).then(|| Duration::from_nanos(stop_ns))
    }

    fn now_ns(&self) -> u64 {
        nanoseconds(self.origin.elapsed())
    }

    /// A turn of `driver`. Its failure stops the others too.
    fn turn(&self, driver: &mut Driver, link: &mut dyn Link) -> Result<Turn> {
        driver.stop_at(self.stop_ns.load(Ordering::Relaxed));
        driver.turn(link, &|| self.now_ns()).inspect_err(|_| self.stop())
    }
}

/// Runs each driver on its connection until all have ended, and gives back their workloads.
pub fn drive(
    connections: &mut Connections,
    drivers: Vec<Driver>,
    clock: &Arc<Clock>,
) -> Result<Vec<Workload>> {
    match connections {
        Connections::Sockets { links, cores } => on_threads(drivers, links, cores, clock),
        Connections::Stack { reactors, volume, .. } => {
            on_reactors(drivers, reactors, *volume, clock)
        }
    }
}

type Pair<'a> = (&'a mut Driver, &'a mut Box<dyn Link + Send>);

fn on_threads(
    mut drivers: Vec<Driver>,
    links: &mut [Box<dyn Link + Send>],
    cores: &Cores,
    clock: &Clock,
) -> Result<Vec<Workload>> {
    let threads = cores.count().min(drivers.len());
    // Yielding can cost a whole time slice, so it is only for when a target here would starve.
    let yields = matches!(cores, Cores::Any) && threads == cores.count();
    let mut hands: Vec<Vec<Pair<'_>>> = (0..threads).map(|_| Vec::new()).collect();
    for (number, pair) in drivers.iter_mut().zip(links).enumerate() {
        hands[number % threads].push(pair);
    }
    std::thread::scope(|scope| {
        let start = |(number, hand)| {
            scope.spawn(move || cores.enter(number).and_then(|()| poll_all(hand, clock, yields)))
        };
        let running: Vec<_> = hands.into_iter().enumerate().map(start).collect();
        running.into_iter().try_for_each(|thread| thread.join().expect("a worker panicked"))
    })?;
    Ok(drivers.into_iter().map(Driver::into_workload).collect())
}

fn poll_all(mut hand: Vec<Pair<'_>>, clock: &Clock, yields: bool) -> Result<()> {
    let mut next = 0;
    while !hand.is_empty() {
        next = if next + 1 < hand.len() { next + 1 } else { 0 };
        let (driver, link) = &mut hand[next];
        match clock.turn(driver, link.as_mut())? {
            Turn::Waited if yields && next == 0 => std::thread::yield_now(),
            Turn::Worked | Turn::Waited => {}
            Turn::Finished => drop(hand.swap_remove(next)),
        }
    }
    Ok(())
}

fn on_reactors(
    drivers: Vec<Driver>,
    reactors: &Handle,
    volume: VolumeId,
    clock: &Arc<Clock>,
) -> Result<Vec<Workload>> {
    let start = |(number, mut driver): (usize, Driver)| {
        let clock = clock.clone();
        reactors.call(ReactorId(number % reactors.count()), move || async move {
            let mut link = StackLink::new(remora::blocks().open_queue(), volume);
            while clock.turn(&mut driver, &mut link)? != Turn::Finished {
                reactor::yield_now().await;
            }
            Ok(driver.into_workload())
        })
    };
    let running: Vec<_> = drivers.into_iter().enumerate().map(start).collect();
    running.into_iter().map(|task| futures_lite::future::block_on(task)?).collect()
}
