//! How far a share may grow.

/// The sizes of a pool, in pages.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The whole pool.
    pub total: usize,
    /// The most for one connection.
    pub share: usize,
    /// A small command, which stalled hosts must not keep anybody from running.
    pub small: usize,
    /// How they are kept from it.
    pub fairness: Fairness,
}

/// How a pool keeps stalled hosts from starving the others.
///
/// The protocols must differ here. NVMe/TCP has a connection for each queue and may stop reading
/// one, so it can lend a newcomer pages that the pool does not have, and pause it until they are
/// repaid. An iSCSI session has one connection, which must be read for its pings and its aborts.
/// Nothing would bound an overdraft there, so the newcomer's pages must really be free.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Fairness {
    /// For shares that may overdraw. The pool can run out, but that takes many hosts.
    Caps {
        /// The most for all the connections of one host.
        host: usize,
        /// The most for one connection once half the pool is in use. It must fit the largest command.
        lean_share: usize,
    },
    /// For shares that never do:
    /// - A connection may have no more than it leaves for others.
    /// - The last quarter goes only to connections that have nothing.
    /// - The last eighth goes only to hosts that have nothing, however many sessions one opens.
    /// - The last thirty-second goes only to small commands.
    Reserves,
}

/// Where a pool's pages are, as one connection sees it.
#[derive(Clone, Copy)]
pub(super) struct Usage {
    pub free: usize,
    pub connection: usize,
    pub host: usize,
}

impl Limits {
    /// The most for all the connections of one host.
    #[inline]
    pub(super) fn host(&self) -> usize {
        match self.fairness {
            Fairness::Caps { host, .. } => host,
            Fairness::Reserves => self.total,
        }
    }

    /// Whether it is fair that the connection gets `pages` more, if the pool and its host have them.
    #[inline]
    pub(super) fn is_fair(&self, usage: Usage, pages: usize) -> bool {
        let Self { total, share, small, fairness } = *self;
        match fairness {
            Fairness::Caps { lean_share, .. } => {
                let is_plenty = usage.free >= total / 2 + pages;
                usage.connection + pages <= if is_plenty { share } else { lean_share }
            }
            Fairness::Reserves => {
                let kept_back = if usage.connection == 0 { 0 } else { total / 4 };
                let allowed = usage.free.saturating_sub(kept_back).clamp(small, share);
                let must_leave = match usage.host {
                    0 if pages <= small => 0,
                    0 => total / 32,
                    _ => total / 8,
                };
                usage.connection + pages <= allowed && pages + must_leave <= usage.free
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_reserve_goes_only_to_those_that_it_is_kept_for() {
        let limits = Limits { total: 320, share: 100, small: 2, fairness: Fairness::Reserves };
        let fewest_free = |connection, host, pages| {
            (0..=320).find(|&free| limits.is_fair(Usage { free, connection, host }, pages))
        };
        assert_eq!(fewest_free(0, 0, 2), Some(2));
        assert_eq!(fewest_free(0, 0, 3), Some(10 + 3));
        assert_eq!(fewest_free(0, 1, 3), Some(40 + 3));
        assert_eq!(fewest_free(20, 20, 3), Some(80 + 20 + 3));
        assert_eq!(fewest_free(98, 98, 3), None);
    }
}
