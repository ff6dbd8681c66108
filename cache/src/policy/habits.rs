//! What has paid off on one volume.
//!
//! Both estimates count what hosts went on to read, whether or not it had been fetched for them.
//! So a kind of fetching that is switched off is still measured, at no cost in I/O.

use super::track::{Run, mix};

/// How much to stage on a random miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Staging {
    /// The pages asked for.
    Pages,
    /// Those, and the rest of the last track.
    RestOfTrack,
    /// Every page of their tracks.
    WholeTrack,
}

/// How often something has happened lately, out of the chances that it had.
#[derive(Clone, Copy, Default)]
struct Rate {
    events: u32,
    chances: u32,
}

impl Rate {
    /// Adds chances, and halves the past once there are more than `memory`.
    fn offer(&mut self, chances: u64, memory: u32) {
        self.chances += u32::try_from(chances).unwrap_or(memory);
        if self.chances > memory {
            (self.events, self.chances) = (self.events / 2, self.chances / 2);
        }
    }

    fn happen(&mut self) {
        self.events = (self.events + 1).min(self.chances + 1);
    }

    /// The rate, drawn towards `prior` as if that had been seen over `weight` chances.
    fn estimate(self, prior: f64, weight: f64) -> f64 {
        (f64::from(self.events) + prior * weight) / (f64::from(self.chances) + weight)
    }
}

/// Misses saved for each page that wider staging adds, after a request and before it.
#[derive(Clone, Copy, Default)]
struct Payoff {
    after: Rate,
    before: Rate,
}

const REGIONS: usize = 32;
const REGION_PAGES: u64 = 1 << 14;

#[derive(Default)]
pub struct Habits {
    /// How often a run went on, by the size of its requests and by their number so far.
    continued: [[Rate; Run::MAX_STEPS as usize + 1]; 2],
    volume: Payoff,
    /// Regions of 64 MiB. Far-apart ones share a place.
    regions: [Payoff; REGIONS],
    /// How many times the longest read-ahead is doubled, because streams outran it.
    pub boost: u8,
}

impl Habits {
    /// Notes that a request of `pages` has made `run` of `before`.
    pub fn stepped(&mut self, before: Run, run: Run, pages: u64) {
        let continued = &mut self.continued[usize::from(pages >= 8)];
        continued[usize::from(before.steps())].happen();
        continued[usize::from(run.steps())].offer(1, 256);
    }

    /// Whether runs like this one go on often enough to read ahead for.
    pub fn expects_more(&self, run: Run, pages: u64) -> bool {
        let rate = self.continued[usize::from(pages >= 8)][usize::from(run.steps())];
        let (estimate, needed) = match run.steps() {
            ..=1 => (rate.estimate(0.0, 16.0), 50),
            _ => (rate.estimate(1.0, 4.0), 35),
        };
        estimate * 100.0 >= f64::from(needed)
    }

    /// Notes a random miss at `page` that left this many pages of its tracks unasked for.
    pub fn offered(&mut self, page: u64, before: u64, after: u64) {
        for payoff in [&mut self.volume, &mut self.regions[region(page)]] {
            payoff.before.offer(before, 2048);
            payoff.after.offer(after, 2048);
        }
    }

    /// Notes a read at `page` that hits only if an earlier miss was staged as `staging`.
    pub fn paid_off(&mut self, page: u64, staging: Staging) {
        for payoff in [&mut self.volume, &mut self.regions[region(page)]] {
            match staging {
                Staging::WholeTrack => payoff.before.happen(),
                _ => payoff.after.happen(),
            }
        }
    }

    pub fn staging(&self, page: u64) -> Staging {
        let region = self.regions[region(page)];
        let pays = |region: Rate, volume: Rate| {
            region.estimate(volume.estimate(0.0, 64.0), 256.0) * 32.0 >= 1.0
        };
        match (pays(region.after, self.volume.after), pays(region.before, self.volume.before)) {
            (_, true) => Staging::WholeTrack,
            (true, false) => Staging::RestOfTrack,
            (false, false) => Staging::Pages,
        }
    }
}

fn region(page: u64) -> usize {
    usize::try_from(mix(page / REGION_PAGES) % REGIONS as u64).unwrap_or(0)
}
