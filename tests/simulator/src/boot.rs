//! What happens between power coming on and going off.

use std::rc::Rc;
use std::time::Duration;

use remora_loop as reactor;
use remora_pages::{PAGE_BYTES, PAGE_SIZE};
use remora_raid::{ArrayState, Options};

use crate::faults::Faults;
use crate::rig::Node;
use crate::world::World;
use crate::{hosts, operator};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Script {
    /// Hosts, faults and the operator, all at once.
    Ordinary,
    /// Repairs everything, and checks that the array is as good as new.
    Last,
}

pub(crate) async fn run(world: Rc<World>, faults: Rc<Faults>, script: Script) {
    let Some(node) = start(&world, &faults).await else { return };
    let node = Rc::new(node);
    let _watching = reactor::spawn(watch(world.clone(), faults.clone(), node.clone()));
    operator::check_volumes(&world, &node).await;

    if script == Script::Last {
        hosts::audit(&world, &node).await;
        operator::heal(&world, &faults, &node).await;
        hosts::rewrite_what_is_lost(&world, &node).await;
    } else {
        // Reading settles what a cut left open, so sometimes it is left open for the next cut.
        if world.one_in(3) {
            hosts::audit(&world, &node).await;
        }
        let (operator_world, operator_node) = (world.clone(), node.clone());
        let operating = reactor::spawn(async move {
            operator::work(&operator_world, &faults, &operator_node).await
        });
        hosts::load(&world, &node).await;
        operating.await;
        hosts::audit(&world, &node).await;
        if world.one_in(4) {
            reactor::sleep(Duration::from_secs(11)).await;
        }
    }
    if script == Script::Last || world.one_in(2) {
        world.phase.set("cuts while stopping, or after");
        let stopped = node.array.stop().await;
        world.judge("stopping", stopped);
    }
}

async fn start(world: &Rc<World>, faults: &Faults) -> Option<Node> {
    let mut options = Options::default().sabotaged(world.sabotage);
    options.checksum_cache_bytes = Some(world.pick_from(&[2, 6, 1000]) * PAGE_SIZE);
    let cache_bytes = world.pick_from(&[0, 0, 32, 200]) * PAGE_BYTES;

    let unplugged = faults.before_start(world);
    let writes = world.rig.total(|counts| counts.writes);
    let node = world
        .rig
        .start(options, cache_bytes)
        .await
        .inspect_err(|error| world.violate(format!("starting: {error}")))
        .ok()?;
    if unplugged {
        reactor::sleep(Duration::from_secs(3)).await;
        let status = node.array.status().await;
        if status.state != ArrayState::Failed
            || status.needed_drives.len() != 2
            || world.rig.total(|counts| counts.writes) != writes
        {
            world.violate(format!(
                "with two members missing, the array wrote or did not fail: {status:?}"
            ));
        }
        world.outage.end();
        node.until(|status| status.state != ArrayState::Failed).await;
        world.outage.withdraw_excuse();
        node.attach_volumes().await;
    }
    let status = node.array.status().await;
    let Some(reason) = status.reason.filter(|_| status.state == ArrayState::Failed) else {
        return Some(node);
    };
    if world.is_past_budget.get() && reason.contains("journal") {
        world.note("starts refused for a journal damaged past the budget");
    } else {
        world.violate(format!("the array did not start: {reason}"));
    }
    None
}

/// Keeps track of what the array is doing, for the count of where cuts fell.
async fn watch(world: Rc<World>, faults: Rc<Faults>, node: Rc<Node>) {
    loop {
        let (changed, status) = (node.array.changed(), node.array.status().await);
        faults.learn_roles(&status);
        faults.check_blame(&world, &status);
        if !world.phase.get().contains("stopping") {
            world.phase.set(match status.state {
                ArrayState::Healthy if status.scrub.is_some() => "cuts while scrubbing",
                ArrayState::Healthy => "cuts while healthy",
                ArrayState::Degraded => "cuts while degraded",
                ArrayState::Rebuilding => "cuts while rebuilding",
                ArrayState::Failed => "cuts while failed",
            });
        }
        changed.await;
    }
}
