//! How a label's volumes share out the extents of the address space.

use remora_pages::PAGE_BYTES;
use uuid::Uuid;

use super::body::Label;
use super::volume_record::{Run, VolumeRecord};

impl Label {
    pub(crate) fn volume_mut(&mut self, id: Uuid) -> Option<&mut VolumeRecord> {
        self.volumes.iter_mut().find(|volume| volume.id == id)
    }

    /// The volumes that hosts see.
    pub(crate) fn live_volumes(&self) -> impl Iterator<Item = &VolumeRecord> {
        self.volumes.iter().filter(|volume| !volume.deleting)
    }

    pub(crate) fn free_extents(&self) -> u64 {
        self.geometry.extents - self.volumes.iter().map(VolumeRecord::extent_count).sum::<u64>()
    }

    /// The first `wanted` extents that no volume has, if there are so many.
    pub(crate) fn find_free(&self, mut wanted: u64) -> Option<Vec<Run>> {
        let end = Run { first: self.geometry.extents, count: 0 };
        let (mut first, mut free) = (0, Vec::new());
        for taken in self.sorted_runs().into_iter().chain([end]) {
            let count = (taken.first - first).min(wanted);
            if count > 0 {
                free.push(Run { first, count });
                wanted -= count;
            }
            first = taken.end();
        }
        (wanted == 0).then_some(free)
    }

    /// All the extents that no volume has.
    pub(crate) fn free_runs(&self) -> Vec<Run> {
        self.find_free(self.free_extents()).expect("just so many are free")
    }

    fn sorted_runs(&self) -> Vec<Run> {
        let mut runs: Vec<Run> =
            self.volumes.iter().flat_map(|volume| &volume.runs).copied().collect();
        runs.sort_by_key(|run| run.first);
        runs
    }

    pub(super) fn are_volumes_valid(&self) -> bool {
        let (runs, extents) = (self.sorted_runs(), self.geometry.extents);
        runs.iter().all(|run| run.first < extents && (1..=extents - run.first).contains(&run.count))
            && runs.is_sorted_by(|run, next| run.end() <= next.first)
            && self.volumes.iter().all(|volume| {
                matches!(volume.block_size, 512 | 4096)
                    && volume.size_bytes.is_multiple_of(PAGE_BYTES)
                    && volume.size_bytes.div_ceil(self.geometry.extent_bytes())
                        == volume.extent_count()
            })
    }
}
