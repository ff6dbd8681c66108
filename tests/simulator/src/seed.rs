//! One seed's run: a few dozen boots, each ended by a power cut or a kill.

use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use remora_loop::{ReactorId, Simulation};

use crate::boot::{self, Script};
use crate::model::Model;
use crate::safeguard::Safeguard;
use crate::tally::Tally;
use crate::world::World;
use crate::{faults, migration, phases};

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

/// Runs one seed, perhaps `without` a safeguard. With `verbose`, it tells what happens on standard
/// error.
pub fn run(seed: u64, without: Option<Safeguard>, verbose: bool) -> Result<Tally, Violation> {
    let world = Rc::new(World::new(seed, without, verbose));
    let boots = world.pick(20..70);
    for boot in 0..=boots {
        run_boot(&world, if boot < boots { Script::Ordinary } else { Script::Last });
        if let Some(what) = world.violation.take() {
            return Err(Violation { seed, boot, what });
        }
    }
    world.count("seeds", 1);
    Ok(world.tally.take())
}

fn run_boot(world: &Rc<World>, script: Script) {
    let most_reactors = (world.rig.atlas.geometry().journal_pages / 64).min(5);
    let reactors = world.pick_index(most_reactors.try_into().expect("it is small")) + 1;
    // As likely to come in the first few steps of recovery as late in the boot.
    let steps =
        if script == Script::Last { u64::MAX } else { world.pick(0..1 << world.pick(6..15)) };
    world.tell(format_args!("boot with {reactors} reactors, for {steps} steps"));
    world.phase.set("cuts while starting or recovering");
    migration::begin_boot(world, script == Script::Last);
    set_speeds(world);

    let mut simulation = Simulation::new(reactors, world.pick(..));
    let task = simulation.spawn(ReactorId::FIRST, boot::run(world.clone(), script));
    world.steps_left.set(steps);
    let count_trims = || world.rig.total(|counts| counts.discards);
    let (mut trims, mut is_trimming) = (count_trims(), false);
    while world.steps_left.get() > 0 {
        world.steps_left.update(|steps| steps - 1);
        if task.is_finished() || world.violation.borrow().is_some() {
            break;
        } else if !simulation.step() || simulation.now().since_start() > LONGEST_BOOT {
            world.violate("the boot hangs");
        }
        if world.steps_left.get().is_multiple_of(STEPS_PER_LOOK) {
            migration::aim_cut(world);
            is_trimming = std::mem::replace(&mut trims, count_trims()) < trims;
            if is_trimming && script == Script::Ordinary && world.one_in(32) {
                break;
            }
        }
    }
    world.models.borrow_mut().values_mut().for_each(Model::crash);
    world.outage.forget();
    // This tells apart runs that differ only in the order of their steps.
    let elapsed = simulation.now().since_start();
    world.count("simulated microseconds", elapsed.as_micros().try_into().expect("it is short"));
    if world.one_in(8) {
        world.note("kills");
        world.rig.drives.kill_process();
        drop(simulation);
    } else {
        world.note(Tally::POWER_CUTS);
        world.count("cuts while trimming", is_trimming.into());
        world.rig.drives.cut_power();
        drop(simulation);
        let labels = world.bays.recent_labels();
        phases::count_cut(world, &labels);
        faults::while_power_is_off(world, labels[0].status().reshape.is_some());
    }
}

/// Commands queue in some drives, and now and then a drive is very slow. Neither is a fault.
fn set_speeds(world: &World) {
    for drive in world.rig.names().map(|name| world.rig.drive(name)) {
        let (parallelism, least_micros) = if world.one_in(100) {
            world.note("drives that were slow");
            (Some(1), 10_000)
        } else {
            (world.pick_from(&[None, None, Some(1), Some(4)]), 20)
        };
        let least = Duration::from_micros(least_micros);
        drive.set_parallelism(parallelism);
        drive.set_latency(least, 10 * least);
    }
}
