//! The simulated machine: its boots and power cuts, and what is known across them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt;
use std::ops::{AddAssign, RangeBounds};
use std::time::Duration;

use remora_loop::{ReactorId, Simulation};
use remora_raid::ArrayError;
use remora_raid::simulation::Sabotage;
use uuid::Uuid;

use crate::model::Model;
use crate::outage::Outage;
use crate::records::Records;
use crate::rig::{Rig, Stamp};
use crate::shape::Shape;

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

/// How often each kind of thing happened.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally(pub BTreeMap<&'static str, u64>);

impl Tally {
    /// The count of power cuts.
    pub const POWER_CUTS: &str = "power cuts";

    /// How often `what` happened.
    pub fn get(&self, what: &str) -> u64 {
        self.0.get(what).copied().unwrap_or(0)
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        other.0.into_iter().for_each(|(what, count)| *self.0.entry(what).or_default() += count);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    Kill,
    PowerCut,
}

/// What outlasts a boot.
pub(crate) struct World {
    pub shape: Shape,
    pub rig: Rig,
    pub sabotage: Sabotage,
    /// Whether more faults may strike than RAID-5 can bear, and whether they have.
    pub may_exceed_budget: bool,
    pub is_past_budget: Cell<bool>,
    /// How many drives may stall for good without taking all the workers.
    pub most_stalled: usize,
    pub outage: Outage,
    pub records: Records,
    /// By the volume's identifier.
    pub models: RefCell<BTreeMap<Uuid, Model>>,
    /// What the array is doing, as far as the operator has seen.
    pub phase: Cell<&'static str>,
    random: RefCell<fastrand::Rng>,
    /// Until the power goes.
    steps_left: Cell<u64>,
    last_stamp: Cell<u64>,
    tally: RefCell<Tally>,
    violation: RefCell<Option<String>>,
    verbose: bool,
}

impl World {
    pub(crate) fn new(seed: u64, sabotage: Sabotage, verbose: bool) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let shape = Shape::pick(&mut random);
        let (spares, sector_size) = (random.usize(0..2), if random.bool() { 512 } else { 4096 });
        let rig = Rig::new(seed, shape.geometry, spares, sector_size);
        if shape.is_wide() {
            shape.lay_out(&rig);
        }
        let most_stalled = random.usize(1..=2);
        if most_stalled == 1 || random.bool() {
            // A reactor has up to three queues on a drive. Drives that stall leave just one worker.
            let queue_depth = 1 << random.u32(0..4).min(random.u32(0..4));
            rig.drives.share_workers(most_stalled * 3 * queue_depth + 1, queue_depth);
        }
        // With a safeguard out, only a broken promise within the budget shows what it was for.
        let may_exceed_budget = random.u8(..5) == 0 && sabotage == Sabotage::None;
        let (outage, records, models, phase, steps_left, last_stamp, tally, violation) =
            Default::default();
        let world = Self {
            shape,
            rig,
            sabotage,
            may_exceed_budget,
            is_past_budget: Cell::new(false),
            most_stalled,
            outage,
            records,
            models,
            phase,
            random: RefCell::new(random),
            steps_left,
            last_stamp,
            tally,
            violation,
            verbose,
        };
        world.tell(format_args!("{:?}", world.shape));
        world
    }

    /// Runs `work` on new reactors. Only the last boot's is sure to finish.
    pub(crate) fn boot(&self, work: impl Future<Output = ()> + 'static, is_last: bool) -> Ending {
        let most_reactors = self.rig.atlas.geometry().journal_pages / 64;
        let reactors = self.pick_index(most_reactors.try_into().expect("it is small")) + 1;
        // As likely to come in the first few steps of recovery as late in the boot.
        let steps = if is_last { u64::MAX } else { self.pick(0..1 << self.pick(5..14)) };
        self.tell(format_args!("boot with {reactors} reactors, for {steps} steps"));
        self.phase.set("cuts while starting or recovering");
        self.set_speeds();

        let mut simulation = Simulation::new(reactors, self.pick(..));
        let task = simulation.spawn(ReactorId::FIRST, work);
        self.steps_left.set(steps);
        while self.steps_left.get() > 0 {
            self.steps_left.update(|steps| steps - 1);
            if task.is_finished() || self.violation.borrow().is_some() {
                break;
            } else if !simulation.step() || simulation.now().since_start() > LONGEST_BOOT {
                self.violate("the boot hangs");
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
            Ending::Kill
        } else {
            self.note(Tally::POWER_CUTS);
            self.note(self.phase.get());
            self.count("cuts with two levels of directories", self.shape.is_wide().into());
            self.rig.drives.cut_power();
            drop(simulation);
            Ending::PowerCut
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

    pub(crate) fn take_tally(&self) -> Tally {
        self.tally.take()
    }

    pub(crate) fn take_violation(&self) -> Option<String> {
        self.violation.take()
    }

    /// The operator sits out each outage, so no command may fail.
    pub(crate) fn judge(&self, what: &str, result: Result<(), ArrayError>) -> bool {
        result.inspect_err(|error| self.violate(format!("{what} failed: {error}"))).is_ok()
    }

    /// Ends the run. Only the first violation is kept.
    pub(crate) fn violate(&self, what: impl fmt::Display) {
        self.violation.borrow_mut().get_or_insert_with(|| what.to_string());
    }
}
