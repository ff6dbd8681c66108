//! How much a sweep makes way for hosts.

use std::cell::Cell;
use std::time::Duration;

/// How many pages a sweep reads at once while hosts leave it room.
const PAGES_AT_ONCE: usize = 512;

/// Hosts with no more requests than this under way leave the drives mostly idle.
const LIGHT_DEPTH: u32 = 4;

/// For each so many requests beyond that, a sweep rests once more as long as it has worked.
const DEPTH_PER_REST: u32 = 8;
const MOST_RESTS: u32 = 3;
const LONGEST_REST: Duration = Duration::from_millis(100);

/// How many requests hosts have under way on one engine.
#[derive(Default)]
pub(crate) struct HostLoad {
    depth: Cell<u32>,
    peak: Cell<u32>,
}

/// How fast a sweep goes.
#[derive(Clone, Copy)]
pub(super) struct Pace {
    host_depth: u32,
}

impl HostLoad {
    pub(crate) fn begin_request(&self) {
        self.depth.update(|depth| depth + 1);
        self.peak.update(|peak| peak.max(self.depth.get()));
    }

    pub(crate) fn end_request(&self) {
        self.depth.update(|depth| depth - 1);
    }

    /// The pace for the most that hosts have asked lately. Each call forgets a quarter of that.
    pub(super) fn pace(&self) -> Pace {
        let host_depth = self.peak.get();
        self.peak.set(self.depth.get().max(host_depth * 3 / 4));
        Pace { host_depth }
    }
}

impl Pace {
    pub(super) fn pages_at_once(self) -> usize {
        PAGES_AT_ONCE * LIGHT_DEPTH as usize / self.host_depth.max(LIGHT_DEPTH) as usize
    }

    pub(super) fn rest_after(self, work: Duration) -> Duration {
        let excess = self.host_depth.saturating_sub(LIGHT_DEPTH).min(MOST_RESTS * DEPTH_PER_REST);
        LONGEST_REST.min(work * excess / DEPTH_PER_REST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sweep_ignores_a_light_load_yields_to_a_heavy_one_and_recovers() {
        let (load, work) = (HostLoad::default(), Duration::from_millis(1));
        let pace =
            || Some(load.pace()).map(|it| (it.pages_at_once(), it.rest_after(work))).unwrap();
        (0..4).for_each(|_| load.begin_request());
        assert_eq!(pace(), (512, Duration::ZERO));
        (4..32).for_each(|_| load.begin_request());
        (0..32).for_each(|_| load.end_request());
        assert_eq!(pace(), (64, 3 * work));
        (0..7).for_each(|_| _ = pace());
        assert_eq!(pace(), (512, Duration::ZERO));
    }
}
