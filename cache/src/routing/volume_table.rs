//! The volumes that a reactor knows, as they come and go.

use std::collections::HashMap;
use std::sync::Arc;

use foldhash::fast::FixedState;
use remora_block::{Export, Store, Volume, VolumeId};
use remora_loop::sync::Event;
use remora_pages::PAGE_BYTES;
use slab::Slab;

use crate::directory::track::{TRACK_PAGES, VolumeIndex};

struct Entry {
    export: Export,
    /// This reactor takes requests for it.
    is_listed: bool,
    /// Its array is not known to be down.
    is_available: bool,
    /// The store's operations that are under way.
    operations: usize,
    idle: Event,
}

/// A volume is inserted, listed, unlisted, closed, and removed once its store is idle.
#[derive(Default)]
pub struct VolumeTable {
    indices: HashMap<VolumeId, VolumeIndex, FixedState>,
    entries: Slab<Entry>,
    /// An array is down, so there may be more volumes than these.
    is_partial: bool,
    changed: Event,
}

impl VolumeTable {
    /// Adds a volume, unlisted. Returns its index, unless it was here already.
    pub fn insert(&mut self, export: Export) -> Option<VolumeIndex> {
        let volume = &export.volume;
        if self.indices.contains_key(&volume.id) {
            return None;
        }
        let whole_tracks = volume.extent_bytes.is_multiple_of(TRACK_PAGES * PAGE_BYTES);
        assert!(whole_tracks && volume.extent_bytes > 0 && volume.stripe_bytes > 0, "{volume:?}");
        let index =
            VolumeIndex(u16::try_from(self.entries.vacant_key()).expect("at most 65,536 volumes"));
        self.indices.insert(volume.id, index);
        self.entries.insert(Entry {
            export,
            is_listed: false,
            is_available: true,
            operations: 0,
            idle: Event::default(),
        });
        Some(index)
    }

    /// Forgets a volume's id. Its index stays taken until it is [removed](Self::remove).
    pub fn close(&mut self, id: VolumeId) -> Option<VolumeIndex> {
        self.indices.remove(&id)
    }

    pub fn remove(&mut self, index: VolumeIndex) {
        assert!(self.is_idle(index), "an operation would end on another volume's index");
        self.entries.remove(index.get());
    }

    #[inline]
    pub fn find(&self, id: VolumeId) -> Option<VolumeIndex> {
        self.indices.get(&id).copied()
    }

    /// The index of a volume that takes requests.
    #[inline]
    pub fn find_listed(&self, id: VolumeId) -> Option<VolumeIndex> {
        self.find(id).filter(|&index| self.is_listed(index))
    }

    #[inline]
    pub fn volume(&self, index: VolumeIndex) -> &Arc<Volume> {
        &self.entries[index.get()].export.volume
    }

    pub fn store(&self, index: VolumeIndex) -> &Arc<dyn Store> {
        &self.entries[index.get()].export.store
    }

    /// The volumes that take requests, oldest first.
    pub fn listed(&self) -> Vec<Arc<Volume>> {
        let listed = self.entries.iter().filter(|(_, entry)| entry.is_listed);
        let mut volumes: Vec<_> = listed.map(|(_, entry)| entry.export.volume.clone()).collect();
        volumes.sort_by_key(|volume| volume.id);
        volumes
    }

    #[inline]
    pub fn is_listed(&self, index: VolumeIndex) -> bool {
        self.entries[index.get()].is_listed
    }

    pub fn set_listed(&mut self, id: VolumeId, is_listed: bool) {
        if let Some(index) = self.find(id) {
            self.entries[index.get()].is_listed = is_listed;
            self.changed.notify();
        }
    }

    /// False only for a listed volume whose array is down.
    pub fn is_available(&self, id: VolumeId) -> bool {
        self.find_listed(id).is_none_or(|index| self.entries[index.get()].is_available)
    }

    pub fn set_available(&mut self, ids: &[VolumeId], is_available: bool) {
        for index in ids.iter().filter_map(|id| self.indices.get(id)) {
            self.entries[index.get()].is_available = is_available;
        }
        self.changed.notify();
    }

    pub fn knows_all(&self) -> bool {
        !self.is_partial
    }

    pub fn set_knows_all(&mut self, knows_all: bool) {
        self.is_partial = !knows_all;
    }

    /// A volume came, went or grew, or its array went down or came back.
    pub fn changed(&self) -> &Event {
        &self.changed
    }

    pub fn begin_operation(&mut self, index: VolumeIndex) {
        self.entries[index.get()].operations += 1;
    }

    pub fn end_operation(&mut self, index: VolumeIndex) {
        let entry = &mut self.entries[index.get()];
        entry.operations -= 1;
        if entry.operations == 0 && !entry.is_listed {
            entry.idle.notify();
        }
    }

    pub fn is_idle(&self, index: VolumeIndex) -> bool {
        self.entries[index.get()].operations == 0
    }

    /// The last operation on an unlisted volume's store has ended.
    pub fn idle(&self, index: VolumeIndex) -> Event {
        self.entries[index.get()].idle.clone()
    }
}

#[cfg(test)]
mod tests {
    use futures_lite::future::{block_on, poll_once};

    use super::*;
    use crate::routing::example::export;

    #[test]
    fn a_volume_is_seen_only_while_it_is_listed() {
        let (mut table, ids) = (VolumeTable::default(), [VolumeId(5), VolumeId(2)]);
        let [first, _] = ids.map(|id| table.insert(export(id)).unwrap());
        assert_eq!(table.insert(export(ids[0])), None);
        table.set_available(&ids, false);
        assert_eq!((table.find(ids[0]), table.find_listed(ids[0])), (Some(first), None));
        assert!(table.listed().is_empty() && table.is_available(ids[0]));

        let changed = table.changed().listen();
        ids.into_iter().for_each(|id| table.set_listed(id, true));
        assert!(block_on(poll_once(changed)).is_some());
        assert_eq!(table.listed().iter().map(|volume| volume.id.0).collect::<Vec<_>>(), [2, 5]);
        assert!(!table.is_available(ids[0]));
    }

    #[test]
    fn an_index_is_reused_only_after_its_last_operation() {
        let mut table = VolumeTable::default();
        let index = table.insert(export(VolumeId(0))).unwrap();
        table.begin_operation(index);
        assert_eq!(table.close(VolumeId(0)), Some(index));
        assert_ne!(table.insert(export(VolumeId(0))).unwrap(), index);

        let mut idle = table.idle(index).listen();
        assert!(!table.is_idle(index) && block_on(poll_once(&mut idle)).is_none());
        table.end_operation(index);
        assert!(block_on(poll_once(idle)).is_some());
        table.remove(index);
        assert_eq!(table.insert(export(VolumeId(1))), Some(index));
    }
}
