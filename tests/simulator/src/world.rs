//! One seed's run: boots and power cuts, and what is known across them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeBounds;
use std::rc::Rc;
use std::time::Duration;

use remora_loop::{ReactorId, Simulation};
use remora_raid::ArrayError;
use uuid::Uuid;

use crate::bays::Bays;
use crate::boot::{self, Script};
use crate::budget::Budget;
use crate::faults::Faults;
use crate::migration::Migration;
use crate::model::Model;
use crate::outage::Outage;
use crate::phases;
use crate::rig::{Rig, Stamp};
use crate::safeguard::Safeguard;
use crate::shape::Shape;
use crate::tally::Tally;
use crate::volumes::Records;

/// Fewer steps than it takes for a command to each drive to end.
const STEPS_PER_LOOK: u64 = 16;
/// No boot has anything to wait this long for.
const LONGEST_BOOT: Duration = Duration::from_secs(900);

/// A promise that was broken.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    /// The seed that shows it again.
    pub seed: u64,
    /// In which boot, from zero.
    pub boot: u64,
    /// What happened.
    pub what: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "seed {}, boot {}: {}", self.seed, self.boot, self.what)
    }
}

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
    steps_left: Cell<u64>,
    last_stamp: Cell<u64>,
    tally: RefCell<Tally>,
    violation: RefCell<Option<String>>,
    verbose: bool,
}

/// Runs one seed, perhaps `without` a safeguard. With `verbose`, it tells what happens on standard
/// error.
pub fn run(seed: u64, without: Option<Safeguard>, verbose: bool) -> Result<Tally, Violation> {
    let world = Rc::new(World::new(seed, without, verbose));
    let boots = world.pick(20..70);
    for boot in 0..=boots {
        world.boot(if boot < boots { Script::Ordinary } else { Script::Last });
        if let Some(what) = world.violation.take() {
            return Err(Violation { seed, boot, what });
        }
    }
    world.count("seeds", 1);
    Ok(world.tally.take())
}

impl World {
    fn new(seed: u64, without: Option<Safeguard>, verbose: bool) -> Self {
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

    fn boot(self: &Rc<Self>, script: Script) {
        let most_reactors = (self.rig.atlas.geometry().journal_pages / 64).min(5);
        let reactors = self.pick_index(most_reactors.try_into().expect("it is small")) + 1;
        // As likely to come in the first few steps of recovery as late in the boot.
        let steps =
            if script == Script::Last { u64::MAX } else { self.pick(0..1 << self.pick(6..15)) };
        self.tell(format_args!("boot with {reactors} reactors, for {steps} steps"));
        self.phase.set("cuts while starting or recovering");
        self.migration.begin_boot(self, script == Script::Last);
        self.set_speeds();

        let mut simulation = Simulation::new(reactors, self.pick(..));
        let task = simulation.spawn(ReactorId::FIRST, boot::run(self.clone(), script));
        self.steps_left.set(steps);
        let count_trims = || self.rig.total(|counts| counts.discards);
        let (mut trims, mut is_trimming) = (count_trims(), false);
        while self.steps_left.get() > 0 {
            self.steps_left.update(|steps| steps - 1);
            if task.is_finished() || self.violation.borrow().is_some() {
                break;
            } else if !simulation.step() || simulation.now().since_start() > LONGEST_BOOT {
                self.violate("the boot hangs");
            }
            if self.steps_left.get().is_multiple_of(STEPS_PER_LOOK) {
                self.migration.aim_cut(self);
                is_trimming = std::mem::replace(&mut trims, count_trims()) < trims;
                if is_trimming && script == Script::Ordinary && self.one_in(32) {
                    break;
                }
            }
        }
        self.models.borrow_mut().values_mut().for_each(Model::crash);
        self.outage.forget();
        // This tells apart runs that differ only in the order of their steps.
        let elapsed = simulation.now().since_start();
        self.count("simulated microseconds", elapsed.as_micros().try_into().expect("it is short"));
        if self.one_in(8) {
            self.note("kills");
            self.rig.drives.kill_process();
            drop(simulation);
        } else {
            self.note(Tally::POWER_CUTS);
            self.count("cuts while trimming", is_trimming.into());
            self.rig.drives.cut_power();
            drop(simulation);
            let labels = self.bays.recent_labels();
            phases::count_cut(self, &labels);
            self.faults.while_power_is_off(self, labels[0].status().reshape.is_some());
        }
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

    /// Commands queue in some drives, and now and then a drive is very slow. Neither is a fault.
    fn set_speeds(&self) {
        for drive in self.rig.names().map(|name| self.rig.drive(name)) {
            let (parallelism, least_micros) = if self.one_in(100) {
                self.note("drives that were slow");
                (Some(1), 10_000)
            } else {
                (self.pick_from(&[None, None, Some(1), Some(4)]), 20)
            };
            let least = Duration::from_micros(least_micros);
            drive.set_parallelism(parallelism);
            drive.set_latency(least, 10 * least);
        }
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
