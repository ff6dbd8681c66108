//! What the operator, and fate, do while hosts work.

use std::rc::Rc;
use std::time::Duration;

use remora_loop as reactor;
use remora_raid::{ArrayStatus, DriveState};

use crate::faults;
use crate::rig::Node;
use crate::world::World;
use crate::{healing, hosts, reshaping, volumes};

pub(crate) async fn work(world: &Rc<World>, node: &Node) {
    for _ in 0..world.pick(..5) {
        pause(world).await;
        match world.pick(..20) {
            0 | 1 => volumes::use_scratch(world, node).await,
            2 => volumes::save_note(world, node).await,
            3 => stop_a_scrub(world, node).await,
            4..8 => faults::strike(world, node).await,
            8 | 9 => leave_and_return(world, node).await,
            10..14 if !world.migration.is_put_off() => reshape(world, node).await,
            10 => volumes::take_all_room(world, node).await,
            _ => healing::heal(world, node).await,
        }
    }
}

async fn pause(world: &World) {
    reactor::sleep(Duration::from_micros(world.pick(..3000))).await;
}

async fn stop_a_scrub(world: &World, node: &Node) {
    world.is_scrubbing.set(false);
    world.judge("starting a scrub", node.array.start_scrub().await);
    pause(world).await;
    world.count("scrubs stopped", node.array.status().await.scrub.is_some().into());
    world.judge("stopping a scrub", node.array.stop_scrub().await);
}

/// Begins a reshape, and has hosts and faults meet it.
async fn reshape(world: &Rc<World>, node: &Node) {
    world.prolong_boot();
    if !world.one_in(4) {
        healing::heal(world, node).await;
    }
    let meanwhile = async {
        if !reshaping::begin(world, node).await {
            return;
        }
        await_progress(world, node).await;
        match world.pick(..11) {
            0 => reshaping::call_off(world, node).await,
            1 => faults::lose_all_it_can(world),
            2 => faults::strike(world, node).await,
            3 => leave_and_return(world, node).await,
            6 | 7 => lose_a_destination(world, node).await,
            4 | 5 => world.cut_within(1 << world.pick(6..12)),
            _ => {
                healing::finish_reshape(world, node).await;
                volumes::take_all_room(world, node).await;
            }
        }
    };
    hosts::during(world, node, meanwhile).await;
}

/// Often waits until the reshape has got somewhere, so that there is work for a fault to undo.
async fn await_progress(world: &World, node: &Node) {
    for _ in 0..world.pick_from(&[1, 30, 30]) {
        pause(world).await;
        if node.array.status().await.reshape.is_none_or(|it| it.progress.done_bytes > 0) {
            return;
        }
    }
}

/// A drive that is being filled goes, and it or another must still get everything.
async fn lose_a_destination(world: &Rc<World>, node: &Node) {
    let name = world.pick_any(&world.bays.survey().destinations());
    let Some(name) = name.filter(|_| world.budget.is_unspent()) else { return };
    world.note("faults of a destination");
    world.budget.add_victim(&name);
    world.rig.drive(&name).vanish();
    if world.one_in(2) {
        world.bays.swap(&name, world.bays.pages(&name), 512);
    }
    hosts::load(world, node).await;
    healing::finish_reshape(world, node).await;
    faults::lose_all_it_can(world);
    hosts::audit(world, node).await;
}

/// A drive is away while hosts write, and they write again while it catches up.
async fn leave_and_return(world: &Rc<World>, node: &Node) {
    world.prolong_boot();
    if world.one_in(2) {
        healing::heal(world, node).await;
    }
    let Some((name, drive)) = faults::victim(world) else { return };
    let leave = async {
        pause(world).await;
        world.note("drives that vanished");
        drive.vanish();
    };
    hosts::during(world, node, leave).await;
    world.note("drives that came back");
    drive.reappear();
    let is_back = |status: &ArrayStatus| {
        status.drives.iter().all(|it| it.name != name || it.state != DriveState::Absent)
    };
    reactor::timeout(Duration::from_secs(2), node.until(is_back)).await;
    if world.one_in(4) {
        world.cut_within(1 << world.pick(6..11));
    }
    hosts::during(world, node, healing::heal(world, node)).await;
    if world.one_in(2) {
        faults::lose_all_it_can(world);
        hosts::audit(world, node).await;
    }
}
