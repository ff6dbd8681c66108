//! Small arrays as a power cut has left them, for the targets to tamper with.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::time::Duration;

use remora_block::{Blocks, ByteRange};
use remora_drives::sim::{SimDrive, Snapshot};
use remora_loop::{self as reactor, Simulation};
use remora_raid::Options;
use remora_raid::simulation::{Atlas, Geometry};
use remora_simulator::rig::{Disk, Rig, Stamp};

pub(crate) const GEOMETRY: Geometry = Geometry {
    drives: 4,
    chunk_pages: 2,
    extent_stripes: 4,
    extents: 4,
    slots: 24,
    journal_pages: 128,
    run_pages: 16,
};
const VOLUME: ByteRange = ByteRange::new(0, 192 << 10);
/// The drive that a growing array is taking in.
const NEW_DRIVE: &str = "new";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    OneParity,
    /// With two parities, and in the middle of a grow.
    Growing,
    Format1,
}

impl Kind {
    pub(crate) const ALL: [Self; 3] = [Self::OneParity, Self::Growing, Self::Format1];

    /// The drives are in the order of their roles.
    pub(crate) fn crashed(self) -> (Rig, Vec<SimDrive>) {
        thread_local!(static DRIVES: RefCell<BTreeMap<Kind, Vec<Snapshot>>> = RefCell::default());
        let (rig, drives) = self.created();
        DRIVES.with_borrow_mut(|made| {
            let snapshots = made.entry(self).or_insert_with(|| self.write_and_crash());
            drives.iter().zip(snapshots).for_each(|(drive, snapshot)| drive.restore(snapshot));
        });
        (rig, drives)
    }

    fn created(self) -> (Rig, Vec<SimDrive>) {
        let atlas = match self {
            Self::OneParity => Atlas::new(GEOMETRY),
            Self::Growing => Atlas::with_parity(Geometry { extents: 6, slots: 960, ..GEOMETRY }, 2),
            Self::Format1 => Atlas::of_format_1(GEOMETRY),
        };
        let rig = Rig::laid_out(1, atlas, 0, 512);
        let mut drives: Vec<_> = rig.names().map(|name| rig.drive(name)).collect();
        if self == Self::Growing {
            drives.push(rig.drives.add(NEW_DRIVE, rig.atlas.drive_pages(), 512));
        }
        (rig, drives)
    }

    /// Leaves every kind of entry in two lanes, and in the catalogue.
    fn write_and_crash(self) -> Vec<Snapshot> {
        let (rig, drives) = self.created();
        let own = rig.clone();
        let work = async move {
            let node = own.start(Options::default().keeping_format_1(), 0).await?;
            node.array.create_volume("gone", 4096, 512).await?;
            node.array.delete_volume("gone").await?;
            node.array.create_volume("v", VOLUME.length, 512).await?;
            node.attach_volumes().await;
            let mut disk = Disk::new(node.volume("v").expect("it was created"));
            node.cache.save_note(disk.volume.id, b"key".to_vec()).await?;
            disk.write(ByteRange::new(0, VOLUME.length / 2), Stamp(9)).await?;
            if self == Self::Growing {
                node.array.set_rate_limit(NonZeroU64::new(1));
                node.array.grow(vec![NEW_DRIVE.into()], false).await?;
            }
            for nth in 0..28 {
                disk.write(ByteRange::new(nth * 13 * 512, 2048), Stamp(nth % 5)).await?;
            }
            assert_eq!(node.array.status().await.reshape.is_some(), self == Self::Growing);
            Ok::<_, remora_raid::ArrayError>(())
        };
        Simulation::new(2, 2).block_on(work).expect("nothing is wrong yet");
        rig.drives.cut_power();
        drives.iter().map(SimDrive::snapshot).collect()
    }
}

/// True if the array still started.
pub(crate) fn start_and_use(rig: Rig) -> bool {
    let work = async move {
        let Ok(node) = rig.start(Options::default(), 0).await else { return false };
        let volumes = node.array.exports().into_iter().map(|export| export.volume);
        for mut disk in volumes.map(Disk::new) {
            let _ = disk.read(VOLUME).await;
            let _ = disk.write(ByteRange::new(512, 64 << 10), Stamp(1)).await;
        }
        let _ = node.array.create_volume("w", 4096, 512).await;
        let _ = node.array.remove_drive("d0").await;
        let _ = node.array.start_scrub().await;
        reactor::sleep(Duration::from_millis(20)).await;
        node.array.status().await;
        node.array.stop().await.is_ok()
    };
    let in_time = async { reactor::timeout(Duration::from_secs(600), work).await };
    Simulation::new(2, 3).block_on(in_time).expect("the array hangs")
}
