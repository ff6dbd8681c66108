//! Taking away more drives than the array can lose, and bringing them back.

use std::time::Duration;

use remora_drives::sim::SimDrive;
use remora_loop as reactor;
use remora_raid::ArrayError;

use crate::rig::Node;
use crate::world::World;

/// The array must serve this soon after its drives are back, even if one of them is faulty.
const LONGEST_RECOVERY: Duration = Duration::from_secs(20);

/// All the drives, or else one more than the array can lose, vanish or stall and then come back.
pub(crate) async fn strike(world: &World, node: &Node) {
    let World { outage, rig, budget, .. } = world;
    // To a request that is still waiting, two outages are one, which may be longer than it can wait.
    if outage.held_requests.get() > 0 {
        return;
    }
    let present = || rig.names().filter(|name| rig.drive(name).is_present());
    let mut micros = world.pick(..1 << world.pick(8..23));
    match world.pick(..6) {
        0 if budget.is_unspent() => {
            world.note("pauses of all drives");
            outage.pause(present().map(|name| rig.drive(name)).collect());
            micros *= 2;
        }
        1..4 if budget.is_unspent() && outage.may_stall => {
            world.note("outages in which too many drives stalled");
            outage.stall(pick_too_many(world));
            micros = world.pick(9_000_000..16_000_000);
        }
        3 | 4 if budget.is_unspent() => unplug_too_many(world),
        _ => {
            world.note("outages of all drives");
            present().for_each(|name| budget.suspect(name));
            outage.unplug(present().map(|name| rig.drive(name)).collect());
        }
    }
    reactor::sleep(Duration::from_micros(micros)).await;
    outage.end();
    await_recovery(world, node).await;
}

/// Unplugs one member more than there are parities.
pub(crate) fn unplug_too_many(world: &World) {
    world.note("outages of too many drives");
    world.outage.unplug(pick_too_many(world));
}

fn pick_too_many(world: &World) -> Vec<SimDrive> {
    // The array may have put some of them out by the time that it notices the last.
    world.budget.close();
    let labels = world.bays.recent_labels();
    let mut names = labels[0].holders();
    names.retain(|name| labels.iter().all(|label| label.holders().contains(name)));
    let names = world.pick_several(names, world.shape.parity + 1);
    world.tell(format_args!("they are {names:?}"));
    names.iter().for_each(|name| world.budget.suspect(name));
    names.iter().map(|name| world.rig.drive(name)).collect()
}

/// Waits until the array has got over an outage that has ended.
async fn await_recovery(world: &World, node: &Node) {
    let began = reactor::now();
    // Only a command that writes labels shows that the array has noticed, and is back.
    while let Err(error) = node.array.start_scrub().await {
        if !matches!(error, ArrayError::Unavailable(_)) || began.elapsed() > LONGEST_RECOVERY {
            return world.violate(format!("the array is not back after an outage: {error}"));
        }
        reactor::timeout(Duration::from_secs(1), node.array.changed()).await;
    }
    world.outage.withdraw_excuse();
}
