//! Adaptive staging: whether a random miss brings the rest of its track, or all of it.
//!
//! It counts the reads that wider staging has saved or would have, so it keeps measuring while
//! staging is narrow, at no cost in I/O.

use std::ops::Range;

use remora_block::Retention;

use crate::contents::Contents;
use crate::contents::read::{Lookup, Read};
use crate::directory::track::{Flag, Mask, TRACK_PAGES, count, mix, tracks};
use crate::policy::rate::Rate;

/// Uniform random reads come back to a given page of a recent track one time in 64 at most.
const MISSES_SAVED_PER_PAGE: f64 = 1.0 / 32.0;

const REGIONS: usize = 32;
const REGION_PAGES: u64 = 1 << 14;

/// How much to stage on a random miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Width {
    /// The pages asked for.
    Pages,
    /// Those, and the rest of the last track.
    RestOfTrack,
    /// Every page of their tracks.
    WholeTrack,
}

/// Misses saved for each page that wider staging adds, after a request and before it.
#[derive(Clone, Copy, Default)]
struct Payoff {
    after: Rate,
    before: Rate,
}

/// What wider staging is worth on one volume.
#[derive(Default)]
pub struct AdaptiveStaging {
    volume: Payoff,
    /// Regions of 64 MiB. Far-apart ones share an entry.
    regions: [Payoff; REGIONS],
}

impl AdaptiveStaging {
    /// Counts a read that wider staging of an earlier miss has saved, or would have.
    pub fn learn(&mut self, contents: &Contents, read: &Read, lookup: Lookup) {
        let Some(index) = lookup.known else { return };
        let track = &contents.directory()[index];
        if track.has(Flag::Probe) && contents.is_recent(track) {
            let backward =
                read.pages.start < track.key.first_page() + u64::from(track.read.trailing_zeros());
            let width = if backward { Width::WholeTrack } else { Width::RestOfTrack };
            self.count_saved_miss(read.pages.start, width);
        }
    }

    /// Widens a random miss as far as has paid off in its region.
    pub fn widen(&mut self, contents: &mut Contents, read: &Read) -> Range<u64> {
        let whole = contents.volumes().whole_tracks(read.volume, &read.pages);
        let staged = match self.width(read.pages.start) {
            _ if read.retention == Retention::Low || contents.budget_pages() < 2 * TRACK_PAGES => {
                read.pages.clone()
            }
            Width::Pages => read.pages.clone(),
            Width::RestOfTrack => read.pages.start..whole.end,
            Width::WholeTrack => whole.clone(),
        };
        let (mut before, mut after) = (0, 0);
        for (key, mask) in tracks(read.volume, whole) {
            let index = contents.directory().find(key).expect("the read holds it");
            let track = &contents.directory()[index];
            if !track.has(Flag::Probe) {
                let earlier = Mask::MAX.checked_shr(8 - track.read.trailing_zeros()).unwrap_or(0);
                before += count(mask & !track.read & earlier);
                after += count(mask & !track.read & !earlier);
                contents.set_flag(index, Flag::Probe, true);
            }
        }
        self.count_miss(read.pages.start, before, after);
        if staged != read.pages {
            contents.widen(read.volume, staged.clone());
        }
        staged
    }

    /// Counts a random miss at `page` that left this many pages of its tracks unasked for.
    fn count_miss(&mut self, page: u64, before: u64, after: u64) {
        for payoff in [&mut self.volume, &mut self.regions[region(page)]] {
            payoff.before.add_chances(before, 2048);
            payoff.after.add_chances(after, 2048);
        }
    }

    /// Counts a read at `page` that hits only if an earlier miss was staged to `width`.
    fn count_saved_miss(&mut self, page: u64, width: Width) {
        for payoff in [&mut self.volume, &mut self.regions[region(page)]] {
            match width {
                Width::WholeTrack => payoff.before.add_event(),
                _ => payoff.after.add_event(),
            }
        }
    }

    fn width(&self, page: u64) -> Width {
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

fn region(page: u64) -> usize {
    usize::try_from(mix(page / REGION_PAGES) % REGIONS as u64).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn staging_widens_in_the_direction_that_pays() {
        for width in [Width::RestOfTrack, Width::WholeTrack] {
            let mut staging = AdaptiveStaging::default();
            (0..50).for_each(|_| staging.count_miss(0, 3, 4));
            assert_eq!(staging.width(0), Width::Pages);
            (0..25).for_each(|_| staging.count_saved_miss(0, width));
            assert_eq!(staging.width(0), width);
        }
    }
}
