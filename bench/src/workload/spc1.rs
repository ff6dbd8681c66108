//! A mix like SPC-1's: users of a data store, a user store and a log, which take 45, 45 and 10%
//! of the span. It is no audited SPC-1.

use rand::RngExt;
use remora_block::ByteRange;

use super::access::{Access, Geometry, MIX_UNIT, Random, Workload, choose_direction};
use crate::units::whole;

/// Where an area starts and how long it is, as shares of the span.
type Area = (f64, f64);
const DATA: Area = (0.0, 0.45);
const USER: Area = (0.45, 0.45);
const LOG: Area = (0.9, 0.1);

#[derive(Clone, Copy)]
enum Motion {
    /// Single pages anywhere.
    Uniform,
    /// Single pages, each probably near the user's last.
    Wander,
    /// Runs over this share of the band, each from a random start.
    Runs(f64),
}

/// One thing that every user does, in a band of an area.
struct Activity {
    per_thousand: u32,
    read_share: f64,
    area: Area,
    band: (f64, f64),
    motion: Motion,
}

/// These add up to 29% random reads, 11% sequential reads, 32% random writes and 28% sequential
/// writes.
#[rustfmt::skip]
const ACTIVITIES: [Activity; 8] = [
    Activity { per_thousand: 35, read_share: 0.5, area: DATA, band: (0.0, 1.0), motion: Motion::Uniform },
    Activity { per_thousand: 280, read_share: 0.5, area: DATA, band: (0.15, 0.2), motion: Motion::Wander },
    Activity { per_thousand: 210, read_share: 0.5, area: DATA, band: (0.7, 0.75), motion: Motion::Wander },
    Activity { per_thousand: 73, read_share: 1.0, area: DATA, band: (0.2, 0.7), motion: Motion::Runs(0.2) },
    Activity { per_thousand: 17, read_share: 0.32, area: USER, band: (0.0, 1.0), motion: Motion::Uniform },
    Activity { per_thousand: 68, read_share: 0.32, area: USER, band: (0.47, 0.52), motion: Motion::Wander },
    Activity { per_thousand: 37, read_share: 1.0, area: USER, band: (0.2, 0.7), motion: Motion::Runs(0.2) },
    Activity { per_thousand: 280, read_share: 0.0, area: LOG, band: (0.0, 1.0), motion: Motion::Runs(0.3) },
];

/// A step of a wander stays within the same 2 MiB, or else, with this chance again and again,
/// within twice as much.
const NEAR_PAGES: u64 = 512;
const FARTHER: f64 = 0.44;

/// One user's place in one activity, in pages from the start of its band.
#[derive(Clone, Copy)]
struct Cursor {
    page: u64,
    run_end: u64,
}

struct Band {
    first_page: u64,
    pages: u64,
    cursors: Vec<Cursor>,
}

pub fn workload(geometry: Geometry, users: u16, random: &mut Random) -> Workload {
    let span_pages = (geometry.bytes / MIX_UNIT) as f64;
    let most_pages = geometry.max_transfer_bytes / MIX_UNIT;
    let mut bands = ACTIVITIES.each_ref().map(|Activity { area, band, .. }| {
        let page_at = |share: f64| whole((area.0 + area.1 * share) * span_pages);
        let pages = page_at(band.1) - page_at(band.0);
        let cursor = |_| Cursor { page: random.random_range(0..pages), run_end: 0 };
        Band { first_page: page_at(band.0), pages, cursors: (0..users).map(cursor).collect() }
    });
    Box::new(move |random| {
        let chosen = choose_activity(random);
        let (activity, band) = (&ACTIVITIES[chosen], &mut bands[chosen]);
        let cursor = &mut band.cursors[random.random_range(0..usize::from(users))];
        let pages = match activity.motion {
            Motion::Uniform => one(random.random_range(0..band.pages)),
            Motion::Wander => one(cursor.wander(band.pages, random)),
            Motion::Runs(share) => {
                let length = run_request_pages(random).min(most_pages);
                cursor.run(length, whole(band.pages as f64 * share), band.pages, random)
            }
        };
        Access {
            direction: choose_direction(random, activity.read_share),
            range: ByteRange::of_pages(band.first_page + pages.start..band.first_page + pages.end),
        }
    })
}

fn one(page: u64) -> std::ops::Range<u64> {
    page..page + 1
}

fn choose_activity(random: &mut Random) -> usize {
    let (draw, mut sum) = (random.random_range(0..1000), 0);
    let reaches_draw = |activity: &Activity| {
        sum += activity.per_thousand;
        draw < sum
    };
    ACTIVITIES.iter().position(reaches_draw).expect("the shares add up to a thousand")
}

fn run_request_pages(random: &mut Random) -> u64 {
    match random.random_range(0..100) {
        0..40 => 1,
        40..64 => 2,
        64..84 => 4,
        84..92 => 8,
        _ => 16,
    }
}

impl Cursor {
    fn wander(&mut self, band_pages: u64, random: &mut Random) -> u64 {
        let mut reach = NEAR_PAGES;
        while reach < band_pages && random.random_bool(FARTHER) {
            reach *= 2;
        }
        let first = self.page / reach * reach;
        self.page = random.random_range(first..band_pages.min(first + reach));
        self.page
    }

    fn run(
        &mut self,
        length: u64,
        run_pages: u64,
        band_pages: u64,
        random: &mut Random,
    ) -> std::ops::Range<u64> {
        if self.page + length > self.run_end {
            self.page = random.random_range(0..=band_pages - run_pages);
            self.run_end = self.page + run_pages;
        }
        self.page += length;
        self.page - length..self.page
    }
}
