//! An array that is served as format 1 for some boots, and then migrated with cuts at any step.

use remora_raid::ArrayState;
use remora_raid::simulation::Survey;

use crate::records::Stage;
use crate::world::World;

/// About what the two commits of a migration take, for each drive.
const STEPS_PER_DRIVE: u64 = 30;

pub(crate) fn begin_boot(world: &World, is_last: bool) {
    match world.migration.stage.get() {
        Stage::PutOff(boots) if boots > 0 && !is_last => {
            world.migration.stage.set(Stage::PutOff(boots - 1));
            // The operator soon heals it, so the chance is taken.
            if world.bays.survey().status().state != ArrayState::Healthy && world.one_in(2) {
                fall_due(world);
            }
        }
        Stage::PutOff(_) => fall_due(world),
        Stage::Due if world.bays.recent_labels().iter().all(|it| it.status().format > 1) => {
            world.migration.stage.set(Stage::Done);
        }
        Stage::Due | Stage::Done => {}
    }
    world.migration.is_aimed_at.set(world.migration.stage.get() == Stage::Due && !world.one_in(4));
}

fn fall_due(world: &World) {
    world.migration.stage.set(Stage::Due);
    let label = world.bays.survey();
    let status = label.status();
    world.note("migrations");
    for (what, applies) in [
        ("migrations of a full array", status.free_bytes == 0),
        ("migrations of a degraded array", status.state == ArrayState::Degraded),
        ("migrations in mid-rebuild", status.state == ArrayState::Rebuilding),
        ("migrations after a crash", label.has_lanes()),
    ] {
        world.count(what, applies.into());
    }
}

/// A migration is a small part of a boot. It begins with a label that has no lanes.
pub(crate) fn aim_cut(world: &World) {
    if world.migration.is_aimed_at.get() && !world.bays.survey().has_lanes() {
        world.migration.is_aimed_at.set(false);
        world.cut_within(STEPS_PER_DRIVE * world.shape.geometry.drives as u64);
    }
}

pub(crate) fn count_cut(world: &World, labels: &[Survey]) {
    let is_old = |label: &Survey| label.status().format == 1;
    world.note(match world.migration.stage.get() {
        Stage::PutOff(_) => "cuts in format 1",
        Stage::Done => return,
        Stage::Due if !labels.iter().any(is_old) => return,
        Stage::Due if !is_old(&labels[0]) => "cuts in a migration, with labels of both formats",
        Stage::Due if labels[0].has_lanes() => "cuts in a migration, before the journal is empty",
        Stage::Due => "cuts in a migration, with the journal given up",
    });
}
