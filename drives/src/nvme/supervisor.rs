//! The thread that owns a controller: it lends out queue pairs, reads health, and resets.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use crossbeam_channel::RecvTimeoutError;

use super::controller::{Controller, Pair, Trouble};
use super::growth::SizeReader;
use super::running::Running;
use super::shared::{Inbox, Message, Shared, SharedLane};
use super::smart::SmartReader;
use crate::error::Problem;
use crate::lock::lock;

const TICK: Duration = Duration::from_millis(100);
/// For this long after a reset, stalls are of commands that it has already sent again, and any
/// other trouble shows that resetting does not help.
const RESET_GRACE: Duration = Duration::from_secs(6);

pub(super) struct Supervisor<C: Controller> {
    name: String,
    controller: C,
    inbox: Inbox<C::Pair>,
    smart: SmartReader,
    size: SizeReader,
    lanes: Vec<SharedLane<C::Pair>>,
    /// How many of `lanes`, from the first, have a pair.
    supplied: usize,
    /// The pairs of queues that have closed. They are lent again once they are idle.
    spare_pairs: Vec<C::Pair>,
    last_reset: Option<Instant>,
}

impl<C: Controller> Supervisor<C> {
    pub fn start(
        name: &str,
        controller: C,
        smart: SmartReader,
        size: SizeReader,
        running: Running,
    ) -> Result<Shared<C::Pair>, Problem> {
        let (shared, inbox) = Shared::new();
        let mut supervisor = Self {
            name: name.to_owned(),
            controller,
            inbox,
            smart,
            size,
            lanes: Vec::new(),
            supplied: 0,
            spare_pairs: Vec::new(),
            last_reset: None,
        };
        supervisor.map_pages()?;
        let thread = std::thread::Builder::new().name("drive-admin".to_owned());
        let run = move || {
            supervisor.run();
            drop(running);
        };
        thread.spawn(run).map_err(Problem::failed_to("start a thread"))?;
        Ok(shared)
    }

    fn run(mut self) {
        match self.serve() {
            Ok(()) => self.close(),
            Err(reason) => {
                tracing::error!(drive = self.name, "giving up on the drive: {reason}");
                self.inbox.published.is_gone.store(true, Ordering::Relaxed);
                self.halt();
            }
        }
    }

    /// Runs until the drive is dropped, or is beyond help.
    fn serve(&mut self) -> Result<(), String> {
        while self.inbox.bell.recv_timeout(TICK) != Err(RecvTimeoutError::Disconnected) {
            let trouble = self.read_messages().max(self.controller.tend().err());
            if let Some(trouble) = trouble {
                self.recover(trouble)?;
            }
            self.map_pages()
                .and_then(|()| self.lend_pairs())
                .map_err(|problem| format!("it {problem}"))?;
            self.smart.tend(&mut self.controller, Instant::now());
            self.size.tend(&mut self.controller);
        }
        Ok(())
    }

    fn read_messages(&mut self) -> Option<Trouble> {
        let mut worst = None;
        for message in self.inbox.messages.try_iter() {
            match message {
                Message::NewLane(lane) => self.lanes.push(lane),
                Message::Trouble(trouble) => worst = worst.max(Some(trouble)),
                Message::Size(inquiry) => self.size.add(inquiry),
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
        self.inbox.published.resets.fetch_add(1, Ordering::Relaxed);
        self.halt();
        let failure = |problem| format!("{trouble}, and it {problem}");
        self.controller.restart().map_err(failure)?;
        // Other lanes will have reported the same break meanwhile.
        if let Some(trouble) = self.read_messages().filter(|trouble| trouble.is_final()) {
            return Err(trouble.to_string());
        }
        self.lend_pairs().map_err(failure)?;
        self.last_reset = Some(Instant::now());
        Ok(())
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
        let end = self.controller.map_pages()?;
        self.inbox.published.mapped_end.store(end, Ordering::Release);
        Ok(())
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
}
