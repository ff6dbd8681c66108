//! The operator's work on volumes and their notes.

use std::rc::Rc;

use remora_block::Blocks;
use remora_pages::PAGE_BYTES;
use remora_raid::ArrayError;

use crate::hosts::Host;
use crate::rig::Node;
use crate::shape::MAIN_VOLUME;
use crate::world::World;

const SCRATCH_VOLUME: &str = "scratch";
/// Audits must stay short, however much an array has grown.
const MOST_SCRATCH_BYTES: u64 = 600 * PAGE_BYTES;

/// Checks that volumes and notes are as acknowledged, and makes the main volume if there is none.
pub(crate) async fn check(world: &World, node: &Node) {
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
        let extent_bytes = node.array.status().await.extent_bytes;
        let size = world.shape.main_extents * extent_bytes - world.pick(..3) * PAGE_BYTES;
        world.judge("creating a volume", node.array.create_volume(MAIN_VOLUME, size, 512).await);
        records.notes.replace(vec![Vec::new()]);
        node.attach_volumes().await;
    }
    records.has_main.set(true);
}

pub(crate) async fn save_note(world: &World, node: &Node) {
    let Some(volume) = node.volume(MAIN_VOLUME) else { return };
    let note = world.new_stamp().0.to_le_bytes().repeat(world.pick_from(&[1, 1, 400]));
    world.records.notes.borrow_mut().push(note.clone());
    let saved = node.cache.save_note(volume.id, note.clone()).await;
    if world.judge("saving a note", saved.map_err(ArrayError::from)) {
        world.records.notes.replace(vec![note]);
    }
}

/// A new volume starts a new model, which expects zeros whatever the last one left.
pub(crate) async fn use_scratch(world: &Rc<World>, node: &Node) {
    if world.one_in(3) {
        return take_all_room(world, node).await;
    } else if world.one_in(2) && node.volume(SCRATCH_VOLUME).is_some() {
        return delete_scratch(world, node).await;
    }
    if let Some(mut host) = grow_scratch(world, node, world.pick(1..16) * PAGE_BYTES).await {
        host.work(6).await;
    }
}

/// Gives the scratch volume what is free, and writes all of it.
pub(crate) async fn take_all_room(world: &Rc<World>, node: &Node) {
    let Some(mut host) = grow_scratch(world, node, MOST_SCRATCH_BYTES).await else { return };
    host.fill().await;
    let status = node.array.status().await;
    let first_capacity = world.rig.atlas.geometry().extents * status.extent_bytes;
    let is_in_new_room = status.capacity_bytes - status.free_bytes > first_capacity;
    world.count("volumes written in room that was gained", is_in_new_room.into());
    if let Some(main) = node.volume(MAIN_VOLUME).filter(|_| world.one_in(2)) {
        Host::new(world, main).fill().await;
        world.count("arrays written to the brim", (status.free_bytes == 0).into());
    }
}

/// Frees all the room that it can, with the main volume in the last slots. Those are the ones that
/// a removal drains, and they would otherwise be empty.
pub(crate) async fn make_room_below(world: &Rc<World>, node: &Node) {
    let Some(main) = node.volume(MAIN_VOLUME) else { return };
    Host::new(world, main.clone()).discard_all().await;
    if let Some(mut scratch) = grow_scratch(world, node, MOST_SCRATCH_BYTES).await {
        scratch.fill().await;
    }
    Host::new(world, main).fill().await;
    delete_scratch(world, node).await;
}

/// Makes the scratch volume, or adds to it. It gets as much of `more_bytes` as is said to be free.
async fn grow_scratch(world: &Rc<World>, node: &Node, more_bytes: u64) -> Option<Host> {
    let array = &node.array;
    let had = node.volume(SCRATCH_VOLUME).map(|volume| volume.size());
    let more_bytes = more_bytes.min(array.status().await.free_bytes);
    let bytes = (had.unwrap_or(0) + more_bytes).min(MOST_SCRATCH_BYTES);
    if bytes > had.unwrap_or(0) {
        world.records.has_scratch.set(had.map(|_| true));
        let (what, result) = match had {
            None => ("volumes created", array.create_volume(SCRATCH_VOLUME, bytes, 512).await),
            Some(_) => ("volumes grown", array.resize_volume(SCRATCH_VOLUME, bytes).await),
        };
        world.judge(what, result).then_some(())?;
        world.note(what);
        world.records.has_scratch.set(Some(true));
        node.attach_volumes().await;
    }
    node.volume(SCRATCH_VOLUME).map(|volume| Host::new(world, volume))
}

pub(crate) async fn delete_scratch(world: &World, node: &Node) {
    let Some(volume) = node.volume(SCRATCH_VOLUME) else { return };
    world.records.has_scratch.set(None);
    node.cache.detach(volume.id).await;
    if world.judge("deleting a volume", node.array.delete_volume(SCRATCH_VOLUME).await) {
        world.note("volumes deleted");
        world.records.has_scratch.set(Some(false));
    }
}
