//! Reading one drive's label, with no array running.

use remora_drives::Opener;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::catalogue;
use crate::dimensions::Dimensions;
use crate::error::ArrayError;
use crate::label::{self, Found, Label, describe};
use crate::open_drive::{Access, OpenDrive};
use crate::status::{DriveState, DriveStatus};

/// What a drive's label says. It is the array as that drive last knew it: a drive is not told when
/// it is put out, so only a label of a later generation shows that.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Inspection {
    /// The array's name.
    pub array: String,
    /// The array's identifier.
    pub array_id: Uuid,
    /// The drive's identifier.
    pub drive_id: Uuid,
    /// What the drive was to the array.
    pub state: DriveState,
    /// Its place among the members.
    pub role: Option<usize>,
    /// The label's number. Members that have missed nothing differ by at most one.
    pub generation: u64,
    /// The array was stopped, and has nothing to replay.
    pub stopped_cleanly: bool,
    /// How many of the label's four copies are damaged.
    pub damaged_labels: u64,
    /// The version of its format. One of format 1 is migrated when it is next served.
    pub format: u32,
    /// This drive's copy of the list of volumes is damaged, so none is listed.
    pub has_damaged_catalogue: bool,
    /// How large the array is.
    #[serde(flatten)]
    pub dimensions: Dimensions,
    /// The room for volumes, with that of any which are being deleted.
    pub free_bytes: u64,
    /// Its volumes.
    pub volumes: Vec<InspectedVolume>,
    /// Its drives, where they were last seen.
    pub drives: Vec<DriveStatus>,
}

/// A volume as a drive lists it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct InspectedVolume {
    /// Its name.
    pub name: String,
    /// Its identifier.
    pub uuid: Uuid,
    /// Its size.
    pub size_bytes: u64,
    /// 512 or 4096.
    pub block_size: u32,
}

/// Reads a drive's label, if it has one. Nothing is written.
pub async fn inspect(opener: &dyn Opener, name: &str) -> Result<Option<Inspection>, ArrayError> {
    let drive = OpenDrive::open(opener, name, Access::ReadOnly).await?;
    match label::read(&drive.queue, drive.pages()).await.map_err(|error| drive.failed(error))? {
        Found::Nothing => Ok(None),
        Found::Newer(newer) => Err(newer.into_error(name)),
        Found::Label { drive: id, mut label, damaged } => {
            // The label is worth showing even so.
            catalogue::load(&mut label, &[drive]).await.ok();
            Ok(Some(Inspection::of(id, &label, damaged)))
        }
    }
}

impl Inspection {
    fn of(drive_id: Uuid, label: &Label, damaged_labels: u64) -> Self {
        let status = describe(label);
        let own = status.drives.iter().find(|drive| drive.id == drive_id);
        let volumes = label.volumes.live().map(|volume| InspectedVolume {
            name: volume.name.clone(),
            uuid: volume.id,
            size_bytes: volume.size_bytes,
            block_size: volume.block_size,
        });
        Self {
            array: label.name.clone(),
            array_id: label.array,
            drive_id,
            state: own.map_or(DriveState::Absent, |drive| drive.state),
            role: own.and_then(|drive| drive.role),
            generation: label.generation.sequence,
            stopped_cleanly: label.journal.tails.is_empty(),
            damaged_labels,
            format: status.format,
            has_damaged_catalogue: !label.volumes.are_known(),
            dimensions: Dimensions::served(label),
            free_bytes: status.free_bytes + status.freeing_bytes,
            volumes: volumes.collect(),
            drives: status.drives,
        }
    }
}
