//! A budget that tasks draw on, first come first served.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

/// A number of units to lend. Clones are the same budget.
#[derive(Clone)]
pub struct Semaphore(Rc<RefCell<State>>);

struct State {
    total: usize,
    available: usize,
    next_ticket: u64,
    waiting: VecDeque<Waiter>,
}

struct Waiter {
    ticket: u64,
    units: usize,
    waker: Waker,
}

impl State {
    fn wake_first(&self) {
        if let Some(first) = self.waiting.front().filter(|first| first.units <= self.available) {
            first.waker.wake_by_ref();
        }
    }
}

/// Units on loan, which go back when this is dropped.
#[must_use = "the units go back at once unless the permit is kept"]
pub struct Permit {
    semaphore: Semaphore,
    units: usize,
}

/// The wait for a [`Permit`]. It takes its place in the line when first polled.
#[must_use = "nothing is acquired unless this is awaited"]
pub struct Acquire {
    semaphore: Semaphore,
    units: usize,
    ticket: Option<u64>,
}

impl Semaphore {
    /// A budget of `total` units.
    pub fn new(total: usize) -> Self {
        let state = State { total, available: total, next_ticket: 0, waiting: VecDeque::new() };
        Self(Rc::new(RefCell::new(state)))
    }

    /// How many units are not on loan.
    #[inline]
    pub fn available(&self) -> usize {
        self.0.borrow().available
    }

    /// Takes `units` if they are there and nobody is waiting.
    #[inline]
    pub fn try_acquire(&self, units: usize) -> Option<Permit> {
        let state = &mut *self.0.borrow_mut();
        (state.waiting.is_empty() && units <= state.available).then(|| {
            state.available -= units;
            Permit { semaphore: self.clone(), units }
        })
    }

    /// Waits for `units`, which must be no more than the whole budget.
    pub fn acquire(&self, units: usize) -> Acquire {
        assert!(units <= self.0.borrow().total, "{units} units can never be had");
        Acquire { semaphore: self.clone(), units, ticket: None }
    }
}

impl Future for Acquire {
    type Output = Permit;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Permit> {
        let Self { semaphore, units, ticket } = self.get_mut();
        let state = &mut *semaphore.0.borrow_mut();
        let is_first = state.waiting.front().map(|first| first.ticket) == *ticket;
        if is_first && *units <= state.available {
            state.available -= *units;
            if ticket.take().is_some() {
                state.waiting.pop_front();
                state.wake_first();
            }
            return Poll::Ready(Permit { semaphore: semaphore.clone(), units: *units });
        }
        match *ticket {
            Some(ticket) => {
                let place = state.waiting.partition_point(|waiter| waiter.ticket < ticket);
                state.waiting[place].waker.clone_from(context.waker());
            }
            None => {
                let waker = context.waker().clone();
                state.waiting.push_back(Waiter { ticket: state.next_ticket, units: *units, waker });
                *ticket = Some(state.next_ticket);
                state.next_ticket += 1;
            }
        }
        Poll::Pending
    }
}

impl Drop for Acquire {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            let state = &mut *self.semaphore.0.borrow_mut();
            state.waiting.retain(|waiter| waiter.ticket != ticket);
            state.wake_first();
        }
    }
}

impl Permit {
    /// How many units this holds.
    pub fn units(&self) -> usize {
        self.units
    }

    /// Takes over the units of another permit of the same budget.
    pub fn merge(&mut self, mut other: Permit) {
        assert!(Rc::ptr_eq(&self.semaphore.0, &other.semaphore.0), "permits of two budgets");
        self.units += std::mem::take(&mut other.units);
    }

    /// Gives some of the units back early.
    pub fn release(&mut self, units: usize) {
        self.units = self.units.checked_sub(units).expect("more units released than held");
        let state = &mut *self.semaphore.0.borrow_mut();
        state.available += units;
        state.wake_first();
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.release(self.units);
    }
}
