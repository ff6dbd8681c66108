//! Making a new array, and making sure first that its drives hold nothing of value.

use futures_util::future::join_all;
use remora_drives::{Opener, foreign_content};
use remora_pages::PAGE_BYTES;
use uuid::Uuid;

use crate::dimensions::Dimensions;
use crate::error::ArrayError;
use crate::format::Version;
use crate::label::{self, DriveRecord, Found, Generation, JournalState, Label, Standing};
use crate::layout::{Geometry, Layout};
use crate::open_drive::{Access, OpenDrive};
use crate::spec::ArraySpec;
use crate::units::Role;

pub(crate) const MAX_SPARES: usize = 16;

/// Formats the drives and spares of `spec`. Only labels are written, so it takes no time.
///
/// Unless `force` is set, nothing is changed if any of them holds an array or anything else that
/// is recognised.
pub async fn create(opener: &dyn Opener, spec: &ArraySpec, force: bool) -> Result<(), ArrayError> {
    let drives = open_all(opener, spec, force).await?;
    drives.iter().try_for_each(|drive| check_size(drive, Geometry::MIN_DRIVE_PAGES))?;
    let smallest = drives[..spec.drives.len()].iter().map(OpenDrive::pages).min().unwrap_or(0);
    format(spec, &drives, Geometry::plan(spec.drives.len(), smallest, spec.chunk_bytes)?).await
}

pub(crate) async fn open_all(
    opener: &dyn Opener,
    spec: &ArraySpec,
    force: bool,
) -> Result<Vec<OpenDrive>, ArrayError> {
    spec.check()?;
    let drives =
        join_all(spec.names().map(|name| OpenDrive::open(opener, name, Access::ReadWrite)))
            .await
            .into_iter()
            .collect::<Result<Vec<_>, _>>()?;
    for checked in join_all(drives.iter().map(|drive| check_unused(drive, None, force))).await {
        checked?;
    }
    Ok(drives)
}

pub(crate) async fn format(
    spec: &ArraySpec,
    drives: &[OpenDrive],
    geometry: Geometry,
) -> Result<(), ArrayError> {
    let needed_pages = Layout::new(geometry).drive_pages();
    drives.iter().try_for_each(|drive| check_size(drive, needed_pages))?;
    let record = |(place, drive): (usize, &OpenDrive)| {
        let standing =
            if place < geometry.drives { Standing::Member(Role(place)) } else { Standing::Spare };
        let mut record = DriveRecord::new(label::new_id(), drive.name(), standing);
        record.seen_as(drive.name(), drive.drive.info());
        record
    };
    let mut label = Label {
        array: label::new_id(),
        name: spec.name.clone(),
        generation: Generation::first(),
        geometry,
        drives: drives.iter().enumerate().map(record).collect(),
        volumes: Vec::new(),
        journal: JournalState::default(),
        tables: Version::NEVER,
        rebuild: None,
        scrub: None,
        last_scrub: None,
        lost: Some(Vec::new()),
    };
    let wipes = join_all(drives.iter().map(|drive| label::wipe(&drive.queue, drive.pages()))).await;
    drives
        .iter()
        .zip(wipes)
        .try_for_each(|(drive, wiped)| wiped.map_err(|error| drive.failed(error)))?;
    // Twice, to fill both places at each end.
    for _ in 0..2 {
        label.generation = label.generation.next();
        let body = serde_json::to_vec(&label).expect("a label is plain data");
        let write = |(drive, record): (&OpenDrive, &DriveRecord)| {
            label::write(&drive.queue, drive.pages(), record.id, label.generation.sequence, &body)
        };
        let writes = join_all(drives.iter().zip(&label.drives).map(write)).await;
        drives
            .iter()
            .zip(writes)
            .try_for_each(|(drive, written)| written.map_err(|error| drive.failed(error)))?;
    }
    Ok(())
}

pub(crate) fn check_size(drive: &OpenDrive, needed_pages: u64) -> Result<(), ArrayError> {
    if drive.pages() >= needed_pages {
        return Ok(());
    }
    let (name, has, needs) = (drive.name(), drive.pages() * PAGE_BYTES, needed_pages * PAGE_BYTES);
    Err(ArrayError::invalid(format!(
        "drive {name} is too small: it has {has} bytes, and needs {needs}"
    )))
}

/// Refuses a drive that holds something, unless forced. One that was in array `own` before is
/// free to use, and its identifier there is given.
pub(crate) async fn check_unused(
    drive: &OpenDrive,
    own: Option<Uuid>,
    force: bool,
) -> Result<Option<Uuid>, ArrayError> {
    let found = match label::read(&drive.queue, drive.pages())
        .await
        .map_err(|error| drive.failed(error))?
    {
        Found::Label { drive, label, .. } if Some(label.array) == own => return Ok(Some(drive)),
        _ if force => None,
        Found::Label { label, .. } => Some(format!("Remora array {}", label.name)),
        Found::Newer(version) => Some(format!("a Remora array of format version {version}")),
        Found::Nothing => foreign_content(&drive.queue, drive.drive.info())
            .await
            .map_err(|error| drive.failed(error))?,
    };
    found.map_or(Ok(None), |found| Err(ArrayError::InUse { drive: drive.name().into(), found }))
}

impl ArraySpec {
    /// What [`create`] would make of members of which the smallest has this size.
    pub fn plan(&self, smallest_drive_bytes: u64) -> Result<Dimensions, ArrayError> {
        self.check()?;
        let pages = smallest_drive_bytes / PAGE_BYTES;
        if pages < Geometry::MIN_DRIVE_PAGES {
            let least = (Geometry::MIN_DRIVE_PAGES * PAGE_BYTES) >> 20;
            return Err(ArrayError::invalid(format!("a drive needs at least {least}MiB")));
        }
        Geometry::plan(self.drives.len(), pages, self.chunk_bytes).map(Dimensions::of)
    }

    /// Refuses what no drives could be made into.
    pub fn check(&self) -> Result<(), ArrayError> {
        if self.spares.len() > MAX_SPARES {
            return Err(ArrayError::invalid(format!("an array has at most {MAX_SPARES} spares")));
        } else if !(1..=255).contains(&self.name.len()) {
            return Err(ArrayError::invalid("an array's name has 1 to 255 bytes"));
        }
        Geometry::check_shape(self.drives.len(), self.chunk_bytes)
    }
}
