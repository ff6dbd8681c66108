//! Putting together an array's status.

use std::rc::Rc;

use remora_drives::QueueCounters;
use uuid::Uuid;

use super::Mount;
use crate::engine::{Engine, Purpose};
use crate::label::{DriveRecord, Label, Standing};
use crate::members::Members;
use crate::status::{ArrayState, ArrayStatus, DriveState, DriveStatus, Repairs};

/// What one reactor has counted.
struct Counts {
    repairs: Repairs,
    drives: Vec<(Uuid, QueueCounters, u64)>,
}

impl Counts {
    fn of(members: &Members) -> Self {
        let repaired = members.tally.repaired_by_drive.borrow();
        let drives = members
            .counters()
            .into_iter()
            .map(|(id, counters)| (id, counters, repaired.get(&id).copied().unwrap_or(0)));
        Self { repairs: members.tally.repairs.get(), drives: drives.collect() }
    }
}

fn describe_drive(record: &DriveRecord) -> DriveStatus {
    let (state, reason) = match &record.standing {
        Standing::Member(_) => (DriveState::Active, None),
        Standing::Rebuilding(_) => (DriveState::Rebuilding, None),
        Standing::Spare => (DriveState::Spare, None),
        Standing::Absent => (DriveState::Absent, None),
        Standing::Failed(reason) => (DriveState::Failed, Some(reason.clone())),
    };
    DriveStatus {
        name: record.name.clone(),
        id: record.id,
        state,
        role: record.role().map(|role| role.0),
        reason,
        ..DriveStatus::default()
    }
}

/// As much of the status as a label tells.
pub(crate) fn describe(label: &Label) -> ArrayStatus {
    let geometry = &label.geometry;
    let state = match (label.is_redundant(), label.rebuild) {
        (true, _) => ArrayState::Healthy,
        (false, Some(_)) => ArrayState::Rebuilding,
        (false, None) => ArrayState::Degraded,
    };
    let mut drives: Vec<DriveStatus> = label.drives.iter().map(describe_drive).collect();
    drives.sort_by_key(|drive| drive.role.unwrap_or(usize::MAX));
    let last_to_leave =
        label.drives.iter().rfind(|drive| !drive.is_in()).filter(|_| state == ArrayState::Degraded);
    let reason = last_to_leave.map(|drive| match &drive.standing {
        Standing::Failed(reason) => format!("drive {} is out because {reason}", drive.name),
        _ => format!("drive {} is absent", drive.name),
    });
    ArrayStatus {
        name: label.name.clone(),
        state,
        reason,
        members: geometry.drives,
        chunk_bytes: geometry.stripe_bytes() / geometry.columns() as u64,
        stripe_bytes: geometry.stripe_bytes(),
        extent_bytes: geometry.extent_bytes(),
        capacity_bytes: geometry.extents * geometry.extent_bytes(),
        free_bytes: label.free_extents() * geometry.extent_bytes(),
        drives,
        last_scrub: label.last_scrub,
        ..ArrayStatus::default()
    }
}

impl Mount {
    pub(crate) async fn status(&self) -> ArrayStatus {
        let count = async |engine: Rc<Engine>| {
            Ok((
                Counts::of(&engine.members),
                engine.lane.used_pages() as f64 / engine.lane.ring.pages as f64,
            ))
        };
        let (mut counts, fills): (Vec<Counts>, Vec<f64>) =
            self.on_engines(count).await.unwrap_or_default().into_iter().unzip();
        counts.push(Counts::of(&self.members));

        let (label, mapped) = (self.label.borrow(), self.tables().mapped_stripes());
        let mut status = describe(&label);
        status.mapped_bytes = mapped * label.geometry.stripe_bytes();
        status.journal_fill = fills.into_iter().fold(0.0, f64::max);
        status.rebuild = self.sweeps.progress(&label, Purpose::Rebuild, mapped);
        status.scrub = self.sweeps.progress(&label, Purpose::Scrub, mapped);
        status.repairs = counts.iter().fold(Repairs::default(), |sum, counts| sum + counts.repairs);
        for drive in &mut status.drives {
            if let Some(attached) = self.attached.borrow().get(&drive.id) {
                drive.add_facts(&*attached.drive);
            }
            let id = drive.id;
            for (_, counters, repaired) in
                counts.iter().flat_map(|counts| &counts.drives).filter(|counted| counted.0 == id)
            {
                drive.add_counts(counters, *repaired);
            }
        }
        let is_unused = |name: &&String| label.drives.iter().all(|drive| drive.name != **name);
        status.unused_drives = self.home.spec.names().filter(is_unused).cloned().collect();
        status
    }
}
