//! What a label alone tells of its array.

use remora_pages::PAGE_BYTES;

use super::body::Label;
use super::drive_record::{DriveRecord, Standing};
use super::sweep::Reshape;
use crate::format::FORMAT_VERSION;
use crate::status::{ArrayState, ArrayStatus, DriveState, DriveStatus, Progress, ReshapeStatus};
use crate::volumes::VolumeRecord;

fn describe_drive(label: &Label, record: &DriveRecord) -> DriveStatus {
    let (state, reason) = match &record.standing {
        Standing::Member(_) => (DriveState::Active, None),
        Standing::Rebuilding(_) => (DriveState::Rebuilding, None),
        Standing::Spare => (DriveState::Spare, why_spare_falls_short(label, record)),
        Standing::Absent => (DriveState::Absent, None),
        Standing::Failed(reason) => (DriveState::Failed, Some(reason.clone())),
    };
    DriveStatus {
        name: record.name.clone(),
        id: record.id,
        state,
        role: record.role().map(|role| role.0),
        reason,
        needs_replacing: !record.is_in() && record.wanted,
        is_catching_up: record.is_rebuilding() && record.missed_since.is_some(),
        is_leaving: record.role().is_some() && record.role() == label.leaving_role(),
        model: record.model.clone(),
        serial: record.serial.clone(),
        ..DriveStatus::default()
    }
}

fn why_spare_falls_short(label: &Label, spare: &DriveRecord) -> Option<String> {
    let most = label.roles().into_iter().map(|role| label.pages_needed(role)).max()?;
    // The first release did not note a drive's size.
    (1..most).contains(&spare.pages).then(|| {
        format!("it cannot stand in for every member, which takes {} bytes", most * PAGE_BYTES)
    })
}

fn why_degraded(label: &Label) -> String {
    let tell = |drive: &DriveRecord| match &drive.standing {
        Standing::Failed(reason) => format!("drive {} is out because {reason}", drive.name),
        _ => format!("drive {} is absent", drive.name),
    };
    let reasons: Vec<String> = label.departed_members().into_iter().map(tell).collect();
    if reasons.is_empty() { "a member is missing".into() } else { reasons.join(", and ") }
}

fn describe_reshape(label: &Label, reshape: &Reshape) -> ReshapeStatus {
    let last = label.layouts().next_back().expect("there is a layout");
    ReshapeStatus {
        kind: reshape.kind,
        progress: Progress::default(),
        passes_left: label.layouts().filter(|layout| layout.needs_sweep()).count(),
        capacity_bytes: last.capacity_bytes(),
        is_waiting: label.rebuild.is_some() || !label.can_reshape(),
    }
}

/// As much of the status as a label tells.
pub(crate) fn describe(label: &Label) -> ArrayStatus {
    let geometry = &label.layout.geometry;
    // A reshape that waits only for a rebuild will go on by itself.
    let will_reshape = label.can_reshape() || label.vacancies().next().is_none();
    let is_mending =
        |role| label.drive_in(role).is_some() || Some(role) == label.leaving_role() && will_reshape;
    let state = match label.is_redundant() {
        true => ArrayState::Healthy,
        false if label.missing_roles().any(is_mending) => ArrayState::Rebuilding,
        false => ArrayState::Degraded,
    };
    let mut drives: Vec<_> = label.drives.iter().map(|it| describe_drive(label, it)).collect();
    drives.sort_by_key(|drive| drive.role.unwrap_or(usize::MAX));
    let deleting = label.volumes.all().filter(|volume| volume.deleting);
    let freeing_extents: u64 = deleting.map(VolumeRecord::extent_count).sum();
    let free_extents = if label.volumes.are_known() { label.free_extents() } else { 0 };
    ArrayStatus {
        name: label.name.clone(),
        state,
        reason: (state == ArrayState::Degraded).then(|| why_degraded(label)),
        format: if label.is_format_1 { 1 } else { FORMAT_VERSION },
        members: label.layout.roles().len(),
        missing_members: label.missing_roles().count(),
        width: geometry.width,
        parity: geometry.parity,
        chunk_bytes: geometry.chunk_bytes(),
        stripe_bytes: geometry.stripe_bytes(),
        extent_bytes: geometry.extent_bytes(),
        capacity_bytes: label.layout.capacity_bytes(),
        free_bytes: free_extents * geometry.extent_bytes(),
        freeing_bytes: freeing_extents * geometry.extent_bytes(),
        lost: label.volumes.name_losses(geometry, &label.lost_pages()),
        has_unlisted_losses: label.scrub.is_some_and(|scrub| scrub.lists_old_losses),
        drives,
        reshape: label.reshape.as_ref().map(|reshape| describe_reshape(label, reshape)),
        last_scrub: label.last_scrub,
        ..ArrayStatus::default()
    }
}
