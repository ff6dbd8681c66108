//! One seed's run: a few dozen boots, with faults between them.

use std::rc::Rc;

use remora_raid::simulation::Sabotage;

use crate::boot::{self, Script};
use crate::faults::Faults;
use crate::world::{Ending, Tally, Violation, World};

/// Runs one seed. With `verbose`, it tells what happens on standard error.
pub fn run(seed: u64, sabotage: Sabotage, verbose: bool) -> Result<Tally, Violation> {
    let (world, faults) = (Rc::new(World::new(seed, sabotage, verbose)), Rc::<Faults>::default());
    let boots = world.pick(10..50);
    for boot in 0..=boots {
        let script = if boot < boots { Script::Ordinary } else { Script::Last };
        let work = boot::run(world.clone(), faults.clone(), script);
        if world.boot(work, script == Script::Last) == Ending::PowerCut {
            faults.while_power_is_off(&world);
        }
        if let Some(what) = world.take_violation() {
            return Err(Violation { seed, boot, what });
        }
    }
    world.count("seeds", 1);
    Ok(world.take_tally())
}
