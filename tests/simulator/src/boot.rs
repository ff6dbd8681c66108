//! What happens between power coming on and going off.

use std::rc::Rc;
use std::time::Duration;

use remora_loop as reactor;
use remora_pages::{PAGE_BYTES, PAGE_SIZE};
use remora_raid::{ArrayState, Options};

use crate::faults;
use crate::rig::Node;
use crate::world::World;
use crate::{healing, hosts, operator, outage_faults, phases, volumes};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Script {
    /// Hosts, faults and the operator, all at once.
    Ordinary,
    /// Repairs everything, and checks that the array is as good as new and can lose drives again.
    Last,
}

pub(crate) async fn run(world: Rc<World>, script: Script) {
    let Some(node) = start(&world, script).await else { return };
    let node = Rc::new(node);
    let _watching = reactor::spawn(phases::watch(world.clone(), node.clone()));
    volumes::check(&world, &node).await;

    if script == Script::Last {
        hosts::audit(&world, &node).await;
        healing::heal(&world, &node).await;
        healing::finish_reshape(&world, &node).await;
        hosts::rewrite_what_is_lost(&world, &node).await;
        faults::lose_all_it_can(&world);
        hosts::audit(&world, &node).await;
    } else {
        // Reading settles what a cut left open, so sometimes it is left open for the next cut.
        if world.one_in(3) {
            hosts::audit(&world, &node).await;
        }
        let (operator_world, operator_node) = (world.clone(), node.clone());
        let operating =
            reactor::spawn(async move { operator::work(&operator_world, &operator_node).await });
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

fn pick_options(world: &World, script: Script) -> Options {
    let mut options = Options::default();
    options.checksum_cache_bytes = Some(world.pick_from(&[2, 6, 1000]) * PAGE_SIZE);
    if world.migration.is_put_off() {
        options = options.keeping_format_1();
    } else if script == Script::Ordinary && world.one_in(3) {
        // Its rounds take steps, so such a boot seldom lasts for the seconds that some faults need.
        options = options.trimming_after(Duration::from_micros(100 << world.pick(..6)));
    }
    world.without.into_iter().fold(options, |options, it| it.take_out_of(options))
}

async fn start(world: &Rc<World>, script: Script) -> Option<Node> {
    let options = pick_options(world, script);
    let cache_bytes = world.pick_from(&[0, 0, 32, 200]) * PAGE_BYTES;

    let unplugged = world.one_in(40) && world.budget.is_unspent();
    if unplugged {
        outage_faults::unplug_too_many(world);
    }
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
            || status.needed_drives.len() != world.shape.parity + 1
            || world.rig.total(|counts| counts.writes) != writes
        {
            world.violate(format!(
                "with too many members missing, the array wrote or did not fail: {status:?}"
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
    if world.budget.is_exceeded() && reason.contains("journal") {
        world.note("starts refused for a journal damaged past the budget");
    } else {
        world.violate(format!("the array did not start: {reason}"));
    }
    None
}
