//! What goes wrong with drives, within the budget, while the array serves or the power is off.

use std::time::Duration;

use remora_drives::sim::{Fault, FaultRates, SimDrive};
use remora_raid::ArrayError;

use crate::damage::{self, Target};
use crate::outage_faults;
use crate::rig::Node;
use crate::world::World;

/// A drive that faults may strike, chosen now if the budget allows one more.
pub(crate) fn victim(world: &World) -> Option<(String, SimDrive)> {
    let victims = world.budget.victims();
    if world.budget.left() > 0 && (victims.is_empty() || !world.one_in(3)) {
        let (survey, copied) = (world.bays.survey(), world.faults.old_copy.borrow());
        let drives = survey.status().drives.into_iter();
        let mut names = match world.pick(..8) {
            0..3 => survey.destinations(),
            3 => drives.filter(|it| it.is_leaving).map(|it| it.name).collect(),
            4 => drives.map(|it| it.name).collect(),
            _ => copied.iter().map(|(name, _)| name.clone()).collect(),
        };
        names.retain(|name| !victims.contains(name));
        if names.is_empty() {
            names.extend(survey.holders().into_iter().filter(|it| !victims.contains(it)));
        }
        let name = world.pick_from(&names);
        world.count("faults of a destination", survey.destinations().contains(&name).into());
        world.budget.add_victim(&name);
        return Some(named(world, name));
    }
    world.pick_any(&victims).map(|name| named(world, name))
}

/// Stops the faults and plugs everything in. The damage that they did stays.
pub(crate) fn cease(world: &World) {
    world.budget.close();
    for drive in world.rig.names().map(|name| world.rig.drive(name)) {
        drive.set_fault_rates(FaultRates::default());
        drive.cancel_injections();
        drive.set_stalled(false);
        drive.set_failing_writes(false);
        drive.set_write_protected(false);
        drive.set_broken(false);
        drive.set_open_delay(Duration::ZERO);
        drive.set_error_delay(Duration::ZERO);
        drive.reappear();
    }
}

/// A fault while the array is serving.
pub(crate) async fn strike(world: &World, node: &Node) {
    world.prolong_boot();
    match world.pick(..16) {
        0 | 1 => return outage_faults::strike(world, node).await,
        2 => return copy_a_drive(world),
        3 => return scatter(world),
        4 => return lose_all_it_can(world),
        _ => {}
    }
    let Some((name, drive)) = victim(world) else { return };
    match world.pick(..13) {
        0..7 => strike_openly(world, &drive),
        7 => {
            world.note("drives failed by command");
            match node.array.fail_drive(&name).await {
                // It has been replaced, and forgotten.
                Err(ArrayError::NotFound(_)) => {}
                result => _ = world.judge("failing a drive", result),
            }
        }
        _ => strike_silently(world, &drive),
    }
}

/// Unplugs as many members as the budget still allows, so that all the others must be whole.
pub(crate) fn lose_all_it_can(world: &World) {
    let (survey, budget) = (world.bays.survey(), &world.budget);
    let (mut names, returned) = (survey.holders(), world.faults.returned.borrow());
    names.retain(|name| !budget.victims().contains(name) && !returned.contains(name));
    if budget.left() == 0 || names.len() < budget.left() {
        return;
    }
    if budget.is_unspent() {
        world.note("losses of all the drives that can be lost");
        world.count(
            "losses of all the drives that can be lost, in a reshape",
            survey.status().reshape.is_some().into(),
        );
        world.count(
            "losses of all the drives that can be lost, after a catch-up",
            (!returned.is_empty()).into(),
        );
    }
    for name in world.pick_several(names, budget.left()) {
        budget.add_victim(&name);
        named(world, name).1.vanish();
    }
}

fn copy_a_drive(world: &World) {
    let name = world.pick_from(&world.bays.survey().holders());
    world.tell(format_args!("{name} is copied"));
    world.faults.old_copy.replace(Some((name.clone(), world.rig.drive(&name).snapshot())));
}

pub(crate) fn while_power_is_off(world: &World, is_reshaping: bool) {
    let budget = &world.budget;
    match world.pick(..30) {
        0 => copy_a_drive(world),
        1 => scatter(world),
        2..6 if world.faults.may_exceed_budget && budget.is_unspent() | budget.is_exceeded() => {
            budget.exceed();
            Target::new(world).exceed_budget();
        }
        6..11 => strike_while_off(world),
        11 => lose_all_it_can(world),
        12..16 if is_reshaping => lose_all_it_can(world),
        _ => {}
    }
}

fn strike_while_off(world: &World) {
    let Some((name, drive)) = victim(world) else { return };
    match (world.pick(..6), &*world.faults.old_copy.borrow()) {
        (0..3, Some((copied, snapshot))) if *copied == name => {
            world.note("drives restored from an old copy");
            world.budget.note_silent_damage();
            drive.restore(snapshot);
            drive.reappear();
        }
        (0, _) => {
            world.note("drives that rotted");
            world.budget.note_silent_damage();
            damage::rot_drive(world, &drive);
        }
        _ if !drive.is_present() => {
            world.note("drives that came back");
            drive.reappear();
        }
        _ if world.one_in(4) => {
            world.note("drives that were bad at the start");
            match world.pick(..4) {
                0 => drive.set_write_protected(true),
                1 => drive.set_broken(true),
                2 => drive.set_open_delay(Duration::from_secs(world.pick(1..60))),
                _ => drive.set_failing_writes(true),
            }
        }
        _ => {
            world.note("drives lost with the power");
            drive.vanish();
        }
    }
}

fn named(world: &World, name: String) -> (String, SimDrive) {
    world.tell(format_args!("the victim is {name}"));
    let drive = world.rig.drive(&name);
    (name, drive)
}

fn scatter(world: &World) {
    let budget = &world.budget;
    if budget.left() == 0 {
        return;
    }
    world.note("rot in every stripe");
    world.count("rot in every stripe, beside another fault", (!budget.is_unspent()).into());
    let target = Target::new(world);
    target.scatter();
    // Each generation of a label has two copies on a drive, however many parities there are.
    if !budget.has_silent_damage() {
        target.scatter_over_labels();
    }
    budget.spend();
    budget.note_silent_damage();
}

/// A fault that the array is told of, so that it must become whole again without a scrub.
fn strike_openly(world: &World, drive: &SimDrive) {
    let (what, action): (_, &dyn Fn()) = match world.pick(..6) {
        _ if !drive.is_present() => ("drives that came back", &|| drive.reappear()),
        0 | 1 => ("drives that vanished", &|| drive.vanish()),
        2 | 3 => ("drives that stalled", &|| drive.set_stalled(true)),
        4 => ("drives that failed a write", &|| drive.inject(Fault::FailedWrite)),
        _ => ("drives that failed every write", &|| drive.set_failing_writes(true)),
    };
    world.note(what);
    action();
}

fn strike_silently(world: &World, drive: &SimDrive) {
    let (what, action): (_, &dyn Fn()) = match world.pick(..6) {
        0 => ("drives that rotted", &|| damage::rot_drive(world, drive)),
        // A write that was given up may land much later.
        1 => ("drives that lost a command", &|| drive.hang_next_command()),
        2 => ("drives that took seconds over errors", &|| {
            drive.set_error_delay(Duration::from_secs(world.pick(1..5)));
            damage::rot_drive(world, drive);
        }),
        _ => ("drives that dropped and misdirected writes", &|| {
            let rate = || world.pick_from(&[0.0, 0.02, 0.3]);
            drive.set_fault_rates(FaultRates {
                dropped_writes: rate(),
                misdirected_writes: rate(),
                failed_writes: 0.0,
                read_errors: rate(),
            });
        }),
    };
    world.note(what);
    world.budget.note_silent_damage();
    action();
}
