//! Turns at a stripe, among the tasks of the reactor that owns it.
//!
//! Whoever writes to a stripe's slot, moves it, or needs its rows to agree takes a turn. Small
//! writes and healthy reads do not.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::collections::hash_map::Entry;

use remora_reactor::sync::oneshot;

use crate::units::{FixedMap, Stripe};

/// For each stripe that is held, who comes next.
#[derive(Default)]
pub(super) struct StripeLocks(RefCell<FixedMap<Stripe, VecDeque<oneshot::Sender<()>>>>);

pub(super) struct StripeLock<'a> {
    locks: &'a StripeLocks,
    stripe: Stripe,
    /// Present until the turn has come.
    turn: Option<oneshot::Receiver<()>>,
}

impl StripeLocks {
    /// Several stripes are locked in ascending order.
    pub(super) async fn lock(&self, stripe: Stripe) -> StripeLock<'_> {
        let mut lock = StripeLock { locks: self, stripe, turn: None };
        match self.0.borrow_mut().entry(stripe) {
            Entry::Vacant(free) => drop(free.insert(VecDeque::new())),
            Entry::Occupied(mut held) => {
                let (sender, receiver) = oneshot::channel();
                held.get_mut().push_back(sender);
                lock.turn = Some(receiver);
            }
        }
        if let Some(turn) = &mut lock.turn {
            turn.await.expect("a holder always passes the turn on");
            lock.turn = None;
        }
        lock
    }

    pub(super) fn held(&self) -> Vec<Stripe> {
        self.0.borrow().keys().copied().collect()
    }
}

impl Drop for StripeLock<'_> {
    fn drop(&mut self) {
        if self.turn.take().is_some_and(|mut turn| turn.try_recv() != Ok(Some(()))) {
            return;
        }
        let mut locks = self.locks.0.borrow_mut();
        let waiting = locks.get_mut(&self.stripe).expect("the stripe is held");
        while let Some(next) = waiting.pop_front() {
            if next.send(()).is_ok() {
                return;
            }
        }
        locks.remove(&self.stripe);
    }
}
