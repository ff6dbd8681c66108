//! Watching what the array does, to count where cuts fall.

use std::rc::Rc;

use remora_raid::simulation::Survey;
use remora_raid::{ArrayState, ArrayStatus, DriveState, ReshapeKind};

use crate::migration;
use crate::rig::Node;
use crate::world::World;

/// Follows the status for as long as the boot lasts.
pub(crate) async fn watch(world: Rc<World>, node: Rc<Node>) {
    let mut before = ArrayStatus::default();
    loop {
        let (changed, status) = (node.array.changed(), node.array.status().await);
        world.budget.check_blame(&status).unwrap_or_else(|what| world.violate(what));
        if !world.phase.get().contains("stopping") {
            world.phase.set(phase_of(&status));
        }
        count_changes(&world, &before, &status);
        before = status;
        changed.await;
    }
}

fn phase_of(status: &ArrayStatus) -> &'static str {
    match status.state {
        ArrayState::Healthy if status.reshape.is_some() => "cuts while reshaping",
        ArrayState::Healthy if status.scrub.is_some() => "cuts while scrubbing",
        ArrayState::Healthy => "cuts while healthy",
        ArrayState::Degraded => "cuts while degraded",
        ArrayState::Rebuilding if status.drives.iter().any(|drive| drive.is_catching_up) => {
            "cuts while catching up"
        }
        ArrayState::Rebuilding => "cuts while rebuilding",
        ArrayState::Failed => "cuts while failed",
    }
}

fn count_changes(world: &World, before: &ArrayStatus, now: &ArrayStatus) {
    let is_active = |id| now.drives.iter().any(|it| it.id == id && it.state == DriveState::Active);
    for drive in before.drives.iter().filter(|it| it.is_catching_up && is_active(it.id)) {
        world.note("members that caught up");
        world.faults.returned.borrow_mut().push(drive.name.clone());
    }
    if let Some(reshape) = before.reshape.filter(|_| now.reshape.is_none()) {
        world.note(match reshape.kind {
            ReshapeKind::Grow => "grows that ended",
            ReshapeKind::Replace => "replacements that ended",
            _ => "removals that ended",
        });
    }
}

/// Counts a cut under all that applies to it, given the recent labels that it has left.
pub(crate) fn count_cut(world: &World, labels: &[Survey]) {
    let (label, status) = (&labels[0], labels[0].status());
    let kind = status.reshape.map(|reshape| reshape.kind);
    let is_between_steps = kind.is_some() && !label.is_draining() && !label.is_moving();
    world.note(world.phase.get());
    migration::count_cut(world, labels);
    for (what, applies) in [
        ("cuts with two levels of directories", world.shape.is_wide()),
        ("cuts with two parities", status.parity == 2),
        ("cuts with two members missing", status.missing_members == 2),
        ("cuts with more members than the width", status.members > status.width),
        ("cuts in a grow", kind == Some(ReshapeKind::Grow)),
        ("cuts in a replacement", kind == Some(ReshapeKind::Replace)),
        ("cuts in a removal", kind == Some(ReshapeKind::Remove)),
        ("cuts in a reshape's drain", label.is_draining()),
        ("cuts in a reshape's move", label.is_moving()),
        ("cuts around a reshape's addition", is_between_steps),
        ("cuts in a reshape with a member missing", kind.is_some() && status.missing_members > 0),
        ("cuts in a reshape that waits", status.reshape.is_some_and(|it| it.is_waiting)),
    ] {
        world.count(what, applies.into());
    }
}
