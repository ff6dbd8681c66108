//! The array on simulated drives: the random fault simulator, and cases set up by hand.

mod assembly;
mod byte_array;
mod catalogue;
mod catching_up;
mod costs;
mod cut_commands;
mod losses;
mod migration;
mod power_cuts;
mod repair;
mod rescue;
mod reshapes;
mod starts;
mod sweeps;
mod trims;
mod two_parities;

use std::time::Duration;

use remora_block::{BlockError, ByteRange};
use remora_loop::{self as reactor, Simulation};
use remora_pages::PAGE_BYTES;
use remora_raid::{ArrayState, ArrayStatus, DriveState, Options, StripeShape};
use remora_simulator::rig::{Disk, Node, Rig, Stamp};

const MIB: u64 = 1 << 20;

/// Runs `work` on a started array with no cache and one volume, and then cuts the power.
fn boot<T: 'static>(
    rig: &Rig,
    reactors: usize,
    work: impl AsyncFnOnce(&Rig, &Node, &mut Disk) -> T + 'static,
) -> T {
    boot_with(rig, reactors, Options::default(), work)
}

/// Identifiers and epochs follow from the seed, so no two boots may have the same.
fn fresh_seed(rig: &Rig) -> u64 {
    rig.total(|counts| counts.operations()) << 16
}

fn boot_with<T: 'static>(
    rig: &Rig,
    reactors: usize,
    options: Options,
    work: impl AsyncFnOnce(&Rig, &Node, &mut Disk) -> T + 'static,
) -> T {
    let (own, mut simulation) = (rig.clone(), Simulation::new(reactors, fresh_seed(rig)));
    let output = simulation.block_on(async move {
        let node = own.start(options, 0).await.unwrap();
        if node.volume("vol0").is_none() {
            let size = node.array.status().await.capacity_bytes;
            node.array.create_volume("vol0", size, 512).await.unwrap();
            node.attach_volumes().await;
        }
        work(&own, &node, &mut Disk::new(node.volume("vol0").unwrap())).await
    });
    rig.drives.cut_power();
    output
}

/// An array of 32 MiB drives, cleanly stopped, whose first `bytes` hold `Stamp(1)`.
/// Its stripes are in the slots of the same numbers.
fn filled(drives: usize, spares: usize, bytes: u64) -> Rig {
    let rig = Rig::planned(drives, 32 * MIB, spares);
    boot(&rig, 1, async move |_, node, disk| {
        fill(disk, bytes, Stamp(1)).await;
        node.array.stop().await.unwrap();
    });
    rig
}

/// An array of these stripes on drives of so many MiB, whose first `bytes` hold `Stamp(1)`. Its
/// atlas is not its own.
fn shaped(parity: usize, width: usize, drive_mib: &[u64], bytes: u64) -> Rig {
    let (rig, mut shape) = (Rig::planned(drive_mib.len(), 32 * MIB, 0), StripeShape::default());
    (shape.parity, shape.width) = (parity, Some(width));
    rig.names()
        .zip(drive_mib)
        .for_each(|(name, mib)| rig.drive(name).grow_to(mib * MIB / PAGE_BYTES));
    let own = rig.clone();
    let create =
        async move { remora_raid::create_shaped(&own.drives, &own.spec, shape, true).await };
    Simulation::new(1, fresh_seed(&rig)).block_on(create).unwrap();
    boot(&rig, 1, async move |_, node, disk| {
        node.cache.detach(disk.volume.id).await;
        node.array.delete_volume("vol0").await.unwrap();
        node.array.create_volume("vol0", bytes, 512).await.unwrap();
        node.attach_volumes().await;
        fill(&mut Disk::new(node.volume("vol0").unwrap()), bytes, Stamp(1)).await;
        node.array.stop().await.unwrap();
    });
    rig
}

async fn fill(disk: &mut Disk, bytes: u64, stamp: Stamp) {
    for range in ByteRange::new(0, bytes).split(disk.volume.stripe_bytes) {
        disk.write(range, stamp).await.unwrap();
    }
}

fn page(number: u64) -> ByteRange {
    ByteRange::new(number * PAGE_BYTES, PAGE_BYTES)
}

async fn holds(disk: &mut Disk, range: ByteRange, stamp: Stamp) -> bool {
    for piece in range.split(MIB) {
        if disk.read(piece).await.unwrap().iter().any(|&found| found != Some(stamp)) {
            return false;
        }
    }
    true
}

/// Which of the first `count` pages give a media error. The others must hold `stamp`.
async fn lost_pages(disk: &mut Disk, count: u64, stamp: Stamp) -> Vec<u64> {
    let mut lost = Vec::new();
    for number in 0..count {
        match disk.read(page(number)).await {
            Err(BlockError::Medium) => lost.push(number),
            found => assert_eq!(found, Ok(vec![Some(stamp); 8]), "page {number}"),
        }
    }
    lost
}

async fn healthy(node: &Node) -> ArrayStatus {
    node.until(|status| status.state == ArrayState::Healthy).await
}

async fn scrub(node: &Node) -> remora_raid::ScrubResult {
    node.array.start_scrub().await.unwrap();
    node.until(|status| status.scrub.is_none()).await.last_scrub.unwrap()
}

async fn state_of(node: &Node, name: &str) -> DriveState {
    node.array.status().await.drives.iter().find(|drive| drive.name == name).unwrap().state
}

async fn seconds(count: u64) {
    reactor::sleep(Duration::from_secs(count)).await;
}
