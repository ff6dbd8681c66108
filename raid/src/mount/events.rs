//! Telling the operator what a commit has changed.

use crate::assembly::Prober;
use crate::label::{DriveRecord, Label, Standing};
use crate::status::{ReshapeKind, ScrubResult};

pub(super) fn tell_changes(before: &Label, after: &Label, prober: &Prober) {
    for drive in &after.drives {
        let standing_before = before.drive(drive.id).map(|drive| &drive.standing);
        if standing_before != Some(&drive.standing) {
            tell_of_drive(&after.name, drive, standing_before, prober);
        }
    }
    for drive in before.drives.iter().filter(|it| it.is_in() && after.drive(it.id).is_none()) {
        let (array, drive) = (&after.name, &drive.name);
        tracing::info!(
            event = "drive_removed",
            array,
            drive,
            "a drive was removed, and can be taken out"
        );
    }
    tell_of_reshape(before, after);
    if before.is_format_1 && !after.is_format_1 {
        tracing::warn!(
            event = "array_migrated",
            array = after.name,
            "the array was migrated from format 1 to format 2; there is no way back, and earlier \
             releases will refuse its drives"
        );
    }
    if before.scrub.is_none() && after.scrub.is_some() {
        tracing::info!(event = "scrub_started", array = after.name, "a scrub has started");
    }
    if before.lost != after.lost {
        tell_of_losses(before, after);
    }
}

fn tell_of_reshape(before: &Label, after: &Label) {
    let kind_in = |label: &Label| {
        label.reshape.as_ref().map(|reshape| match reshape.kind {
            ReshapeKind::Grow => "grow",
            ReshapeKind::Replace => "replace",
            ReshapeKind::Remove => "remove",
        })
    };
    let (array, capacity_bytes) = (&after.name, after.layout.capacity_bytes());
    match (kind_in(before), kind_in(after)) {
        (None, Some(kind)) => {
            tracing::info!(event = "reshape_started", array, kind, "a reshape has started")
        }
        (Some(kind), None) => {
            tracing::info!(
                event = "reshape_finished",
                array,
                kind,
                capacity_bytes,
                "the reshape is complete"
            );
        }
        (Some(kind), Some(next)) if kind != next => {
            tracing::warn!(
                event = "reshape_called_off",
                array,
                kind,
                "the reshape was called off, since its new drive is being removed"
            );
        }
        _ => {}
    }
}

fn tell_of_drive(array: &str, record: &DriveRecord, before: Option<&Standing>, prober: &Prober) {
    let (drive, model, serial) = (&record.name, record.model.as_deref(), record.serial.as_deref());
    match before {
        None => {
            tracing::info!(event = "drive_added", array, drive, model, serial, "a drive was added")
        }
        Some(Standing::Absent) if record.is_in() => {
            tracing::info!(event = "drive_returned", array, drive, "a drive has come back");
        }
        _ => {}
    }
    match &record.standing {
        Standing::Member(_) if !matches!(before, Some(Standing::Rebuilding(_))) => {}
        Standing::Spare => {}
        Standing::Rebuilding(_) => {
            let is_catching_up = record.missed_since.is_some();
            tracing::info!(
                event = "rebuild_started",
                array,
                drive,
                is_catching_up,
                "rebuilding onto a drive"
            );
        }
        Standing::Member(_) => {
            tracing::info!(event = "rebuild_finished", array, drive, "the rebuild is complete");
        }
        Standing::Absent => {
            let reason = prober.reason(drive);
            tracing::warn!(
                event = "drive_absent",
                array,
                drive,
                model,
                serial,
                reason,
                "a drive is absent"
            );
        }
        Standing::Failed(reason) => tracing::error!(
            event = "drive_failed",
            array,
            drive,
            model,
            serial,
            reason,
            "a drive has failed"
        ),
    }
}

/// One event for each volume, with the first of its new ranges. The status has them all.
fn tell_of_losses(before: &Label, after: &Label) {
    let news = after.lost_pages().since(&before.lost_pages());
    let news = after.volumes.name_losses(&after.layout.geometry, &news);
    for ranges in news.chunk_by(|range, next| range.volume == next.volume) {
        tracing::error!(
            event = "data_lost",
            array = after.name,
            volume = ranges[0].volume,
            offset_bytes = ranges[0].offset_bytes,
            length_bytes = ranges[0].length_bytes,
            ranges = ranges.len(),
            total_bytes = ranges.iter().map(|range| range.length_bytes).sum::<u64>(),
            "data is damaged beyond repair"
        );
    }
}

pub(super) fn tell_of_scrub(array: &str, result: ScrubResult) {
    let ScrubResult { checked_bytes, repaired_pages, unrepairable_pages, degraded, .. } = result;
    macro_rules! tell {
        ($level:ident, $message:literal) => {
            tracing::$level!(
                event = "scrub_finished",
                array,
                checked_bytes,
                repaired_pages,
                unrepairable_pages,
                degraded,
                $message
            )
        };
    }
    match (unrepairable_pages, degraded, repaired_pages) {
        (1.., _, _) => tell!(error, "the scrub found pages that are damaged beyond repair"),
        (0, true, _) => tell!(warn, "the scrub ended degraded, so not all parity was checked"),
        (0, false, 1..) => tell!(warn, "the scrub repaired all that it found"),
        (0, false, 0) => tell!(info, "the scrub found nothing wrong"),
    }
}
