//! An operator's commands, with the power cut at each of their steps.

use remora_loop::{ReactorId, Simulation};
use remora_raid::{Array, ArrayError, DriveState, Options};
use remora_simulator::rig::Rig;

use crate::{MIB, boot};

/// Cuts `command` short ever later, until it ends. Says how often it had taken effect by then.
fn cuts_after_which_it_counted(
    command: impl AsyncFn(Array) -> Result<(), ArrayError> + Copy + 'static,
) -> usize {
    let mut counted = 0;
    for steps in 0.. {
        let rig = Rig::planned(3, 32 * MIB, 0);
        // The others get their labels first.
        let slow = std::time::Duration::from_millis(5);
        rig.drives.add("new", rig.atlas.drive_pages(), 512).set_latency(slow, slow);
        // With the seed that the array was created with, the drive could get a member's identifier.
        let (own, mut simulation) = (rig.clone(), Simulation::new(1, 2));
        let node = simulation.block_on(async move { own.start(Options::default(), 0).await });
        let array = node.unwrap().array;
        let task = simulation.spawn(ReactorId::FIRST, async move { command(array).await.unwrap() });
        (0..steps).for_each(|_| assert!(simulation.step()));
        if task.is_finished() {
            break;
        }
        rig.drives.cut_power();
        drop((task, simulation));

        counted += boot(&rig, 1, async move |_, node, _| {
            let drives = node.array.status().await.drives;
            assert!(drives.iter().all(|it| it.state != DriveState::Absent), "{steps}: {drives:?}");
            node.until(|status| status.reshape.is_none()).await;
            drives.iter().filter(|drive| drive.name == "new").count()
        });
    }
    counted
}

#[test]
fn a_drive_that_was_joining_is_found_again_or_was_never_taken_in() {
    let add = async |array: Array| array.add_drive("new", false).await;
    let grow = async |array: Array| array.grow(vec!["new".into()], false).await;
    let replace = async |array: Array| array.replace_drive("d1", "new", false).await;
    assert!(cuts_after_which_it_counted(add) > 0);
    assert!(cuts_after_which_it_counted(grow) > 0);
    assert!(cuts_after_which_it_counted(replace) > 0);
}
