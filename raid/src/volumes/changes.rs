//! Creating and growing volumes, and when that is refused.

use remora_pages::PAGE_BYTES;
use uuid::Uuid;

use super::list::Volumes;
use super::record::{Run, VolumeRecord};
use crate::error::ArrayError;
use crate::layout::Layout;
use crate::spec::NewVolume;

const MAX_VOLUMES: usize = 1024;
const MAX_NAME_BYTES: usize = 255;

impl Volumes {
    /// The volume of this name in `array`.
    pub(crate) fn find(&self, array: &str, name: &str) -> Result<&VolumeRecord, ArrayError> {
        let missing = || ArrayError::NotFound(format!("array {array} has no volume {name}"));
        self.named(name).ok_or_else(missing)
    }

    pub(crate) fn add(
        &mut self,
        array: &str,
        layout: &Layout,
        id: Uuid,
        NewVolume { name, size_bytes, block_size }: NewVolume,
    ) -> Result<(), ArrayError> {
        if !matches!(block_size, 512 | 4096) {
            return Err(ArrayError::invalid(format!(
                "a block size is 512 or 4096, not {block_size}"
            )));
        } else if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
            return Err(ArrayError::invalid(format!(
                "a volume's name has 1 to {MAX_NAME_BYTES} bytes"
            )));
        } else if self.named(&name).is_some() {
            return Err(ArrayError::Conflict(format!("array {array} has a volume {name} already")));
        } else if self.all().count() >= MAX_VOLUMES {
            return Err(ArrayError::Full(format!("an array has at most {MAX_VOLUMES} volumes")));
        }
        let (runs, reservations) = Default::default();
        self.push(VolumeRecord {
            id,
            name,
            size_bytes: 0,
            block_size,
            runs,
            deleting: false,
            reservations,
        });
        self.grow(array, layout, id, size_bytes)
    }

    /// Gives a volume the extents for a new size, rounded up to a whole page.
    pub(crate) fn grow(
        &mut self,
        array: &str,
        layout: &Layout,
        id: Uuid,
        size_bytes: u64,
    ) -> Result<(), ArrayError> {
        let (extent_bytes, free_runs) = (layout.geometry.extent_bytes(), self.free_runs(layout));
        let free = layout.capacity_extents - self.extent_count();
        let volume = self.get_mut(id).expect("the caller found it");
        let (name, had) = (&volume.name, volume.extent_count());
        if size_bytes == 0 {
            return Err(ArrayError::invalid(format!("volume {name} needs a size above zero")));
        } else if size_bytes.div_ceil(PAGE_BYTES) < volume.size_bytes / PAGE_BYTES {
            let has = volume.size_bytes;
            return Err(ArrayError::Conflict(format!(
                "volume {name} has {has} bytes, and volumes never shrink"
            )));
        }
        let wanted = size_bytes.div_ceil(extent_bytes) - had;
        if wanted > free {
            let most = ((had + free) * extent_bytes) >> 20;
            return Err(ArrayError::Full(format!(
                "array {array} has room for volume {name} to be {most}MiB at most"
            )));
        }
        volume.size_bytes = size_bytes.next_multiple_of(PAGE_BYTES);
        volume.append(first_extents(free_runs, wanted));
        Ok(())
    }
}

fn first_extents(runs: Vec<Run>, mut wanted: u64) -> Vec<Run> {
    let cut = |run: Run| {
        let count = run.count.min(wanted);
        wanted -= count;
        (count > 0).then_some(Run { count, ..run })
    };
    runs.into_iter().map_while(cut).collect()
}
