//! A pool that is never overdrawn.

use std::cell::Cell;
use std::rc::Rc;

use remora_loop::sync::{Event, Listener};

use crate::per_host::PerHost;

/// The sizes of a [`StrictPool`], in pages.
#[derive(Clone, Copy, Debug)]
pub struct StrictLimits {
    /// The whole pool.
    pub total: usize,
    /// The most that one connection may have.
    pub share: usize,
    /// A small command: what a connection may have for as long as the pool has it.
    pub small: usize,
}

/// Pages that are refused once they run short.
pub struct StrictPool {
    limits: StrictLimits,
    used: Cell<usize>,
    /// What each host holds, over all its connections.
    by_host: PerHost<Cell<usize>>,
    freed: Event,
}

impl StrictPool {
    /// A pool with every page free.
    pub fn new(limits: StrictLimits) -> Rc<Self> {
        let (used, by_host, freed) = Default::default();
        Rc::new(Self { limits, used, by_host, freed })
    }

    /// How many pages its shares hold.
    pub fn used(&self) -> usize {
        self.used.get()
    }
}

/// What one connection holds of a pool.
pub struct StrictShare {
    pool: Rc<StrictPool>,
    held: usize,
    held_by_host: Rc<Cell<usize>>,
}

impl StrictShare {
    /// An empty share, for the host with this name.
    pub fn new(pool: &Rc<StrictPool>, host: &str) -> Self {
        Self { pool: pool.clone(), held: 0, held_by_host: pool.by_host.get_or(host, Cell::default) }
    }

    /// Takes `pages` if the pool has them and that is fair, so that stalled hosts starve nobody:
    /// - A connection may hold no more than it leaves for others.
    /// - The last quarter goes only to connections that hold nothing.
    /// - The last eighth goes only to hosts that hold nothing, however many sessions one has.
    /// - The last thirty-second goes only to small commands.
    #[inline]
    pub fn try_take(&mut self, pages: usize) -> bool {
        if pages == 0 {
            return true;
        }
        let StrictLimits { total, share, small } = self.pool.limits;
        let free = total - self.pool.used.get();
        let kept_back = if self.held == 0 { 0 } else { total / 4 };
        let allowed = free.saturating_sub(kept_back).clamp(small, share);
        let must_leave = match self.held_by_host.get() {
            0 if pages <= small => 0,
            0 => total / 32,
            _ => total / 8,
        };
        let is_fair = self.held + pages <= allowed && pages + must_leave <= free;
        if is_fair {
            self.held += pages;
            self.held_by_host.update(|held| held + pages);
            self.pool.used.update(|used| used + pages);
        }
        is_fair
    }

    /// How many pages it has.
    #[inline]
    pub fn held(&self) -> usize {
        self.held
    }

    /// Returns pages that were taken.
    #[inline]
    pub fn give_back(&mut self, pages: usize) {
        if pages > 0 {
            self.held -= pages;
            self.held_by_host.update(|held| held - pages);
            self.pool.used.update(|used| used - pages);
            self.pool.freed.notify();
        }
    }

    /// Whether the pool is so far used that hosts should be slowed before any is refused.
    #[inline]
    pub fn is_scarce(&self) -> bool {
        self.pool.used.get() > self.pool.limits.total * 3 / 8
    }

    /// Resolves when anybody next gives pages back.
    pub fn freed(&self) -> Listener {
        self.pool.freed.listen()
    }
}

impl Drop for StrictShare {
    fn drop(&mut self) {
        self.give_back(self.held);
    }
}
