//! An array's volumes as the cache has them. They stay the same from one mount to the next.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use remora_block::{Export, Store, Volume, VolumeId};
use remora_loop::PerReactor;

use crate::layout::Geometry;
use crate::store::ServedVolume;
use crate::volumes::VolumeRecord;

#[derive(Clone)]
pub(crate) struct Exported {
    pub export: Export,
    /// Where its store looks for it. A rescue's store does not.
    pub served: PerReactor<ServedVolume>,
    size_bytes: u64,
}

#[derive(Default)]
pub(crate) struct Exports(RefCell<Vec<Exported>>);

impl Exports {
    pub(crate) fn all(&self) -> Vec<Export> {
        self.0.borrow().iter().map(|it| it.export.clone()).collect()
    }

    /// The export that the volume has had so far, or else a new one with this store.
    pub(crate) fn prepare(
        &self,
        record: &VolumeRecord,
        geometry: &Geometry,
        store: impl FnOnce(PerReactor<ServedVolume>) -> Arc<dyn Store>,
    ) -> Exported {
        let (uuid, size_bytes) = (record.id, record.size_bytes);
        if let Some(known) = self.0.borrow().iter().find(|it| it.export.volume.uuid == uuid) {
            return Exported { size_bytes, ..known.clone() };
        }
        let volume = Arc::new(Volume {
            id: VolumeId::unique(),
            name: record.name.clone(),
            uuid,
            block_size: record.block_size,
            stripe_bytes: geometry.stripe_bytes(),
            extent_bytes: geometry.extent_bytes(),
            size_bytes: size_bytes.into(),
        });
        let served = PerReactor::default();
        Exported { export: Export { volume, store: store(served) }, served, size_bytes }
    }

    /// Replaces the exports. Only now do hosts see a new size.
    pub(crate) fn publish(&self, exports: Vec<Exported>) {
        for Exported { export, size_bytes, .. } in &exports {
            export.volume.size_bytes.store(*size_bytes, Ordering::Release);
        }
        self.0.replace(exports);
    }
}
