//! The simulated machine, and what is known of it from one boot to the next.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeBounds;

use remora_raid::ArrayError;
use uuid::Uuid;

use crate::bays::Bays;
use crate::budget::Budget;
use crate::model::Model;
use crate::outage::Outage;
use crate::records::{Faults, Migration, Records};
use crate::rig::{Rig, Stamp};
use crate::safeguard::Safeguard;
use crate::shape::Shape;
use crate::tally::Tally;

/// Everything that outlasts a boot.
pub(crate) struct World {
    pub shape: Shape,
    pub rig: Rig,
    pub bays: Bays,
    pub without: Option<Safeguard>,
    pub budget: Budget,
    pub faults: Faults,
    pub outage: Outage,
    pub migration: Migration,
    pub records: Records,
    /// By the volume's identifier.
    pub models: RefCell<BTreeMap<Uuid, Model>>,
    /// What the array is doing, as far as the operator has seen.
    pub phase: Cell<&'static str>,
    /// A scrub has begun since the faults ceased and the array was healthy.
    pub is_scrubbing: Cell<bool>,
    random: RefCell<fastrand::Rng>,
    /// Until the power goes.
    pub steps_left: Cell<u64>,
    last_stamp: Cell<u64>,
    pub tally: RefCell<Tally>,
    pub violation: RefCell<Option<String>>,
    verbose: bool,
}

impl World {
    pub(crate) fn new(seed: u64, without: Option<Safeguard>, verbose: bool) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let shape = Shape::pick(&mut random);
        let (atlas, sector_size) = (shape.atlas(), if random.bool() { 512 } else { 4096 });
        let mut sizes = atlas.pages_by_role();
        sizes.extend((0..random.usize(0..=shape.parity)).map(|_| atlas.drive_pages()));
        let mut rig = Rig::on_drives(seed, atlas, &sizes, sector_size);
        if shape.is_wide() {
            shape.lay_out(&rig);
        }
        let most_stalled = shape.parity + random.usize(0..=1);
        if most_stalled == shape.parity || random.bool() {
            // A reactor has up to three queues on a drive. Drives that stall leave just one worker.
            let queue_depth = 1 << random.u32(0..4).min(random.u32(0..4));
            rig.drives.share_workers(most_stalled * 3 * queue_depth + 1, queue_depth);
        }
        let (records, models, phase, is_scrubbing, steps_left, last_stamp, tally, violation) =
            Default::default();
        let world = Self {
            bays: Bays::extend(&mut rig, &sizes),
            budget: Budget::new(shape.parity),
            // With a safeguard out, only a broken promise within the budget shows what it was for.
            faults: Faults::new(random.u8(..5) == 0 && without.is_none()),
            outage: Outage::new(most_stalled > shape.parity),
            migration: Migration::new(shape.is_format_1.then(|| random.u64(4..30))),
            shape,
            rig,
            without,
            records,
            models,
            phase,
            is_scrubbing,
            random: RefCell::new(random),
            steps_left,
            last_stamp,
            tally,
            violation,
            verbose,
        };
        world.tell(format_args!("{:?} on {sizes:?}", world.shape));
        world
    }

    /// Brings the cut forward, to within so many steps. The last boot is not cut short.
    pub(crate) fn cut_within(&self, steps: u64) {
        if self.steps_left.get() < u64::MAX / 2 {
            self.steps_left.update(|left| left.min(self.pick(1..=steps)));
        }
    }

    /// Often puts the cut off, so that a fault which takes seconds to show has its consequences.
    pub(crate) fn prolong_boot(&self) {
        let more = self.pick_from(&[0, 1 << 12, 1 << 14]);
        self.steps_left.update(|steps| steps.saturating_add(self.pick(..=more)));
    }

    pub(crate) fn pick(&self, range: impl RangeBounds<u64>) -> u64 {
        self.random.borrow_mut().u64(range)
    }

    pub(crate) fn pick_index(&self, count: usize) -> usize {
        self.random.borrow_mut().usize(..count)
    }

    pub(crate) fn pick_from<T: Clone>(&self, items: &[T]) -> T {
        items[self.pick_index(items.len())].clone()
    }

    pub(crate) fn pick_any<T: Clone>(&self, items: &[T]) -> Option<T> {
        (!items.is_empty()).then(|| self.pick_from(items))
    }

    /// So many different ones, or all if there are fewer.
    pub(crate) fn pick_several<T>(&self, mut items: Vec<T>, count: usize) -> Vec<T> {
        self.random.borrow_mut().shuffle(&mut items);
        items.truncate(count);
        items
    }

    pub(crate) fn one_in(&self, odds: u64) -> bool {
        self.pick(..odds) == 0
    }

    pub(crate) fn new_stamp(&self) -> Stamp {
        self.last_stamp.update(|stamp| stamp + 1);
        Stamp(self.last_stamp.get())
    }

    pub(crate) fn count(&self, what: &'static str, count: u64) {
        *self.tally.borrow_mut().0.entry(what).or_default() += count;
    }

    /// Counts something once, and tells of it.
    pub(crate) fn note(&self, what: &'static str) {
        self.count(what, 1);
        self.tell(what);
    }

    pub(crate) fn tell(&self, what: impl fmt::Display) {
        if self.verbose {
            eprintln!("{what}");
        }
    }

    /// The operator sits out each outage, so no command may fail. Says whether it succeeded.
    pub(crate) fn judge(&self, what: &str, result: Result<(), ArrayError>) -> bool {
        result.inspect_err(|error| self.violate(format!("{what} failed: {error}"))).is_ok()
    }

    /// Ends the run. Only the first violation is kept.
    pub(crate) fn violate(&self, what: impl fmt::Display) {
        self.violation.borrow_mut().get_or_insert_with(|| what.to_string());
    }
}
