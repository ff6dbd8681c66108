//! The commands that grow an array, and that replace and remove its drives.

use std::num::NonZeroU64;
use std::rc::Rc;

use remora_pages::PAGE_BYTES;
use remora_raid::{ArrayError, ArrayState, ArrayStatus, DriveState, ReshapeKind};

use crate::rig::Node;
use crate::volumes;
use crate::world::World;

/// What labels and catalogue take of a drive.
const OVERHEAD_PAGES: u64 = 544;

/// Gives one of the commands, and says whether a reshape is under way then.
pub(crate) async fn begin(world: &Rc<World>, node: &Node) -> bool {
    let pages_per_second = world.pick_from(&[0, 0, 4_000, 40_000]);
    node.array.set_rate_limit(NonZeroU64::new(pages_per_second * PAGE_BYTES));
    let (free, status) = (clear_bays(world, node).await, node.array.status().await);
    match world.pick(..11) {
        _ if status.reshape.is_some() && !world.one_in(4) => {}
        0..4 if status.members > status.width => remove(world, node, &status).await,
        0..6 => grow_by_drives(world, node, &status, &free).await,
        6 => grow_by_enlarging(world, node, &status).await,
        7 => remove(world, node, &status).await,
        _ => replace(world, node, &status, &free).await,
    }
    node.array.status().await.reshape.is_some()
}

/// Takes away most of the drives that the array has let go of, so that it cannot go on using them.
/// The others may come back with their old pages. Gives the bays that are free.
pub(crate) async fn clear_bays(world: &World, node: &Node) -> Vec<String> {
    let status = node.array.status().await;
    let is_free = |name: &&String| status.drives.iter().all(|drive| drive.name != **name);
    let free: Vec<String> = world.rig.names().filter(is_free).cloned().collect();
    for name in &free {
        if world.rig.drive(name).counts().writes > 0 && !world.one_in(4) {
            world.note("drives taken away after their removal");
            world.bays.swap(name, world.bays.most_pages(), 512);
        }
    }
    free
}

/// Counts a command or its refusal, and says whether it was carried out.
pub(crate) fn outcome(world: &World, what: &'static str, result: Result<(), ArrayError>) -> bool {
    use ArrayError::{Conflict, Drive, Full, Invalid, NotFound, Open};
    match result {
        Err(error @ (Conflict(_) | Full(_) | Invalid(_) | NotFound(_))) => {
            world.note("commands refused");
            world.tell(format_args!("  {what}: {error}"));
            false
        }
        // The drive that it names is a victim, or is a used one that may have rotted.
        Err(Open(_)) if !world.budget.is_unspent() => false,
        Err(Drive { drive, .. }) if world.rig.drive(&drive).counts().writes > 0 => false,
        Err(Drive { drive, .. }) if world.budget.is_suspect(&drive) => false,
        result => {
            world.note(what);
            world.judge(what, result)
        }
    }
}

/// About what the stripes that are in use take of each drive.
fn data_pages_per_drive(world: &World) -> u64 {
    let geometry = world.shape.geometry;
    ((world.shape.main_extents + 2) * geometry.extent_stripes as u64 + 16)
        * geometry.chunk_pages as u64
}

/// So small an array gains nothing from many sizes of drive, so a few are tried.
async fn grow_by_drives(world: &World, node: &Node, status: &ArrayStatus, free: &[String]) {
    let spares = status.drives.iter().filter(|it| it.state == DriveState::Spare);
    let names: Vec<String> = free.iter().chain(spares.map(|it| &it.name)).cloned().collect();
    let data_pages = data_pages_per_drive(world);
    let can_grow = status.reshape.is_none() && status.state == ArrayState::Healthy;
    for _ in 0..if can_grow { 3 } else { 1 } {
        let names = world.pick_several(names.clone(), world.pick_from(&[1, 1, 2, 3]));
        for name in names.iter().filter(|name| free.contains(name) && !world.one_in(4)) {
            let pages = OVERHEAD_PAGES + world.pick(data_pages / 2..data_pages * 2);
            world.bays.swap(name, pages, world.pick_from(&[512, 4096]));
        }
        world.tell(format_args!("growing by {names:?}"));
        let what = match names.len() {
            0 => return,
            1 => "grows by one drive",
            _ => "grows by several drives",
        };
        if outcome(world, what, node.array.grow(names, true).await) {
            return;
        }
    }
}

async fn grow_by_enlarging(world: &World, node: &Node, status: &ArrayStatus) {
    let (members, data_pages) = (world.bays.survey().holders(), data_pages_per_drive(world));
    let count = if world.one_in(3) { 1 + world.pick_index(status.members) } else { status.members };
    for name in world.pick_several(members, count) {
        world.tell(format_args!("{name} is enlarged"));
        world.bays.enlarge(&name, world.pick(data_pages / 4..data_pages));
    }
    outcome(world, "grows by enlarged members", node.array.grow(Vec::new(), false).await);
}

async fn replace(world: &World, node: &Node, status: &ArrayStatus, free: &[String]) {
    let (old, bays) = (world.pick_from(&status.drives), &world.bays);
    let spare = status.drives.iter().find(|drive| drive.state == DriveState::Spare);
    let spare = spare.filter(|_| world.one_in(3)).map(|drive| drive.name.clone());
    let Some(new) = spare.clone().or_else(|| world.pick_any(free)) else { return };
    let is_new = spare.is_none() && (bays.pages(&new) < bays.pages(&old.name) || !world.one_in(4));
    if is_new {
        let pages = bays.pages(&old.name) + world.pick_from(&[0, data_pages_per_drive(world)]);
        bays.swap(&new, pages, world.pick_from(&[512, 4096]));
    }
    world.tell(format_args!("replacing {} by {new}", old.name));
    let result = node.array.replace_drive(&old.name, &new, !is_new).await;
    let is_member = old.state == DriveState::Active;
    let what = if is_member { "members replaced" } else { "other drives replaced" };
    let must_work = is_member && is_new && status.reshape.is_none() && world.budget.is_unspent();
    match result {
        Err(error) if must_work => world.violate(format!("a replacement failed: {error}")),
        result => _ = outcome(world, what, result),
    }
}

async fn remove(world: &Rc<World>, node: &Node, status: &ArrayStatus) {
    if status.members > status.width && world.one_in(2) {
        world.prolong_boot();
        volumes::make_room_below(world, node).await;
    } else if !world.one_in(4) {
        volumes::delete_scratch(world, node).await;
    }
    for drive in world.pick_several(status.drives.clone(), 3) {
        let what = match drive.state {
            DriveState::Active | DriveState::Rebuilding => "members removed",
            DriveState::Spare => "spares removed",
            DriveState::Absent | DriveState::Failed => "dead drives removed",
        };
        world.tell(format_args!("removing {}", drive.name));
        if outcome(world, what, node.array.remove_drive(&drive.name).await) {
            return;
        }
    }
}

/// Removes a drive that the reshape is filling for the first time.
pub(crate) async fn call_off(world: &World, node: &Node) {
    let label = world.bays.survey();
    let mut names = label.destinations();
    names.retain(|name| !label.holders().contains(name));
    let is_removal = label.status().reshape.is_some_and(|it| it.kind == ReshapeKind::Remove);
    if let Some(name) = world.pick_any(&names).filter(|_| !is_removal) {
        world.tell(format_args!("removing {name}"));
        outcome(world, "reshapes called off", node.array.remove_drive(&name).await);
    }
}
