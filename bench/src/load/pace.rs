//! When requests are due.

use rand::RngExt;
use rand_distr::Exp1;

use crate::job::Arrivals;
use crate::units::whole;
use crate::workload::{Random, Share};

/// One connection's timetable.
pub enum Pace {
    /// A request is due whenever there is room for it, until this many have been.
    Closed { left: u64 },
    /// Requests are due at their own times, whether or not the target keeps up.
    Open { next_ns: f64, gap_ns: f64, arrivals: Arrivals },
}

impl Pace {
    /// A connection's part of `rate` requests a second. Connections take their turns in order.
    pub fn open(rate: f64, share: Share, arrivals: Arrivals) -> Self {
        let next_ns = 1e9 / rate * f64::from(share.number);
        Self::Open { next_ns, gap_ns: 1e9 / rate * f64::from(share.of), arrivals }
    }

    /// When the next request is due, unless that is at `end_ns` or later.
    #[inline]
    pub fn next_due(&self, now_ns: u64, end_ns: u64) -> Option<u64> {
        let due_ns = match self {
            Self::Closed { left: 0 } => return None,
            Self::Closed { .. } => now_ns,
            Self::Open { next_ns, .. } => whole(*next_ns),
        };
        (due_ns < end_ns).then_some(due_ns)
    }

    /// Moves past `count` requests.
    #[inline]
    pub fn advance(&mut self, count: u64, random: &mut Random) {
        match self {
            Self::Closed { left } => *left -= count,
            Self::Open { next_ns, gap_ns, arrivals } => {
                let stretch =
                    if *arrivals == Arrivals::Poisson { random.sample(Exp1) } else { 1.0 };
                *next_ns += *gap_ns * stretch * count as f64;
            }
        }
    }

    /// About how many requests are still due before `end_ns`. A closed loop never falls behind.
    pub fn backlog(&self, end_ns: u64) -> Option<u64> {
        let Self::Open { next_ns, gap_ns, .. } = self else { return None };
        Some(whole((end_ns as f64 - next_ns) / gap_ns))
    }
}
