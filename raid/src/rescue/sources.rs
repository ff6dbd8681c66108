//! The drives that a rescue reads from, and the role in which each may have pages.

use std::collections::BTreeSet;

use crate::assembly::{DriveSet, ProbeResult, ProbeResults, Prober};
use crate::label::{self, DriveRecord};
use crate::layout::MAX_ROLES;
use crate::members::{MemberDrive, MemberSet, Members};
use crate::status::{DriveState, DriveStatus};
use crate::units::Role;

#[derive(Clone)]
pub(super) struct Sources {
    /// By role, the member that has missed nothing.
    members: MemberSet,
    stale: Vec<(Role, MemberDrive)>,
    /// The other drives that are current: spares, and one that was being rebuilt.
    current: BTreeSet<uuid::Uuid>,
}

impl Sources {
    pub(super) fn new(drive_set: &DriveSet, results: &ProbeResults) -> Self {
        let label = &drive_set.label;
        let mut members = vec![None; MAX_ROLES];
        let (mut stale, mut unlabelled) = (Vec::new(), Vec::new());
        for (name, result) in results {
            let Some(attached) = result.open_drive() else { continue };
            let seat = |id| MemberDrive {
                id,
                drive: attached.drive.clone(),
                readable: true,
                is_returning: false,
            };
            let ProbeResult::Labelled(drive) = result else {
                unlabelled.push(seat(label::new_id()));
                continue;
            };
            if drive.label.array != label.array {
                continue;
            }
            let (record, own_record) = (label.drive(drive.id), drive.label.drive(drive.id));
            let is_current = drive_set.current.get(&drive.id) == Some(name);
            if let Some(role) =
                record.filter(|it| is_current && it.is_member()).and_then(DriveRecord::role)
            {
                members[role.0] = Some(seat(drive.id));
                continue;
            }
            let records = record.into_iter().chain(own_record);
            let roles: BTreeSet<Role> =
                records.flat_map(|it| [it.role(), it.former_role]).flatten().collect();
            stale.extend(roles.into_iter().map(|role| (role, seat(drive.id))));
        }
        // A drive that has lost its labels may be any of the missing members.
        for role in label.layout.roles().into_iter().filter(|role| members[role.0].is_none()) {
            stale.extend(unlabelled.iter().map(|seat| (role, seat.clone())));
        }
        let members = MemberSet { layout: label.layout.clone(), drives: members };
        Self { members, stale, current: drive_set.current.keys().copied().collect() }
    }

    /// This reactor's way to them.
    pub(super) fn open(&self) -> Members {
        Members::read_only(self.members.clone(), self.stale.clone())
    }

    /// Corrects what the label says of a drive by what was found.
    pub(super) fn describe(&self, drive: &mut DriveStatus, prober: &Prober) {
        let mut seats =
            self.members.drives.iter().flatten().chain(self.stale.iter().map(|it| &it.1));
        let seat = seats.find(|seat| seat.id == drive.id);
        seat.inspect(|seat| drive.add_facts(&*seat.drive, seat.drive.info().pages));
        if !self.current.contains(&drive.id) && drive.state != DriveState::Failed {
            let stale = || format!("drive {} is stale, and gives only verified pages", drive.name);
            drive.reason = seat.map(|_| stale()).or_else(|| prober.reason(&drive.name));
            drive.state = DriveState::Absent;
        }
    }
}
