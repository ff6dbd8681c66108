//! Nursing the array back to health, which renews the fault budget.

use std::time::Duration;

use remora_loop as reactor;
use remora_raid::{ArrayError, ArrayState, ArrayStatus, DriveState};

use crate::faults;
use crate::reshaping;
use crate::rig::Node;
use crate::world::World;

/// Whether it gets no further without another drive.
fn needs_a_drive(status: &ArrayStatus) -> bool {
    let is_stuck = status.reshape.is_some_and(|reshape| reshape.is_waiting);
    status.state == ArrayState::Degraded
        || is_stuck && status.rebuild.is_none() && status.state != ArrayState::Failed
}

/// Ends the faults, and has the array rebuilt. It is scrubbed only if damage may be silent, since
/// a scrub would also put right what a rebuild or a move had left out.
pub(crate) async fn heal(world: &World, node: &Node) {
    let (array, budget) = (&node.array, &world.budget);
    if budget.is_unspent() {
        return;
    }
    faults::cease(world);
    let needs_scrub = budget.has_silent_damage();
    if !needs_scrub {
        world.judge("stopping a scrub", array.stop_scrub().await);
        world.judge("taking stock", array.take_stock().await);
    }
    let is_settled = |status: &ArrayStatus| {
        let is_whole = status.state == ArrayState::Healthy && status.rebuild.is_none();
        let is_idle = status.scrub.is_none() && status.reshape.is_none();
        needs_a_drive(status) || is_whole && (is_idle || !needs_scrub)
    };
    let status = loop {
        let status = node.until(is_settled).await;
        let result = status.last_scrub.unwrap_or_default();
        if needs_a_drive(&status) {
            world.is_scrubbing.set(false);
            supply_a_drive(world, node).await;
        } else if !needs_scrub {
            world.note("arrays healed without a scrub");
            break status;
        } else if world.is_scrubbing.take() && !result.degraded {
            if result.unrepairable_pages > 0 && !budget.is_exceeded() {
                let pages = result.unrepairable_pages;
                world.violate(format!("a scrub could not repair {pages} pages"));
            }
            world.count("pages repaired by scrubs", result.repaired_pages);
            world.note("arrays healed with a scrub");
            world.faults.returned.take();
            break status;
        } else if world.judge("starting a scrub", array.start_scrub().await) {
            world.phase.set("cuts while scrubbing");
            world.is_scrubbing.set(true);
        } else {
            return;
        }
    };
    budget.check_blame(&status).unwrap_or_else(|what| world.violate(what));
    budget.renew();
}

/// Sees a reshape to its end, checks that it gave what it said, and takes away what it let go of.
pub(crate) async fn finish_reshape(world: &World, node: &Node) {
    heal(world, node).await;
    let Some(reshape) = node.array.status().await.reshape else { return };
    let capacity_bytes = node.until(|status| status.reshape.is_none()).await.capacity_bytes;
    if capacity_bytes != reshape.capacity_bytes {
        world.violate(format!("{reshape:?} has left a capacity of {capacity_bytes}"));
    }
    reshaping::clear_bays(world, node).await;
}

/// Gives an absent member the time to rejoin by itself. Otherwise a drive that is out is added
/// again, swapped, replaced or removed.
async fn supply_a_drive(world: &World, node: &Node) {
    let (array, bays) = (&node.array, &world.bays);
    if array.status().await.drives.iter().any(|drive| drive.state == DriveState::Absent) {
        reactor::timeout(Duration::from_secs(2), node.until(|it| !needs_a_drive(it))).await;
    }
    let status = array.status().await;
    if !needs_a_drive(&status) {
        return;
    }
    let named = |name: &str| status.drives.iter().filter(|it| it.name == name).collect::<Vec<_>>();
    let mut idle: Vec<&String> = world.rig.names().collect();
    idle.retain(|name| named(name).iter().all(|drive| drive.role.is_none()));
    let (free, listed): (Vec<&String>, _) = idle.iter().partition(|name| named(name).is_empty());
    let name = world.pick_any(&listed).unwrap_or_else(|| world.pick_from(&free));
    let swap = |name| bays.swap(name, bays.most_pages(), world.pick_from(&[512, 4096]));
    let may_reshape = !world.migration.is_put_off() && !listed.is_empty();

    let (what, result) = match (world.pick(..6), world.pick_any(&free)) {
        _ if named(name).iter().any(|drive| drive.state == DriveState::Spare) => {
            if bays.pages(name) == bays.most_pages() {
                world.violate(format!("spare {name} is not used: {status:?}"));
            }
            ("spares removed", array.remove_drive(name).await)
        }
        (0, Some(new)) if may_reshape => {
            swap(new);
            ("dead drives replaced", array.replace_drive(name, new, false).await)
        }
        (1, _) if may_reshape => ("dead drives removed", array.remove_drive(name).await),
        (2 | 3, _) => match array.add_drive(name, true).await {
            // Its labels cannot be read, or it is too small, so it is thrown away.
            Err(ArrayError::Drive { .. } | ArrayError::Invalid(_)) => return swap(name),
            result => ("drives added again", result),
        },
        _ => {
            swap(name);
            ("new drives added", array.add_drive(name, false).await)
        }
    };
    world.tell(format_args!("that is about {name}:"));
    reshaping::outcome(world, what, result);
}
