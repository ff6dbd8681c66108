//! A pool that a connection may overdraw, and then stops reading until it has repaid.
//!
//! Once half the pool is in use a share shrinks to a lean one, so it takes many hosts that sit on
//! theirs to use it up. Even then a connection may always run one small command.

use std::rc::Rc;
use std::task::{Context, Poll};

use remora_loop::LocalFuture;
use remora_loop::sync::{Permit, Semaphore};

use crate::per_host::PerHost;

/// The sizes of a [`CreditPool`], in pages.
#[derive(Clone, Copy, Debug)]
pub struct CreditLimits {
    /// The whole pool.
    pub total: usize,
    /// The most for all the connections of one host.
    pub host: usize,
    /// The most for one connection, while half the pool is free.
    pub share: usize,
    /// The most for one connection otherwise. It must fit the largest command.
    pub lean_share: usize,
    /// A small command: what a connection that holds nothing never waits for.
    pub small: usize,
}

/// Pages that commands wait for, in order.
pub struct CreditPool {
    limits: CreditLimits,
    budget: Semaphore,
    host_budgets: PerHost<Semaphore>,
}

impl CreditPool {
    /// A pool with every page free.
    pub fn new(limits: CreditLimits) -> Self {
        Self { limits, budget: Semaphore::new(limits.total), host_budgets: PerHost::default() }
    }

    /// An empty share for a connection of `host`. One whose host is unknown counts as a host itself.
    pub fn share(&self, host: Option<&str>) -> CreditShare {
        let new = || Semaphore::new(self.limits.host);
        CreditShare {
            limits: self.limits,
            budget: self.budget.clone(),
            host_budget: host.map_or_else(|| new().into(), |it| self.host_budgets.get_or(it, new)),
            permits: None,
            overdraft: 0,
            in_line: None,
        }
    }
}

/// What one connection holds of a pool.
pub struct CreditShare {
    limits: CreditLimits,
    budget: Semaphore,
    host_budget: Rc<Semaphore>,
    /// As many pages of the host's budget as of the reactor's.
    permits: Option<[Permit; 2]>,
    /// Pages in use that the budget did not give.
    overdraft: usize,
    in_line: Option<LocalFuture<[Permit; 2]>>,
}

impl CreditShare {
    /// Takes pages for a command that can wait. After a refusal, ask for the same number again
    /// when the task is woken or pages have been given back.
    #[inline]
    pub fn poll_take(&mut self, context: &mut Context<'_>, pages: usize) -> bool {
        if self.in_line.is_none() {
            if self.try_take(pages) {
                return true;
            } else if self.held() > 0 {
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

    /// Takes pages for data that is on its way already.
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
        }
    }

    /// Stops waiting for pages, so that those behind can have them.
    pub fn leave_the_line(&mut self) {
        self.in_line = None;
    }

    /// Whether it neither has pages nor waits for any.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.held() == 0 && self.in_line.is_none()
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
    pub fn held(&self) -> usize {
        self.permits.as_ref().map_or(0, |[permit, _]| permit.units()) + self.overdraft
    }

    #[inline]
    fn try_take(&mut self, pages: usize) -> bool {
        let is_plenty = self.budget.available() >= self.limits.total / 2 + pages;
        let fits = self.held() + pages
            <= if is_plenty { self.limits.share } else { self.limits.lean_share };
        pages == 0 || fits && self.try_grow(pages)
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

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    const LIMITS: CreditLimits =
        CreditLimits { total: 32, host: 24, share: 8, lean_share: 4, small: 1 };

    fn take(share: &mut CreditShare, pages: usize) -> bool {
        share.poll_take(&mut Context::from_waker(Waker::noop()), pages)
    }

    fn greedy(pool: &CreditPool, host: &str) -> CreditShare {
        let mut share = pool.share(Some(host));
        while take(&mut share, 2) {}
        share
    }

    #[test]
    fn shares_shrink_at_half_and_one_host_leaves_room_for_another() {
        let pool = CreditPool::new(LIMITS);
        let shares = ["a"; 5].map(|host| greedy(&pool, host));
        assert_eq!(shares.each_ref().map(CreditShare::held), [8, 8, 4, 4, 0]);
        assert_eq!(greedy(&pool, "b").held(), 4);
    }

    #[test]
    fn an_empty_pool_lends_a_small_command_and_has_a_large_one_wait() {
        let pool = CreditPool::new(LIMITS);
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
}
