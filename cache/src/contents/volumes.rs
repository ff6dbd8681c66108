//! The volumes as one shard sees them: which extents are its own, and what hosts have done.

use std::ops::Range;
use std::sync::Arc;

use remora_block::Volume;
use remora_loop::ReactorId;
use remora_pages::PAGE_BYTES;

use crate::directory::track::{TRACK_PAGES, VolumeIndex};
use crate::statistics::{Staging, Workload};

struct Entry {
    volume: Arc<Volume>,
    extent_pages: u64,
    stripe_pages: u64,
    workload: Workload,
}

pub struct Volumes {
    shard: ReactorId,
    shards: usize,
    entries: Vec<Entry>,
    /// What was staged for volumes whose entries have been reused.
    former_staging: Staging,
}

impl Volumes {
    pub fn new(shard: ReactorId, shards: usize) -> Self {
        Self { shard, shards, entries: Vec::new(), former_staging: Staging::default() }
    }

    /// The first of `shards` shards, with the [example volume](example_volume).
    #[cfg(test)]
    pub fn example(shards: usize) -> Self {
        let mut volumes = Self::new(ReactorId::FIRST, shards);
        volumes.attach(VolumeIndex(0), example_volume());
        volumes
    }

    /// Gives `index`, which is either the next unused one or swept clean, to `volume`.
    pub fn attach(&mut self, index: VolumeIndex, volume: Arc<Volume>) {
        let entry = Entry {
            extent_pages: volume.extent_bytes / PAGE_BYTES,
            stripe_pages: volume.stripe_bytes.div_ceil(PAGE_BYTES),
            workload: Workload::default(),
            volume,
        };
        match self.entries.get_mut(index.get()) {
            Some(former) => {
                self.former_staging += std::mem::replace(former, entry).workload.staging
            }
            None => self.entries.push(entry),
        }
    }

    /// How many shards share each volume.
    pub fn shards(&self) -> u64 {
        self.shards as u64
    }

    pub fn size_pages(&self, volume: VolumeIndex) -> u64 {
        self.entries[volume.get()].volume.size() / PAGE_BYTES
    }

    pub fn extent_pages(&self, volume: VolumeIndex) -> u64 {
        self.entries[volume.get()].extent_pages
    }

    pub fn stripe_pages(&self, volume: VolumeIndex) -> u64 {
        self.entries[volume.get()].stripe_pages
    }

    /// The shard that owns `page`, unless that is this one.
    pub fn remote_owner(&self, volume: VolumeIndex, page: u64) -> Option<ReactorId> {
        let owner = self.entries[volume.get()].volume.owner(page * PAGE_BYTES, self.shards);
        (owner != self.shard).then_some(owner)
    }

    /// Whether `page` and the page before it belong to different shards.
    pub fn is_border(&self, volume: VolumeIndex, page: u64) -> bool {
        self.shards > 1 && page.is_multiple_of(self.extent_pages(volume))
    }

    /// Cuts `pages` at extent borders, as far as the volume goes.
    pub fn extents(
        &self,
        volume: VolumeIndex,
        pages: Range<u64>,
    ) -> impl Iterator<Item = Range<u64>> + use<> {
        let (extent_pages, end) =
            (self.extent_pages(volume), pages.end.min(self.size_pages(volume)));
        let mut next = pages.start;
        std::iter::from_fn(move || {
            let border = (next + 1).next_multiple_of(extent_pages).min(end);
            (next < end).then(|| std::mem::replace(&mut next, border)..border)
        })
    }

    /// Rounds `pages` out to whole tracks, as far as the volume goes.
    pub fn whole_tracks(&self, volume: VolumeIndex, pages: &Range<u64>) -> Range<u64> {
        let end = pages.end.next_multiple_of(TRACK_PAGES).min(self.size_pages(volume));
        pages.start / TRACK_PAGES * TRACK_PAGES..end
    }

    pub fn workload(&self, volume: VolumeIndex) -> &Workload {
        &self.entries[volume.get()].workload
    }

    #[inline]
    pub fn workload_mut(&mut self, volume: VolumeIndex) -> &mut Workload {
        &mut self.entries[volume.get()].workload
    }

    /// What has been staged for all volumes, past and present.
    pub fn staging(&self) -> Staging {
        let mut total = self.former_staging;
        self.entries.iter().for_each(|entry| total += entry.workload.staging);
        total
    }
}

/// A volume of 65,536 pages in extents of 64.
#[cfg(test)]
pub fn example_volume() -> Arc<Volume> {
    Arc::new(Volume {
        id: remora_block::VolumeId(0),
        name: String::new(),
        uuid: uuid::Uuid::nil(),
        block_size: 512,
        stripe_bytes: 16 * PAGE_BYTES,
        extent_bytes: 64 * PAGE_BYTES,
        size_bytes: (65_536 * PAGE_BYTES).into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_cut_at_borders_and_at_the_end_of_the_volume() {
        let volumes = Volumes::example(2);
        let cut = |pages| volumes.extents(VolumeIndex(0), pages).collect::<Vec<_>>();
        assert_eq!(cut(60..130), [60..64, 64..128, 128..130]);
        assert_eq!(cut(65_470..70_000), [65_470..65_472, 65_472..65_536]);
        assert_eq!(volumes.remote_owner(VolumeIndex(0), 63), None);
        assert_eq!(volumes.remote_owner(VolumeIndex(0), 64), Some(ReactorId(1)));
    }

    #[test]
    fn the_total_outlives_a_volume() {
        let mut volumes = Volumes::example(1);
        volumes.workload_mut(VolumeIndex(0)).staging.demand_pages = 5;
        volumes.attach(VolumeIndex(0), volumes.entries[0].volume.clone());
        assert_eq!(volumes.workload(VolumeIndex(0)).staging.demand_pages, 0);
        assert_eq!(volumes.staging().demand_pages, 5);
    }
}
