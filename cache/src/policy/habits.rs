//! What has paid off on one volume.
//!
//! Both estimates count what hosts went on to read, whether or not it had been fetched for them.
//! So a kind of fetching that is switched off is still measured, at no cost in I/O.

use super::track::{Run, mix};

/// How much to stage on a random miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Width {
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

// Uniform random reads come back to a recent track one time in eight at most, and so to a given
// page of it one time in 64. Each of these thresholds is well above what that gives.
const LONE_REQUESTS_GO_ON: f64 = 0.3;
const RUNS_GO_ON: f64 = 0.2;
const MISSES_SAVED_PER_PAGE: f64 = 1.0 / 32.0;

const REGIONS: usize = 32;
const REGION_PAGES: u64 = 1 << 14;

/// How far the volume's streams read ahead, as a power of two of the usual.
#[derive(Default)]
pub struct Reach {
    pub doublings: i8,
    /// Counts down with each read-ahead after one was cut short, or evicted unread.
    crowded: u8,
}

impl Reach {
    const DOUBLINGS: std::ops::RangeInclusive<i8> = -2..=5;

    pub fn scale(&self, pages: u64) -> u64 {
        pages << (self.doublings - Self::DOUBLINGS.start()) >> -Self::DOUBLINGS.start()
    }

    /// Takes on what another shard has had to learn, if there is room for it here.
    pub fn adopt(&mut self, doublings: i8) {
        if self.crowded == 0 {
            self.doublings = self.doublings.max(doublings);
        }
    }

    pub fn lacked_room(&mut self) {
        self.crowded = self.crowded.max(32);
    }

    /// A stream at full stride has missed: it outran its read-ahead, or that was evicted first.
    pub fn missed(&mut self) {
        let doublings = self.doublings + if self.crowded > 0 { -1 } else { 1 };
        self.doublings = doublings.clamp(*Self::DOUBLINGS.start(), *Self::DOUBLINGS.end());
    }

    /// A stream has reached its trigger without a miss, though perhaps before the data. One that
    /// is faster than the drives always does, so that earns only two doublings.
    pub fn kept_up(&mut self, waited: bool) {
        if self.crowded == 0 && self.doublings < 0 {
            (self.doublings, self.crowded) = (self.doublings + 1, u8::MAX);
        } else if self.crowded == 0 && waited && self.doublings < 2 {
            self.doublings += 1;
        }
        self.crowded = self.crowded.saturating_sub(1);
    }
}

#[derive(Default)]
pub struct Habits {
    /// How often a run went on, by the size of its requests and by their number so far.
    continued: [[Rate; Run::MAX_STEPS as usize + 1]; 2],
    volume: Payoff,
    /// Regions of 64 MiB. Far-apart ones share a place.
    regions: [Payoff; REGIONS],
    pub reach: Reach,
}

impl Habits {
    /// Notes that a request of `pages` has made `run` of `before`.
    pub fn stepped(&mut self, before: Run, run: Run, pages: u64) {
        let continued = &mut self.continued[size_class(pages)];
        continued[usize::from(before.steps())].happen();
        continued[usize::from(run.steps())].offer(1, 256);
    }

    /// Whether runs like this one go on often enough to read ahead for.
    pub fn expects_more(&self, run: Run, pages: u64) -> bool {
        let rate = self.continued[size_class(pages)][usize::from(run.steps())];
        match run.steps() {
            ..=1 => rate.estimate(0.0, 16.0) >= LONE_REQUESTS_GO_ON,
            _ => rate.estimate(1.0, 2.0) >= RUNS_GO_ON,
        }
    }

    /// Whether that rests on what the volume has shown, and not on the benefit of the doubt.
    pub fn has_seen_more(&self, run: Run, pages: u64) -> bool {
        self.continued[size_class(pages)][usize::from(run.steps())].estimate(0.0, 16.0)
            >= RUNS_GO_ON
    }

    /// Notes a random miss at `page` that left this many pages of its tracks unasked for.
    pub fn offered(&mut self, page: u64, before: u64, after: u64) {
        for payoff in [&mut self.volume, &mut self.regions[region(page)]] {
            payoff.before.offer(before, 2048);
            payoff.after.offer(after, 2048);
        }
    }

    /// Notes a read at `page` that hits only if an earlier miss was staged to `width`.
    pub fn paid_off(&mut self, page: u64, width: Width) {
        for payoff in [&mut self.volume, &mut self.regions[region(page)]] {
            match width {
                Width::WholeTrack => payoff.before.happen(),
                _ => payoff.after.happen(),
            }
        }
    }

    pub fn width(&self, page: u64) -> Width {
        let region = self.regions[region(page)];
        let pays = |region: Rate, volume: Rate| {
            region.estimate(volume.estimate(0.0, 256.0), 256.0) >= MISSES_SAVED_PER_PAGE
        };
        match (pays(region.after, self.volume.after), pays(region.before, self.volume.before)) {
            (_, true) => Width::WholeTrack,
            (true, false) => Width::RestOfTrack,
            (false, false) => Width::Pages,
        }
    }
}

/// Small requests and large ones tend to come from different programs.
fn size_class(pages: u64) -> usize {
    usize::from(pages >= 4)
}

fn region(page: u64) -> usize {
    usize::try_from(mix(page / REGION_PAGES) % REGIONS as u64).unwrap_or(0)
}
