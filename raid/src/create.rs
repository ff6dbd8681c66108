//! Making a new array, and making sure first that its drives hold nothing of value.

use futures_util::future::join_all;
use remora_drives::{Opener, foreign_content};
use remora_pages::PAGE_BYTES;
use uuid::Uuid;

use crate::dimensions::Dimensions;
use crate::error::ArrayError;

use crate::label::{self, DriveRecord, Found, Generation, Label, Newer, Standing};
use crate::layout::{Geometry, Layout, MAX_DRIVES};
use crate::open_drive::{Access, OpenDrive};
use crate::plan::{self, MIN_DRIVE_PAGES};
use crate::spec::{ArraySpec, StripeShape};
use crate::units::Role;

pub(crate) const MAX_SPARES: usize = 16;

/// Formats the drives and spares of `spec`. Only labels are written, so it takes no time.
///
/// Unless `force` is set, nothing is changed if any of them holds an array or anything else that
/// is recognised.
pub async fn create(opener: &dyn Opener, spec: &ArraySpec, force: bool) -> Result<(), ArrayError> {
    create_shaped(opener, spec, StripeShape::default(), force).await
}

/// As [`create`], with stripes of this shape.
pub async fn create_shaped(
    opener: &dyn Opener,
    spec: &ArraySpec,
    shape: StripeShape,
    force: bool,
) -> Result<(), ArrayError> {
    let geometry = spec.geometry(shape)?;
    let drives = open_all(opener, spec, force).await?;
    drives.iter().try_for_each(|drive| check_size(drive, MIN_DRIVE_PAGES))?;
    let sizes = (0..spec.drives.len()).map(|role| (Role(role), drives[role].pages())).collect();
    format(&drives, first_label(spec, &drives, plan::create(geometry, &sizes)?)).await
}

pub(crate) async fn open_all(
    opener: &dyn Opener,
    spec: &ArraySpec,
    force: bool,
) -> Result<Vec<OpenDrive>, ArrayError> {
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

pub(crate) fn first_label(spec: &ArraySpec, drives: &[OpenDrive], layout: Layout) -> Label {
    let record = |(place, drive): (usize, &OpenDrive)| {
        let standing =
            if place < spec.drives.len() { Standing::Member(Role(place)) } else { Standing::Spare };
        new_record(drive, standing)
    };
    let mut label = Label::new(label::new_id(), spec.name.clone(), Generation::first(), layout);
    label.drives = drives.iter().enumerate().map(record).collect();
    label
}

pub(crate) fn new_record(drive: &OpenDrive, standing: Standing) -> DriveRecord {
    let mut record = DriveRecord::new(label::new_id(), drive.name(), standing);
    record.seen_as(drive.name(), drive.drive.info(), drive.pages());
    record
}

/// Gives the label to its drives, which are in the same order.
pub(crate) async fn format(drives: &[OpenDrive], mut label: Label) -> Result<(), ArrayError> {
    for (drive, record) in drives.iter().zip(&label.drives) {
        let needed =
            record.role().map_or(label.least_spare_pages(), |role| label.pages_needed(role));
        check_size(drive, needed)?;
    }
    label.assign_roles();
    let wipes = join_all(drives.iter().map(|drive| label::wipe(&drive.queue, drive.pages()))).await;
    drives
        .iter()
        .zip(wipes)
        .try_for_each(|(drive, wiped)| wiped.map_err(|error| drive.failed(error)))?;
    // Twice, to fill both places at each end.
    for _ in 0..2 {
        label.generation = label.generation.next();
        let body = label::encode(&label);
        let write = |(drive, record): (&OpenDrive, &DriveRecord)| {
            label::write(&drive.queue, drive.pages(), record.id, &body)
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
        Found::Newer(Newer::Format(version)) => {
            Some(format!("a Remora array of format version {version}"))
        }
        Found::Newer(Newer::Feature(_)) => Some("a Remora array of a later release".into()),
        Found::Nothing => foreign_content(&drive.queue, drive.drive.info())
            .await
            .map_err(|error| drive.failed(error))?,
    };
    found.map_or(Ok(None), |found| Err(ArrayError::InUse { drive: drive.name().into(), found }))
}

impl ArraySpec {
    /// What [`create_shaped`] would make of its members, if they have these sizes.
    pub fn plan(&self, shape: StripeShape, drive_bytes: &[u64]) -> Result<Dimensions, ArrayError> {
        let geometry = self.geometry(shape)?;
        if drive_bytes.len() != self.drives.len() {
            return Err(ArrayError::invalid("every member needs a size"));
        } else if drive_bytes.iter().any(|bytes| bytes / PAGE_BYTES < MIN_DRIVE_PAGES) {
            let least = (MIN_DRIVE_PAGES * PAGE_BYTES) >> 20;
            return Err(ArrayError::invalid(format!("a drive needs at least {least}MiB")));
        }
        let sizes = (0..).map(Role).zip(drive_bytes.iter().map(|bytes| bytes / PAGE_BYTES));
        Ok(Dimensions::of(&plan::create(geometry, &sizes.collect())?))
    }

    /// Refuses what no drives could be made into.
    pub fn check(&self) -> Result<(), ArrayError> {
        self.check_shaped(StripeShape::default())
    }

    /// Likewise, with stripes of this shape.
    pub fn check_shaped(&self, shape: StripeShape) -> Result<(), ArrayError> {
        self.geometry(shape).map(drop)
    }

    fn geometry(&self, StripeShape { parity, width }: StripeShape) -> Result<Geometry, ArrayError> {
        let drives = self.drives.len();
        if self.spares.len() > MAX_SPARES {
            return Err(ArrayError::invalid(format!("an array has at most {MAX_SPARES} spares")));
        } else if !(1..=255).contains(&self.name.len()) {
            return Err(ArrayError::invalid("an array's name has 1 to 255 bytes"));
        } else if !(3..=MAX_DRIVES).contains(&drives) {
            return Err(ArrayError::invalid(format!(
                "an array has 3 to {MAX_DRIVES} drives, not {drives}"
            )));
        } else if let Some(width) = width.filter(|&width| width > drives) {
            return Err(ArrayError::invalid(format!(
                "a width of {width} needs as many drives, and there are {drives}"
            )));
        }
        Geometry::new(width.unwrap_or(drives), parity, self.chunk_bytes)
    }
}
