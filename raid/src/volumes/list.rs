//! All the volumes of an array.

use std::sync::Arc;

use remora_pages::PAGE_BYTES;
use uuid::Uuid;

use super::record::{Run, VolumeRecord};
use crate::layout::Layout;
use crate::units::Extent;

/// Clones share the records that neither has changed. By default the volumes are not known.
#[derive(Clone, Debug, Default)]
pub(crate) struct Volumes {
    records: Vec<Arc<VolumeRecord>>,
    are_known: bool,
}

impl FromIterator<VolumeRecord> for Volumes {
    fn from_iter<I: IntoIterator<Item = VolumeRecord>>(records: I) -> Self {
        Self { records: records.into_iter().map(Arc::new).collect(), are_known: true }
    }
}

impl Volumes {
    /// False if the catalogue has not been read.
    pub(crate) fn are_known(&self) -> bool {
        self.are_known
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &VolumeRecord> {
        self.records.iter().map(|record| &**record)
    }

    /// The volumes that hosts see.
    pub(crate) fn live(&self) -> impl Iterator<Item = &VolumeRecord> {
        self.all().filter(|volume| !volume.deleting)
    }

    pub(crate) fn named(&self, name: &str) -> Option<&VolumeRecord> {
        self.live().find(|volume| volume.name == name)
    }

    pub(crate) fn get(&self, id: Uuid) -> Option<&VolumeRecord> {
        self.all().find(|volume| volume.id == id)
    }

    pub(crate) fn get_mut(&mut self, id: Uuid) -> Option<&mut VolumeRecord> {
        self.records.iter_mut().find(|volume| volume.id == id).map(Arc::make_mut)
    }

    pub(super) fn push(&mut self, record: VolumeRecord) {
        self.records.push(Arc::new(record));
    }

    pub(crate) fn remove(&mut self, id: Uuid) {
        self.records.retain(|volume| volume.id != id);
    }

    /// Whether one is a clone of the other, and neither has been changed since.
    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        self.records.iter().map(Arc::as_ptr).eq(other.records.iter().map(Arc::as_ptr))
    }

    /// How many extents they have together.
    pub(crate) fn extent_count(&self) -> u64 {
        self.all().map(VolumeRecord::extent_count).sum()
    }

    /// The volume that has an extent, and which of its extents that is.
    pub(crate) fn holder_of(&self, extent: Extent) -> Option<(Uuid, u64)> {
        self.all().find_map(|volume| Some((volume.id, volume.place_of(extent)?)))
    }

    /// The extents of a layout that no volume has, in order.
    pub(crate) fn free_runs(&self, layout: &Layout) -> Vec<Run> {
        let end = Run { first: layout.extents(), count: 0 };
        let gap_before = |next: &mut u64, taken: Run| {
            let first = std::mem::replace(next, taken.end());
            Some(Run { first, count: taken.first - first })
        };
        let gaps = self.sorted_runs().into_iter().chain([end]).scan(0, gap_before);
        gaps.filter(|run| run.count > 0).collect()
    }

    fn sorted_runs(&self) -> Vec<Run> {
        let mut runs: Vec<Run> = self.all().flat_map(|volume| &volume.runs).copied().collect();
        runs.sort_by_key(|run| run.first);
        runs
    }

    /// Whether they make sense in an array of this layout. A catalogue may say anything.
    pub(crate) fn fit(&self, layout: &Layout) -> bool {
        let (runs, extents) = (self.sorted_runs(), layout.extents());
        runs.iter().all(|run| run.first < extents && (1..=extents - run.first).contains(&run.count))
            && runs.is_sorted_by(|run, next| run.end() <= next.first)
            && self.extent_count() <= layout.capacity_extents
            && self.all().all(|volume| {
                matches!(volume.block_size, 512 | 4096)
                    && volume.size_bytes.is_multiple_of(PAGE_BYTES)
                    && volume.size_bytes.div_ceil(layout.geometry.extent_bytes())
                        == volume.extent_count()
            })
    }
}
