//! Reactors that take turns on one thread, in virtual time, in an order that a seed decides.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::future;

use crate::core::{Core, ReactorId};
use crate::instant::Instant;
use crate::mailbox::Mailbox;
use crate::task::{Task, spawn};
use crate::time::sleep;

/// What a turn with work costs, so that timers fire even if some task never rests.
const TURN_TIME: Duration = Duration::from_nanos(200);

/// A set of simulated reactors. Dropping it drops their tasks where they stand, as a power cut does.
pub struct Simulation {
    cores: Vec<Rc<Core>>,
    random: fastrand::Rng,
    now: Instant,
}

impl Simulation {
    /// The same seed gives the same run.
    pub fn new(reactors: usize, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mailboxes, receivers): (Vec<_>, Vec<_>) =
            (0..reactors).map(|_| Mailbox::new(None)).unzip();
        let mailboxes: Arc<[Mailbox]> = mailboxes.into();
        let new_core = |(number, messages)| {
            Core::new(ReactorId(number), mailboxes.clone(), messages, None, random.u64(..))
        };
        let cores = receivers.into_iter().enumerate().map(new_core).collect();
        Self { cores, random, now: Instant::default() }
    }

    /// The virtual time.
    pub fn now(&self) -> Instant {
        self.now
    }

    /// Runs `action` as code of `reactor`.
    pub fn enter<T>(&self, reactor: ReactorId, action: impl FnOnce() -> T) -> T {
        let core = &self.cores[reactor.0];
        core.now.set(self.now);
        core.enter(action)
    }

    /// Starts a task on `reactor`.
    pub fn spawn<T: 'static>(
        &self,
        reactor: ReactorId,
        future: impl Future<Output = T> + 'static,
    ) -> Task<T> {
        self.enter(reactor, || spawn(future))
    }

    /// Gives one turn to a reactor that has work, or else moves the clock to the next timer.
    /// False if nothing will ever happen again.
    pub fn step(&mut self) -> bool {
        let first = self.random.usize(..self.cores.len());
        for core in self.cores[first..].iter().chain(&self.cores[..first]) {
            if core.enter(|| core.turn(self.now)) {
                self.now = self.now + TURN_TIME;
                return true;
            }
        }
        let deadlines = self.cores.iter().filter_map(|core| core.timers.borrow().next_deadline());
        deadlines.min().inspect(|&deadline| self.now = self.now.max(deadline)).is_some()
    }

    /// Runs `future` on the first reactor, and all the reactors until it ends.
    ///
    /// # Panics
    /// If it can never end.
    pub fn block_on<T: 'static>(&mut self, future: impl Future<Output = T> + 'static) -> T {
        let task = self.spawn(ReactorId::FIRST, future);
        while !task.is_finished() {
            assert!(self.step(), "deadlock: every task waits, and no timer is set");
        }
        future::block_on(task)
    }

    /// Lets `duration` of virtual time pass.
    pub fn run_for(&mut self, duration: Duration) {
        self.block_on(async move { sleep(duration).await });
    }
}

impl Drop for Simulation {
    fn drop(&mut self) {
        self.cores.iter().for_each(|core| core.enter(|| core.stop()));
    }
}
