//! The thread that owns a controller: it lends out queue pairs, reads health, and resets.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::lane::Lane;
use super::{Controller, Pair, Trouble};
use crate::Health;
use crate::error::Problem;
use crate::health::{HEALTH_INTERVAL, LatestHealth};

const TICK: Duration = Duration::from_millis(100);
/// For this long after a reset, stalls are of commands that it has already sent again, and any
/// other trouble shows that resetting does not help.
const RESET_GRACE: Duration = Duration::from_secs(6);
const CLOSE_PATIENCE: Duration = Duration::from_secs(10);

static RUNNING: Mutex<usize> = Mutex::new(0);
static ONE_ENDED: Condvar = Condvar::new();

/// Waits, for ten seconds at most, until every `vfio:` and `spdk:` drive has been let go of.
///
/// That goes on in the background once a drive is dropped. Call this before the process exits, so
/// that controllers are shut down and reservations released.
pub fn wait_until_closed() {
    drop(ONE_ENDED.wait_timeout_while(lock(&RUNNING), CLOSE_PATIENCE, |running| *running > 0));
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

type SharedLane<P> = Arc<Mutex<Lane<P>>>;

enum Message<P> {
    NewLane(SharedLane<P>),
    Trouble(Trouble),
}

/// What a supervisor tells the reactors.
#[derive(Default)]
struct Published {
    mapped_end: AtomicUsize,
    health: LatestHealth,
}

/// The reactors' way to the supervisor, which closes the controller when this is dropped.
pub(super) struct Shared<P> {
    messages: Sender<Message<P>>,
    bell: Sender<()>,
    published: Arc<Published>,
}

impl<P> Shared<P> {
    pub fn add_lane(&self) -> SharedLane<P> {
        let lane = SharedLane::default();
        self.send(Message::NewLane(lane.clone()));
        lane
    }

    pub fn report(&self, trouble: Trouble) {
        self.send(Message::Trouble(trouble));
    }

    /// False for a moment after the arena has grown.
    pub fn reaches_all_pages(&self) -> bool {
        let mapped_end = self.published.mapped_end.load(Ordering::Acquire);
        let reaches = remora_reactor::page::committed().end <= mapped_end;
        if !reaches {
            self.rouse();
        }
        reaches
    }

    pub fn health(&self) -> Option<Health> {
        self.published.health.get()
    }

    fn rouse(&self) {
        let _ = self.bell.try_send(());
    }

    fn send(&self, message: Message<P>) {
        self.messages.send(message).expect("the supervisor outlives its drive");
        self.rouse();
    }
}

pub(super) struct Supervisor<C: Controller> {
    name: String,
    controller: C,
    messages: Receiver<Message<C::Pair>>,
    bell: Receiver<()>,
    published: Arc<Published>,
    lanes: Vec<SharedLane<C::Pair>>,
    /// How many of `lanes`, from the first, have a pair.
    supplied: usize,
    /// The pairs of queues that have closed. They are lent again once they are idle.
    spare_pairs: Vec<C::Pair>,
    last_reset: Option<Instant>,
    last_health: Instant,
}

impl<C: Controller> Supervisor<C> {
    pub fn start(name: &str, controller: C) -> Result<Arc<Shared<C::Pair>>, Problem> {
        let (message_sender, messages) = crossbeam_channel::unbounded();
        let (bell_sender, bell) = crossbeam_channel::bounded(1);
        let published = Arc::<Published>::default();
        let mut supervisor = Self {
            name: name.to_owned(),
            controller,
            messages,
            bell,
            published: published.clone(),
            lanes: Vec::new(),
            supplied: 0,
            spare_pairs: Vec::new(),
            last_reset: None,
            last_health: Instant::now(),
        };
        supervisor.map_pages()?;
        supervisor.read_health();
        let mut running = lock(&RUNNING);
        let thread = std::thread::Builder::new().name("drive-admin".to_owned());
        thread.spawn(|| supervisor.run()).map_err(Problem::failed_to("start a thread"))?;
        *running += 1;
        Ok(Arc::new(Shared { messages: message_sender, bell: bell_sender, published }))
    }

    fn run(mut self) {
        let messages = self.messages.clone();
        match self.serve() {
            Ok(()) => self.close(),
            Err(reason) => {
                tracing::error!(drive = self.name, "giving up on the drive: {reason}");
                self.give_up();
            }
        }
        *lock(&RUNNING) -= 1;
        ONE_ENDED.notify_all();
        for message in messages {
            if let Message::NewLane(lane) = message {
                lock(&lane).is_dead = true;
            }
        }
    }

    /// Runs until the drive is dropped, or is beyond help.
    fn serve(&mut self) -> Result<(), String> {
        while self.bell.recv_timeout(TICK) != Err(RecvTimeoutError::Disconnected) {
            let trouble = self.read_messages().max(self.controller.tend().err());
            if let Some(trouble) = trouble {
                self.recover(trouble)?;
            }
            self.map_pages()
                .and_then(|()| self.lend_pairs())
                .map_err(|problem| format!("it {problem}"))?;
            if self.last_health.elapsed() >= HEALTH_INTERVAL {
                self.read_health();
            }
        }
        Ok(())
    }

    fn read_messages(&mut self) -> Option<Trouble> {
        let mut worst = None;
        for message in self.messages.try_iter() {
            match message {
                Message::NewLane(lane) => self.lanes.push(lane),
                Message::Trouble(trouble) => worst = worst.max(Some(trouble)),
            }
        }
        worst
    }

    fn recover(&mut self, trouble: Trouble) -> Result<(), String> {
        let was_just_reset = self.last_reset.is_some_and(|time| time.elapsed() < RESET_GRACE);
        match trouble {
            Trouble::Stalled if was_just_reset => return Ok(()),
            Trouble::Stalled | Trouble::Broken if !was_just_reset => {}
            _ => return Err(trouble.to_string()),
        }
        tracing::warn!(drive = self.name, "resetting the controller: {trouble}");
        self.halt();
        self.controller.restart().map_err(|problem| format!("{trouble}, and it {problem}"))?;
        self.last_reset = Some(Instant::now());
        // Other lanes will have reported the same break meanwhile.
        match self.read_messages().filter(|&trouble| trouble > Trouble::Broken) {
            Some(trouble) => Err(trouble.to_string()),
            None => Ok(()),
        }
    }

    /// Takes back every pair, stops the device, and gives each lane its unfinished requests.
    fn halt(&mut self) {
        let owners = &self.lanes[..std::mem::take(&mut self.supplied)];
        let lent = owners.iter().map(|lane| lock(lane).pair.take().expect("it was supplied"));
        let pairs = lent.chain(self.spare_pairs.drain(..)).collect();
        for (lane, unfinished) in owners.iter().zip(self.controller.halt(pairs)) {
            let mut lane = lock(lane);
            lane.returned.extend(unfinished);
            lane.is_lost = false;
        }
    }

    fn lend_pairs(&mut self) -> Result<(), Problem> {
        self.collect_spare_pairs();
        for lane in &self.lanes[self.supplied..] {
            let idle = self.spare_pairs.iter().position(Pair::is_idle);
            let pair = match idle {
                Some(index) => self.spare_pairs.swap_remove(index),
                None => self.controller.create_pair()?,
            };
            lock(lane).pair = Some(pair);
            self.supplied += 1;
        }
        Ok(())
    }

    fn collect_spare_pairs(&mut self) {
        let is_closed = |lane: &mut SharedLane<_>| Arc::strong_count(lane) == 1;
        for lane in self.lanes.extract_if(..self.supplied, is_closed) {
            self.spare_pairs.extend(lock(&lane).pair.take());
            self.supplied -= 1;
        }
        for pair in self.spare_pairs.iter_mut().filter(|pair| !pair.is_idle()) {
            // A pair that is lost stays busy, and so waits for the next halt.
            let _ = pair.poll(|_, _| ());
        }
    }

    fn map_pages(&mut self) -> Result<(), Problem> {
        self.published.mapped_end.store(self.controller.map_pages()?, Ordering::Release);
        Ok(())
    }

    fn read_health(&mut self) {
        self.last_health = Instant::now();
        if let Some(log) = self.controller.smart_log() {
            self.published.health.set(&log);
        }
    }

    fn close(mut self) {
        let pairs = self.lanes.drain(..).filter_map(|lane| lock(&lane).pair.take());
        self.spare_pairs.extend(pairs);
        self.supplied = 0;
        let start = Instant::now();
        while !self.spare_pairs.iter().all(Pair::is_idle) && start.elapsed() < 10 * TICK {
            self.collect_spare_pairs();
            std::thread::sleep(TICK / 100);
        }
        if self.spare_pairs.iter().all(Pair::is_idle) {
            self.controller.close(self.spare_pairs);
        } else {
            self.halt();
        }
    }

    fn give_up(mut self) {
        // Pairs keep their buffers, so commands can fail at once, however long halting takes.
        self.lanes.iter().for_each(|lane| lock(lane).is_dead = true);
        self.halt();
    }
}
