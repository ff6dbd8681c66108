//! A lock for each stripe, among the tasks of the reactor that owns it.
//!
//! Whoever writes to a stripe's slot, moves it, or needs its rows to agree takes it. Small
//! writes and healthy reads do not.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::collections::hash_map::Entry;

use remora_loop::sync::oneshot;

use crate::units::{FixedMap, Stripe};

/// For each stripe that is held, who comes next.
#[derive(Default)]
pub(super) struct StripeLocks(RefCell<FixedMap<Stripe, VecDeque<oneshot::Sender<()>>>>);

pub(super) struct StripeLock<'a> {
    locks: &'a StripeLocks,
    stripe: Stripe,
    /// Present until the lock is granted.
    grant: Option<oneshot::Receiver<()>>,
}

impl StripeLocks {
    /// Several stripes are locked in ascending order.
    pub(super) async fn lock(&self, stripe: Stripe) -> StripeLock<'_> {
        let mut lock = StripeLock { locks: self, stripe, grant: None };
        match self.0.borrow_mut().entry(stripe) {
            Entry::Vacant(free) => drop(free.insert(VecDeque::new())),
            Entry::Occupied(mut held) => {
                let (sender, receiver) = oneshot::channel();
                held.get_mut().push_back(sender);
                lock.grant = Some(receiver);
            }
        }
        if let Some(grant) = &mut lock.grant {
            grant.await.expect("a holder always passes the lock on");
            lock.grant = None;
        }
        lock
    }

    pub(super) fn held(&self) -> Vec<Stripe> {
        self.0.borrow().keys().copied().collect()
    }
}

impl Drop for StripeLock<'_> {
    fn drop(&mut self) {
        if self.grant.take().is_some_and(|mut grant| grant.try_recv() != Ok(Some(()))) {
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

#[cfg(test)]
mod tests {
    use std::pin::Pin;
    use std::sync::Arc;
    use std::sync::atomic::AtomicBool;
    use std::sync::atomic::Ordering::Relaxed;
    use std::task::{Context, Poll, Wake, Waker};

    use super::*;

    struct Woken(AtomicBool);

    impl Wake for Woken {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Relaxed);
        }
    }

    /// Asks for a lock, and like a task runs only when it has been woken.
    struct Contender<'a> {
        asking: Pin<Box<dyn Future<Output = StripeLock<'a>> + 'a>>,
        woken: Arc<Woken>,
        lock: Option<StripeLock<'a>>,
    }

    impl<'a> Contender<'a> {
        fn new(locks: &'a StripeLocks, stripe: Stripe) -> Self {
            let woken = Arc::new(Woken(true.into()));
            let mut contender = Self { asking: Box::pin(locks.lock(stripe)), woken, lock: None };
            contender.run();
            contender
        }

        fn run(&mut self) {
            let waker = Waker::from(self.woken.clone());
            if self.lock.is_none()
                && self.woken.0.swap(false, Relaxed)
                && let Poll::Ready(lock) =
                    self.asking.as_mut().poll(&mut Context::from_waker(&waker))
            {
                self.lock = Some(lock);
            }
        }
    }

    /// Anybody may leave at any time: holding, waiting, or with a grant that it has not yet seen.
    #[test]
    fn each_stripe_goes_to_the_first_in_its_line_and_to_nobody_else() {
        let (locks, mut random) = (StripeLocks::default(), fastrand::Rng::with_seed(1));
        let mut lines: [Vec<Contender<'_>>; 3] = Default::default();
        for _ in 0..10_000 {
            let number = random.usize(..lines.len());
            let line = &mut lines[number];
            match random.u8(..6) {
                0..2 => line.push(Contender::new(&locks, Stripe(number as u64))),
                2..5 if !line.is_empty() => drop(line.remove(random.usize(..line.len()))),
                _ => {
                    for (place, contender) in line.iter_mut().enumerate() {
                        contender.run();
                        assert_eq!(contender.lock.is_some(), place == 0);
                    }
                }
            }
            let mut held = locks.held();
            held.sort();
            let wanted = (0..).zip(&lines).filter(|(_, line)| !line.is_empty());
            assert_eq!(held, Vec::from_iter(wanted.map(|(number, _)| Stripe(number))));
        }
    }
}
