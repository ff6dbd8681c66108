//! The operator: makes and deletes volumes, and nurses the array back to health.

use std::rc::Rc;
use std::time::Duration;

use remora_block::Blocks;
use remora_loop as reactor;
use remora_pages::PAGE_BYTES;
use remora_raid::{ArrayError, ArrayState, ArrayStatus, DriveState};

use crate::faults::Faults;
use crate::hosts::Host;
use crate::rig::Node;
use crate::shape::MAIN_VOLUME;
use crate::world::World;

const SCRATCH_VOLUME: &str = "scratch";

/// Checks that volumes and notes are as acknowledged, and makes the main volume if there is none.
pub(crate) async fn check_volumes(world: &World, node: &Node) {
    let records = &world.records;
    if records
        .has_scratch
        .get()
        .is_some_and(|expected| expected != node.volume(SCRATCH_VOLUME).is_some())
    {
        world.violate("the creation or deletion of a volume was undone");
    }
    if let Some(volume) = node.volume(MAIN_VOLUME) {
        let note = node.cache.note(volume.id).await.unwrap_or_default();
        if !records.notes.replace(vec![note.clone()]).contains(&note) && records.has_main.get() {
            world.violate("a volume's note was lost");
        }
    } else if records.has_main.get() {
        world.violate("the main volume is gone");
    } else {
        let (geometry, status) = (world.rig.atlas.geometry(), node.array.status().await);
        let size = status.capacity_bytes / geometry.extents * (geometry.extents - 2)
            - world.pick(..3) * PAGE_BYTES;
        world.judge("creating a volume", node.array.create_volume(MAIN_VOLUME, size, 512).await);
        records.notes.replace(vec![Vec::new()]);
        node.attach_volumes().await;
    }
    records.has_main.set(true);
}

/// What the operator, and fate, do while hosts work.
pub(crate) async fn work(world: &Rc<World>, faults: &Faults, node: &Node) {
    for _ in 0..world.pick(..4) {
        reactor::sleep(Duration::from_micros(world.pick(..3000))).await;
        match world.pick(..10) {
            0 => use_scratch_volume(world, node).await,
            1 => save_note(world, node).await,
            2..5 => faults.strike(world, node).await,
            _ => heal(world, faults, node).await,
        }
    }
}

async fn save_note(world: &World, node: &Node) {
    let Some(volume) = node.volume(MAIN_VOLUME) else { return };
    let note = world.new_stamp().0.to_le_bytes().repeat(world.pick_from(&[1, 1, 400]));
    world.records.notes.borrow_mut().push(note.clone());
    let saved = node.cache.save_note(volume.id, note.clone()).await;
    if world.judge("saving a note", saved.map_err(ArrayError::from)) {
        world.records.notes.replace(vec![note]);
    }
}

/// A new volume starts a new model, which expects zeros whatever the last one left.
async fn use_scratch_volume(world: &Rc<World>, node: &Node) {
    let (array, has_scratch) = (&node.array, &world.records.has_scratch);
    let exported = array.exports().into_iter().find(|export| export.volume.name == SCRATCH_VOLUME);
    has_scratch.set(None);
    let (what, result) = match &exported {
        None => (
            "volumes created",
            array.create_volume(SCRATCH_VOLUME, world.pick(1..8) * PAGE_BYTES, 512).await,
        ),
        Some(export) if world.one_in(2) => (
            "volumes grown",
            array.resize_volume(SCRATCH_VOLUME, 2 * export.volume.extent_bytes).await,
        ),
        Some(export) => {
            node.cache.detach(export.volume.id).await;
            ("volumes deleted", array.delete_volume(SCRATCH_VOLUME).await)
        }
    };
    // The extents of a volume whose deletion was cut short take a moment to come free.
    if matches!(result, Err(ArrayError::Full(_))) || !world.judge(what, result) {
        return;
    }
    world.note(what);
    node.attach_volumes().await;
    has_scratch.set(Some(node.volume(SCRATCH_VOLUME).is_some()));
    if let Some(volume) = node.volume(SCRATCH_VOLUME) {
        Host::new(world, volume).work(6).await;
    }
}

/// Ends the faults, has the array rebuilt and scrubbed, and so renews the fault budget.
pub(crate) async fn heal(world: &World, faults: &Faults, node: &Node) {
    let (array, is_scrubbing) = (&node.array, &world.records.is_scrubbing);
    if faults.is_unspent() {
        return;
    }
    faults.cease(world);
    loop {
        let is_settled = |status: &ArrayStatus| match status.state {
            ArrayState::Healthy => status.scrub.is_none(),
            state => state == ArrayState::Degraded,
        };
        let status = node.until(is_settled).await;
        if status.state == ArrayState::Degraded {
            is_scrubbing.set(false);
            replace_member(world, node, &status).await;
        } else if is_scrubbing.take() {
            let result = status.last_scrub.unwrap_or_default();
            if result.unrepairable_pages > 0 && !world.is_past_budget.get() {
                world.violate(format!(
                    "a scrub could not repair {} pages",
                    result.unrepairable_pages
                ));
            }
            world.count("pages repaired by scrubs", result.repaired_pages);
            world.note("arrays healed");
            faults.learn_roles(&status);
            faults.check_blame(world, &status);
            return faults.renew_budget();
        } else if world.judge("starting a scrub", array.start_scrub().await) {
            world.phase.set("cuts while scrubbing");
            is_scrubbing.set(true);
        }
    }
}

/// Gives an absent member the time to rejoin by itself, and otherwise adds a drive that is out.
async fn replace_member(world: &World, node: &Node, status: &ArrayStatus) {
    if status.drives.iter().any(|drive| drive.state == DriveState::Absent) {
        reactor::timeout(
            Duration::from_secs(2),
            node.until(|status| status.state != ArrayState::Degraded),
        )
        .await;
    }
    let status = node.array.status().await;
    let is_out = |name: &&String| {
        status.drives.iter().all(|drive| drive.name != **name || drive.role.is_none())
    };
    let Some(name) =
        world.rig.names().find(is_out).filter(|_| status.state == ArrayState::Degraded)
    else {
        return;
    };
    if world.one_in(2) {
        world.rig.drives.add(name, world.rig.atlas.drive_pages(), world.pick_from(&[512, 4096]));
    }
    world.note("drives added");
    match node.array.add_drive(name, false).await {
        // Its labels cannot be read, so it is thrown away.
        Err(ArrayError::Drive { .. }) => {
            drop(world.rig.drives.add(name, world.rig.atlas.drive_pages(), 512))
        }
        result => _ = world.judge("adding a drive", result),
    }
}
