//! A reactor's [pools](remora_target::budget) of buffers.
//!
//! There are two pools. Data that hosts send unasked has its own, or it could fill the one that
//! its commands must draw on to finish.

use remora_loop::sync::Semaphore;
use remora_target::budget::{Fairness, Limits, Pool, Share};

/// The pages to reserve for iSCSI on each reactor.
pub const PAGES_PER_REACTOR: usize = UNSOLICITED_PAGES + TRANSFER_PAGES;

const UNSOLICITED_PAGES: usize = 6144;
const TRANSFER_PAGES: usize = 8192;

/// How many pages of both pools the sessions whose array is down may keep: half of the smaller.
const HELD_PAGES: usize = UNSOLICITED_PAGES / 2;

/// What a connection may have for as long as its pool has it: 64 KiB at any alignment.
const SMALL_PAGES: usize = 17;
/// The most that it may have: that much for each command in its window.
const SHARE_PAGES: usize = SMALL_PAGES * crate::limits::COMMAND_WINDOW as usize;

pub(crate) struct Budget {
    unsolicited: Pool,
    transfers: Pool,
    hold_allowance: Semaphore,
}

impl Budget {
    pub fn new() -> Self {
        Self {
            unsolicited: pool(UNSOLICITED_PAGES),
            transfers: pool(TRANSFER_PAGES),
            hold_allowance: Semaphore::new(HELD_PAGES),
        }
    }

    /// A session's share of the pool for data that hosts send unasked.
    pub fn unsolicited_share(&self, initiator: &str) -> Share {
        self.unsolicited.share(Some(initiator))
    }

    /// Its share of the pool for all other data.
    pub fn transfer_share(&self, initiator: &str) -> Share {
        self.transfers.share(Some(initiator))
    }

    /// The pages that sessions may keep while they hold commands.
    pub fn hold_allowance(&self) -> Semaphore {
        self.hold_allowance.clone()
    }
}

fn pool(total: usize) -> Pool {
    Pool::new(Limits {
        total,
        share: SHARE_PAGES,
        small: SMALL_PAGES,
        fairness: Fairness::Reserves,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const LARGEST: usize = 257;

    fn share(pool: &Pool, host: usize) -> Share {
        pool.share(Some(&host.to_string()))
    }

    fn greedy(pool: &Pool, host: usize, pages: usize) -> Share {
        let mut share = share(pool, host);
        while share.try_take(pages) {}
        share
    }

    #[test]
    fn stalled_hosts_leave_room_for_others() {
        let pool = pool(TRANSFER_PAGES);
        let mut stalled: Vec<_> = (0..12).map(|host| greedy(&pool, host, LARGEST)).collect();
        assert!(stalled.iter().all(|share| (LARGEST..=SHARE_PAGES).contains(&share.pages())));

        stalled.extend((12..1000).map(|host| greedy(&pool, host, LARGEST)));
        assert!(share(&pool, 1000).try_take(SMALL_PAGES));
        drop(stalled);
        assert_eq!(greedy(&pool, 0, SMALL_PAGES).pages(), SHARE_PAGES);
    }

    #[test]
    fn all_the_sessions_that_a_reactor_can_have_stay_within_its_pools() {
        for total in [UNSOLICITED_PAGES, TRANSFER_PAGES] {
            let (pool, hosts) = (pool(total), 0..crate::limits::SESSIONS_PER_REACTOR);
            let shares: Vec<_> = hosts.map(|host| greedy(&pool, host, SMALL_PAGES)).collect();
            let held: usize = shares.iter().map(Share::pages).sum();
            assert!((total - SMALL_PAGES..=total).contains(&held), "{held} of {total}");
        }
    }

    #[test]
    fn a_host_with_many_sessions_leaves_room_for_any_command_of_another() {
        for pages in [1, SMALL_PAGES, LARGEST] {
            let (pool, sessions) = (pool(TRANSFER_PAGES), 0..crate::limits::SESSIONS_PER_HOST);
            let _stalled: Vec<_> = sessions.map(|_| greedy(&pool, 0, pages)).collect();
            assert!(share(&pool, 1).try_take(2 * LARGEST + 2 * SMALL_PAGES));
        }
    }

    #[test]
    fn a_lone_host_can_fill_its_window_with_first_bursts() {
        let mut share = share(&pool(UNSOLICITED_PAGES), 0);
        assert!((0..crate::limits::COMMAND_WINDOW).all(|_| share.try_take(SMALL_PAGES)));
        assert!(!share.is_scarce() && !share.try_take(1));
    }
}
