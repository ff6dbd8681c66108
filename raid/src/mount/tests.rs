//! The parts of a mount, on simulated drives, with no supervisor to start it again.

use std::time::Duration;

use remora_block::{BlockError, ByteRange};
use remora_drives::sim::SimDrives;
use remora_drives::{DriveError, Durability};
use remora_loop::{ReactorId, Simulation};
use remora_pages::{PAGE_SIZE, PageMut};

use super::*;
use crate::assembly::Assembly;
use crate::engine::{CheckpointScope, LossSink};
use crate::label::Standing;
use crate::lost_pages::LossReport;
use crate::members::FaultHandler;
use crate::options::Options;
use crate::spec::{ArraySpec, NewVolume};
use crate::units::Extent;

/// Three members, `a` to `c`, on two reactors.
fn with_mount(test: impl AsyncFnOnce(Rc<Mount>, SimDrives) + 'static) {
    let (drives, names) = (SimDrives::new(1), ["a", "b", "c"].map(String::from).to_vec());
    names.iter().for_each(|name| drop(drives.add(name, 1 << 13, 512)));
    let spec = ArraySpec { name: "main".into(), drives: names, spares: vec![], chunk_bytes: 8192 };
    Simulation::new(2, 1).block_on(async move {
        crate::create::create(&drives, &spec, false).await.unwrap();
        let context = ArrayContext::new(Rc::new(drives.clone()), spec.clone(), Options::default());
        let ArrayContext { prober, own_labels, .. } = &context;
        let assembly = Assembly { prober, spec: &spec, own_labels, member_wait: Duration::ZERO };
        let (found, results) = (assembly.run().await.unwrap().unwrap(), prober.take());
        test(Mount::start(Rc::new(context), found, results).await.unwrap(), drives).await;
    });
}

fn standing(mount: &Mount, name: &str) -> Standing {
    mount.label().drives.into_iter().find(|drive| drive.name == name).unwrap().standing
}

async fn create_volume(mount: &Mount) {
    let volume = NewVolume { name: "v".into(), size_bytes: 8 << 20, block_size: 512 };
    mount.volumes.create(vec![volume]).await.unwrap();
}

#[test]
fn a_commit_takes_two_generations_and_starts_again_without_a_drive_that_fails() {
    with_mount(async |mount, drives| {
        let generations = async || {
            let before = mount.label().generation.sequence;
            mount.control.labels.commit(|_| {}).await.unwrap();
            mount.label().generation.sequence - before
        };
        assert_eq!(generations().await, 2);
        drives.get("b").unwrap().set_failing_writes(true);
        assert_eq!(generations().await, 3);
        assert!(matches!(standing(&mount, "b"), Standing::Failed(_)));
    });
}

#[test]
fn the_first_member_to_fail_leaves_and_the_second_halts_the_mount() {
    with_mount(async |mount, _| {
        let (faults, drives) = (mount.membership.handle(), mount.label().drives);
        assert_eq!(faults.exclude(vec![(drives[0].id, DriveError::Gone)]).await, Ok(()));
        assert_eq!(standing(&mount, "a"), Standing::Absent);
        let second = faults.exclude(vec![(drives[1].id, DriveError::Gone)]).await;
        assert_eq!(second, Err(BlockError::Unavailable));
        assert!(mount.lifecycle().halt_reason().await.unwrap().contains("drive b"));
    });
}

#[test]
fn a_vague_reason_for_a_halt_gives_way_and_a_clear_one_does_not() {
    with_mount(async |mount, _| {
        mount.lifecycle().halt_on_error(Err(BlockError::Unavailable));
        mount.lifecycle().halt("first".into());
        mount.lifecycle().halt("second".into());
        assert_eq!(mount.lifecycle().halt_reason().await.as_deref(), Some("first"));
    });
}

#[test]
fn the_watcher_notices_a_drive_that_goes_and_the_search_takes_it_back() {
    with_mount(async |mount, drives| {
        drives.get("c").unwrap().vanish();
        reactor::sleep(Duration::from_secs(2)).await;
        assert_eq!(standing(&mount, "c"), Standing::Absent);
        drives.get("c").unwrap().reappear();
        mount.search.search(true).await.unwrap();
        assert!(matches!(standing(&mount, "c"), Standing::Rebuilding(_)));
        reactor::sleep(Duration::from_secs(2)).await;
        assert!(mount.label().is_redundant(), "the sweeper has rebuilt it");
    });
}

#[test]
fn a_checkpoint_moves_the_tail_of_the_lane_that_was_written() {
    with_mount(async |mount, _| {
        create_volume(&mount).await;
        let (store, owner) = (
            mount.control.context.exports.all().remove(0).store,
            mount.volumes.owner_of(Extent(0)),
        );
        let write = move || {
            let page = PageMut::copy_of(&[1; PAGE_SIZE]).freeze();
            store.write(ByteRange::new(0, 512), [page].into_iter().collect())
        };
        reactor::call(owner, write).await.unwrap();
        mount.checkpointer.checkpoint(CheckpointScope::All).await.unwrap();
        let moved = mount.label().journal.tails.into_iter().map(|tail| tail.0 > 0);
        assert!(moved.eq([0, 1].map(|lane| ReactorId(lane) == owner)));
    });
}

#[test]
fn a_deleted_volume_is_no_longer_served_and_its_losses_go_with_it() {
    with_mount(async |mount, _| {
        create_volume(&mount).await;
        let store = mount.control.context.exports.all().remove(0).store;
        let report = LossReport::new(0..8, [3].into_iter());
        mount.losses.handle().report(report, Durability::Durable).await.unwrap();
        assert_eq!(mount.label().lost, Some(vec![(3, 4)]));

        mount.volumes.delete("v").await.unwrap();
        assert_eq!(store.note().await, Err(BlockError::Unavailable));
        create_volume(&mount).await;
        assert_eq!(mount.label().lost, Some(Vec::new()));
    });
}
