//! What creating and growing volumes does to a label, and when that is refused.

use remora_pages::PAGE_BYTES;
use uuid::Uuid;

use super::body::{Label, new_id};
use super::copies::MAX_BODY_BYTES;
use super::volume_record::VolumeRecord;
use crate::error::ArrayError;
use crate::spec::NewVolume;

const MAX_VOLUMES: usize = 1024;
const MAX_NAME_BYTES: usize = 255;
/// What volumes may take of a label. The rest is kept for the drives, which must always fit.
const MAX_VOLUME_LIST_BYTES: usize = MAX_BODY_BYTES - (128 << 10);

pub(crate) fn find_volume<'a>(
    label: &'a Label,
    name: &str,
) -> Result<&'a VolumeRecord, ArrayError> {
    let missing = || ArrayError::NotFound(format!("array {} has no volume {name}", label.name));
    label.live_volumes().find(|volume| volume.name == name).ok_or_else(missing)
}

pub(crate) fn check_room_for_volumes(label: &Label) -> Result<(), ArrayError> {
    let bytes = serde_json::to_vec(&label.volumes).expect("a label is plain data").len();
    if label.volumes.len() > MAX_VOLUMES || bytes > MAX_VOLUME_LIST_BYTES {
        return Err(ArrayError::Full(format!(
            "array {} has no room in its labels for more about volumes",
            label.name
        )));
    }
    Ok(())
}

/// Gives a volume the extents for a new size, rounded up to a whole page.
pub(crate) fn grow_volume(label: &mut Label, id: Uuid, size_bytes: u64) -> Result<(), ArrayError> {
    let (extent_bytes, free) = (label.geometry.extent_bytes(), label.free_extents());
    let volume = label.volume_mut(id).expect("the caller found it");
    let (name, had) = (volume.name.clone(), volume.extent_count());
    if size_bytes == 0 {
        return Err(ArrayError::invalid(format!("volume {name} needs a size above zero")));
    } else if size_bytes.div_ceil(PAGE_BYTES) < volume.size_bytes / PAGE_BYTES {
        return Err(ArrayError::Conflict(format!(
            "volume {name} has {} bytes, and volumes never shrink",
            volume.size_bytes
        )));
    }
    let Some(runs) = label.find_free(size_bytes.div_ceil(extent_bytes) - had) else {
        let most = ((had + free) * extent_bytes) >> 20;
        return Err(ArrayError::Full(format!(
            "array {} has room for volume {name} to be {most}MiB at most",
            label.name
        )));
    };
    let volume = label.volume_mut(id).expect("it was just there");
    volume.size_bytes = size_bytes.next_multiple_of(PAGE_BYTES);
    volume.append(runs);
    Ok(())
}

pub(crate) fn add_volume(
    label: &mut Label,
    NewVolume { name, size_bytes, block_size }: NewVolume,
) -> Result<(), ArrayError> {
    if !matches!(block_size, 512 | 4096) {
        return Err(ArrayError::invalid(format!("a block size is 512 or 4096, not {block_size}")));
    } else if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Err(ArrayError::invalid(format!(
            "a volume's name has 1 to {MAX_NAME_BYTES} bytes"
        )));
    } else if find_volume(label, &name).is_ok() {
        return Err(ArrayError::Conflict(format!(
            "array {} has a volume {name} already",
            label.name
        )));
    }
    let (id, (runs, reservations)) = (new_id(), Default::default());
    label.volumes.push(VolumeRecord {
        id,
        name,
        size_bytes: 0,
        block_size,
        runs,
        deleting: false,
        reservations,
    });
    grow_volume(label, id, size_bytes)
}
