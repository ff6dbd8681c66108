//! One seed's run: boots and power cuts, and what is known across them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt;
use std::ops::{AddAssign, RangeBounds};
use std::rc::Rc;
use std::time::Duration;

use remora_raid::simulation::{Geometry, Sabotage};
use remora_reactor::{ReactorId, Simulation};
use uuid::Uuid;

use crate::boot::{self, Script};
use crate::faults::Faults;
use crate::model::Model;
use crate::operator::Records;
use crate::rig::{Rig, Stamp};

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

/// Everything that outlasts a boot.
pub(crate) struct World {
    pub rig: Rig,
    pub sabotage: Sabotage,
    pub faults: Faults,
    pub records: Records,
    /// By the volume's identifier.
    pub models: RefCell<BTreeMap<Uuid, Model>>,
    /// What the array is doing, as far as the operator has seen.
    pub phase: Cell<&'static str>,
    random: RefCell<fastrand::Rng>,
    last_stamp: Cell<u64>,
    tally: RefCell<Tally>,
    violation: RefCell<Option<String>>,
    verbose: bool,
}

/// Runs one seed. With `verbose`, it tells what happens on standard error.
pub fn run(seed: u64, sabotage: Sabotage, verbose: bool) -> Result<Tally, Violation> {
    let world = Rc::new(World::new(seed, sabotage, verbose));
    let boots = world.pick(10..50);
    for boot in 0..=boots {
        world.boot(if boot < boots { Script::Ordinary } else { Script::Last });
        if let Some(what) = world.violation.take() {
            return Err(Violation { seed, boot, what });
        }
    }
    world.count("seeds", 1);
    Ok(world.tally.take())
}

/// Small in every way, so that a few requests fill journals and caches and cross every border.
fn pick_geometry(random: &mut fastrand::Rng) -> Geometry {
    let (drives, chunk_pages) =
        (random.usize(3..=8), 1 << random.usize(0..4).min(random.usize(0..5)));
    let stripe_pages = chunk_pages * (drives - 1);
    let extent_stripes = (random.usize(1..4)..)
        .find(|stripes| (stripes * stripe_pages).is_multiple_of(8))
        .expect("eight will do");
    let extents = (random.u64(100..400) / (extent_stripes * stripe_pages) as u64).max(4);
    let lanes = random.u64(1..=5);
    let slots = u32::try_from(extents * extent_stripes as u64 + 2 * lanes + random.u64(0..12))
        .expect("it is small");
    Geometry {
        drives,
        chunk_pages,
        extent_stripes,
        extents,
        slots,
        journal_pages: 64 * lanes + random.u64(0..64),
        run_pages: 1 << random.u32(0..7).max(random.u32(0..7)),
    }
}

impl World {
    fn new(seed: u64, sabotage: Sabotage, verbose: bool) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let geometry = pick_geometry(&mut random);
        let rig =
            Rig::new(seed, geometry, random.usize(0..2), if random.bool() { 512 } else { 4096 });
        // With a safeguard out, only a broken promise within the budget shows what it was for.
        let faults = Faults::new(random.u8(..5) == 0 && sabotage == Sabotage::None);
        let (records, models, phase, last_stamp, tally, violation) = Default::default();
        let world = Self {
            rig,
            sabotage,
            faults,
            records,
            models,
            phase,
            random: RefCell::new(random),
            last_stamp,
            tally,
            violation,
            verbose,
        };
        world.tell(format_args!("{geometry:?}"));
        world
    }

    fn boot(self: &Rc<Self>, script: Script) {
        let most_reactors = self.rig.atlas.geometry().journal_pages / 64;
        let reactors = self.pick_index(most_reactors.try_into().expect("it is small")) + 1;
        // As likely to come in the first few steps of recovery as late in the boot.
        let steps =
            if script == Script::Last { u64::MAX } else { self.pick(0..1 << self.pick(5..14)) };
        self.tell(format_args!("boot with {reactors} reactors, for {steps} steps"));
        self.phase.set("cuts while starting or recovering");

        let mut simulation = Simulation::new(reactors, self.pick(..));
        let task = simulation.spawn(ReactorId::FIRST, boot::run(self.clone(), script));
        for _ in 0..steps {
            if task.is_finished() || self.violation.borrow().is_some() {
                break;
            } else if !simulation.step() || simulation.now().since_start() > LONGEST_BOOT {
                self.violate("the boot hangs");
            }
        }
        self.models.borrow_mut().values_mut().for_each(Model::crash);
        if self.one_in(8) {
            self.note("kills");
            self.rig.drives.kill_process();
            drop(simulation);
            self.faults.after_kill();
        } else {
            self.note(Tally::POWER_CUTS);
            self.note(self.phase.get());
            self.rig.drives.cut_power();
            drop(simulation);
            self.faults.while_power_is_off(self);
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

    /// Ends the run. Only the first violation is kept.
    pub(crate) fn violate(&self, what: impl fmt::Display) {
        self.violation.borrow_mut().get_or_insert_with(|| what.to_string());
    }
}
