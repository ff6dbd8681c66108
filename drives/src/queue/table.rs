//! Where a back end leaves an outcome, and a future finds it.

use std::cell::{Cell, RefCell};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use remora_loop::sync::Event;
use remora_loop::{Instant, now};
use slab::Slab;

use super::command::{Command, Outcome};
use super::counters::QueueCounters;
use crate::error::DriveError;

/// A drive that answers at once would let one task keep its reactor for ever. So after this many
/// outcomes in one turn, a task waits for the next.
const OUTCOMES_PER_TURN: u32 = 256;

enum Slot {
    Running(Running),
    Ended(Outcome),
}

struct Running {
    serial: u64,
    started: Instant,
    /// How long the back end has had it, in the watchdog's time. None while it waits in the queue.
    age: Option<Duration>,
    waker: Option<Waker>,
    is_abandoned: bool,
}

#[derive(Default)]
struct State {
    slots: Slab<Slot>,
    serial: u64,
    counters: QueueCounters,
    turn: Instant,
    outcomes_this_turn: u32,
}

#[derive(Default)]
pub(super) struct Table {
    state: RefCell<State>,
    running: Cell<usize>,
    idle: Event,
    is_closed: Cell<bool>,
    is_watched: Cell<bool>,
    /// For the watchdog: either flag has been set.
    alarm: Event,
}

#[derive(Clone, Copy)]
pub(super) struct CommandId {
    pub key: usize,
    /// Tells this command from an earlier one in the same slot that timed out.
    serial: u64,
}

impl CommandId {
    fn find(self, slots: &mut Slab<Slot>) -> Option<&mut Running> {
        match slots.get_mut(self.key) {
            Some(Slot::Running(running)) if running.serial == self.serial => Some(running),
            _ => None,
        }
    }
}

impl State {
    fn running(&mut self) -> impl Iterator<Item = (CommandId, &mut Running)> {
        self.slots.iter_mut().filter_map(|(key, slot)| match slot {
            Slot::Running(running) => Some((CommandId { key, serial: running.serial }, running)),
            Slot::Ended(_) => None,
        })
    }

    fn ages(&mut self) -> impl Iterator<Item = &mut Duration> {
        self.running().filter_map(|(_, running)| running.age.as_mut())
    }
}

impl Table {
    pub fn begin(&self, command: &Command<'_>, started: Instant) -> CommandId {
        let state = &mut *self.state.borrow_mut();
        state.counters.record_start(command);
        state.serial += 1;
        self.running.set(self.running.get() + 1);
        let serial = state.serial;
        let running = Running { serial, started, age: None, waker: None, is_abandoned: false };
        CommandId { key: state.slots.insert(Slot::Running(running)), serial }
    }

    pub fn mark_sent(&self, id: CommandId) {
        let slots = &mut self.state.borrow_mut().slots;
        id.find(slots).expect("a command that has ended is not sent").age = Some(Duration::ZERO);
    }

    /// Does nothing if the command has ended already.
    pub fn end(&self, id: CommandId, outcome: Outcome, now: Instant) {
        let State { slots, counters, .. } = &mut *self.state.borrow_mut();
        let Some(running) = id.find(slots) else { return };
        counters.record_end(now - running.started, outcome.is_err());
        if let Some(waker) = running.waker.take() {
            waker.wake();
        }
        if running.is_abandoned {
            slots.remove(id.key);
        } else {
            slots[id.key] = Slot::Ended(outcome);
        }
        self.running.set(self.running.get() - 1);
        if self.running.get() == 0 {
            self.idle.notify();
        }
    }

    pub fn poll(&self, key: usize, context: &mut Context<'_>) -> Poll<Outcome> {
        let state = &mut *self.state.borrow_mut();
        if let Slot::Running(running) = &mut state.slots[key] {
            if !running.waker.as_ref().is_some_and(|waker| waker.will_wake(context.waker())) {
                running.waker = Some(context.waker().clone());
            }
            return Poll::Pending;
        }
        let turn = now();
        if turn != state.turn || state.outcomes_this_turn == OUTCOMES_PER_TURN {
            state.outcomes_this_turn = 0;
            if std::mem::replace(&mut state.turn, turn) == turn {
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
        }
        state.outcomes_this_turn += 1;
        match state.slots.remove(key) {
            Slot::Ended(outcome) => Poll::Ready(outcome),
            Slot::Running(_) => unreachable!("it was seen to have ended"),
        }
    }

    pub fn abandon(&self, key: usize) {
        let slots = &mut self.state.borrow_mut().slots;
        match &mut slots[key] {
            Slot::Running(running) => (running.is_abandoned, running.waker) = (true, None),
            Slot::Ended(_) => drop(slots.remove(key)),
        }
    }

    pub fn counters(&self) -> QueueCounters {
        self.state.borrow().counters.clone()
    }

    pub fn is_idle(&self) -> bool {
        self.running.get() == 0
    }

    pub async fn until_idle(&self) {
        self.idle.until(|| self.is_idle()).await;
    }

    /// Rouses the watchdog, if there is anything to watch.
    pub fn watch(&self) {
        if self.running.get() > 0 && !self.is_watched.replace(true) {
            self.alarm.notify();
        }
    }

    /// No more commands will begin.
    pub fn close(&self) {
        self.is_closed.set(true);
        self.alarm.notify();
    }

    /// Waits until a command runs. False if none ever will.
    pub async fn until_running(&self) -> bool {
        while self.running.get() == 0 && !self.is_closed.get() {
            self.is_watched.set(false);
            self.alarm.listen().await;
        }
        self.is_watched.set(true);
        self.running.get() > 0
    }

    pub async fn until_closed_and_idle(&self) {
        self.alarm.until(|| self.is_closed.get()).await;
        self.until_idle().await;
    }

    /// Zero if the command has ended.
    pub fn age(&self, id: CommandId) -> Duration {
        let slots = &mut self.state.borrow_mut().slots;
        id.find(slots).and_then(|running| running.age).unwrap_or_default()
    }

    /// Ages the commands that the back end has, and returns the greatest age.
    pub fn age_all(&self, by: Duration) -> Duration {
        let mut oldest = Duration::ZERO;
        for age in self.state.borrow_mut().ages() {
            *age += by;
            oldest = oldest.max(*age);
        }
        oldest
    }

    pub fn reset_ages(&self) {
        self.state.borrow_mut().ages().for_each(|age| *age = Duration::ZERO);
    }

    pub fn fail_all(&self, error: DriveError) {
        let ids: Vec<_> = self.state.borrow_mut().running().map(|(id, _)| id).collect();
        ids.into_iter().for_each(|id| self.end(id, Err(error), now()));
    }
}
