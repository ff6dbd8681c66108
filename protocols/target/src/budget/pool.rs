//! Who has a pool's pages, and who waits for them.

use std::rc::Rc;
use std::task::{Context, Poll};

use remora_loop::LocalFuture;
use remora_loop::sync::{Event, Listener, Permit, Semaphore};

use super::limits::{Limits, Usage};
use crate::per_host::PerHost;

/// Pages that a reactor's connections share.
pub struct Pool {
    limits: Limits,
    budget: Semaphore,
    host_budgets: PerHost<Semaphore>,
    freed: Event,
}

impl Pool {
    /// A pool with every page free.
    pub fn new(limits: Limits) -> Self {
        let (host_budgets, freed) = Default::default();
        Self { limits, budget: Semaphore::new(limits.total), host_budgets, freed }
    }

    /// An empty share for a connection of `host`. One whose host is unknown counts as a host itself.
    pub fn share(&self, host: Option<&str>) -> Share {
        let new = || Semaphore::new(self.limits.host());
        Share {
            limits: self.limits,
            budget: self.budget.clone(),
            host_budget: host.map_or_else(|| new().into(), |it| self.host_budgets.get_or(it, new)),
            freed: self.freed.clone(),
            permits: None,
            overdraft: 0,
            in_line: None,
        }
    }
}

/// What one connection has of a pool.
pub struct Share {
    limits: Limits,
    budget: Semaphore,
    host_budget: Rc<Semaphore>,
    freed: Event,
    /// As many pages of the host's budget as of the reactor's.
    permits: Option<[Permit; 2]>,
    /// Pages in use that the budget did not give.
    overdraft: usize,
    in_line: Option<LocalFuture<[Permit; 2]>>,
}

impl Share {
    /// Takes `pages` if the pool has them, that is fair, and nobody waits for them.
    #[inline]
    pub fn try_take(&mut self, pages: usize) -> bool {
        pages == 0 || self.limits.is_fair(self.usage(), pages) && self.try_grow(pages)
    }

    /// Takes pages for a command that can wait. A share that has nothing overdraws for a small
    /// command, and waits in line for a larger. After a refusal, ask for the same number again
    /// when the task is woken or pages have been given back.
    #[inline]
    pub fn poll_take(&mut self, context: &mut Context<'_>, pages: usize) -> bool {
        if self.in_line.is_none() {
            if self.try_take(pages) {
                return true;
            } else if self.pages() > 0 {
                return false;
            } else if pages <= self.limits.small {
                self.overdraft += pages;
                return true;
            }
        }
        let in_line = self.in_line.get_or_insert_with(|| {
            let (host, reactor) = (self.host_budget.acquire(pages), self.budget.acquire(pages));
            Box::pin(async { [host.await, reactor.await] })
        });
        let Poll::Ready(permits) = in_line.as_mut().poll(context) else { return false };
        self.in_line = None;
        self.add(permits);
        true
    }

    /// Takes pages for data that is on its way already, on an overdraft if need be.
    #[inline]
    pub fn take_anyway(&mut self, pages: usize) {
        if !self.try_take(pages) {
            self.overdraft += pages;
        }
    }

    /// Returns pages that were taken. The overdraft is repaid first.
    #[inline]
    pub fn give_back(&mut self, pages: usize) {
        let repaid = pages.min(self.overdraft);
        self.overdraft -= repaid;
        if pages > repaid {
            for permit in self.permits.as_mut().expect("the pages were taken") {
                permit.release(pages - repaid);
            }
            self.freed.notify();
        }
    }

    /// Resolves when anybody next gives pages back.
    pub fn freed(&self) -> Listener {
        self.freed.listen()
    }

    /// Whether the pool is so far used that hosts should be slowed before any is refused.
    #[inline]
    pub fn is_scarce(&self) -> bool {
        self.limits.total - self.budget.available() > self.limits.total * 3 / 8
    }

    /// Stops waiting for pages, so that those behind can have them.
    pub fn stop_waiting(&mut self) {
        self.in_line = None;
    }

    /// Whether it neither has pages nor waits for any.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.pages() == 0 && self.in_line.is_none()
    }

    /// Whether it has pages that the pool did not give.
    #[inline]
    pub fn is_overdrawn(&self) -> bool {
        self.overdraft > 0
    }

    /// Whether more than one small command is running on an overdraft.
    pub fn is_deeply_overdrawn(&self) -> bool {
        self.overdraft > self.limits.small
    }

    /// How many pages it has, with its overdraft.
    #[inline]
    pub fn pages(&self) -> usize {
        self.permits.as_ref().map_or(0, |[permit, _]| permit.units()) + self.overdraft
    }

    #[inline]
    fn usage(&self) -> Usage {
        let host = self.limits.host() - self.host_budget.available();
        Usage { free: self.budget.available(), connection: self.pages(), host }
    }

    #[inline]
    fn try_grow(&mut self, pages: usize) -> bool {
        let both = || Some([self.host_budget.try_acquire(pages)?, self.budget.try_acquire(pages)?]);
        both().map(|permits| self.add(permits)).is_some()
    }

    #[inline]
    fn add(&mut self, more: [Permit; 2]) {
        match &mut self.permits {
            Some(permits) => permits.iter_mut().zip(more).for_each(|(own, more)| own.merge(more)),
            None => self.permits = Some(more),
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.give_back(self.pages());
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;
    use crate::budget::Fairness;

    const LIMITS: Limits = Limits {
        total: 32,
        share: 8,
        small: 1,
        fairness: Fairness::Caps { host: 24, lean_share: 4 },
    };

    fn take(share: &mut Share, pages: usize) -> bool {
        share.poll_take(&mut Context::from_waker(Waker::noop()), pages)
    }

    fn greedy(pool: &Pool, host: &str) -> Share {
        let mut share = pool.share(Some(host));
        while take(&mut share, 2) {}
        share
    }

    #[test]
    fn shares_shrink_at_half_and_one_host_leaves_room_for_another() {
        let pool = Pool::new(LIMITS);
        let shares = ["a"; 5].map(|host| greedy(&pool, host));
        assert_eq!(shares.each_ref().map(Share::pages), [8, 8, 4, 4, 0]);
        assert_eq!(greedy(&pool, "b").pages(), 4);
    }

    #[test]
    fn an_empty_pool_lends_a_small_command_and_has_a_large_one_wait() {
        let pool = Pool::new(LIMITS);
        let mut others = ["a", "b", "c", "d", "e", "f"].map(|host| greedy(&pool, host));
        let mut share = pool.share(None);
        assert!(take(&mut share, 1) && share.is_overdrawn() && !share.is_deeply_overdrawn());
        share.take_anyway(1);
        assert!(share.is_deeply_overdrawn());
        share.give_back(2);
        assert!(share.is_idle() && !take(&mut share, 4));
        others[0].give_back(4);
        assert!(take(&mut share, 4) && !share.is_overdrawn());
    }

    #[test]
    fn a_share_that_is_dropped_frees_its_pages_and_says_so() {
        let pool = Pool::new(LIMITS);
        let (others, share) = (["a", "b"].map(|host| greedy(&pool, host)), pool.share(None));
        let mut freed = share.freed();
        let mut is_told = || {
            futures_lite::future::block_on(futures_lite::future::poll_once(&mut freed)).is_some()
        };
        assert!(share.is_scarce() && !is_told());
        drop(others);
        assert!(!share.is_scarce() && is_told());
    }
}
