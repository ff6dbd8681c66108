//! Which drives belong to the array, and how that changes.

use remora_drives::DriveError;
use uuid::Uuid;

use super::body::Label;
use super::drive_record::{DriveRecord, EjectReason, Standing};
use crate::error::ArrayError;
use crate::layout::MAX_ROLES;
use crate::units::Role;

/// A drive that has vanished this often while in use is not trusted again.
const MAX_DROPOUTS: u32 = 3;
/// How many drives that are out of the array are remembered.
const MAX_DEPARTED: usize = 16;

impl Label {
    pub(crate) fn drive(&self, id: Uuid) -> Option<&DriveRecord> {
        self.drives.iter().find(|drive| drive.id == id)
    }

    /// Whether the only drives last seen under this name are out of the array.
    pub(crate) fn has_put_out(&self, name: &str) -> bool {
        let named = self.drives.iter().filter(|drive| drive.name == name);
        named.map(DriveRecord::is_in).max() == Some(false)
    }

    /// The drive that an operator means by this name or identifier.
    pub(crate) fn find_drive(&self, name: &str) -> Result<&DriveRecord, ArrayError> {
        let named = self.drives.iter().filter(|it| it.name == name || it.id.to_string() == name);
        named.max_by_key(|drive| drive.is_in()).ok_or_else(|| {
            let names: Vec<&str> = self.drives.iter().map(|drive| &*drive.name).collect();
            let (array, names) = (&self.name, names.join(", "));
            ArrayError::NotFound(format!("array {array} has no drive {name}; it has {names}"))
        })
    }

    /// Takes out a drive that the array does not depend on.
    pub(crate) fn eject(&mut self, id: Uuid, why: EjectReason) {
        assert!(!self.depends_on(id), "no more members are missing than there are parities");
        let Some(place) = self.drives.iter().position(|drive| drive.id == id) else { return };
        // Moved to the end, so that those who left longest ago are forgotten first.
        let mut drive = self.drives.remove(place);
        self.rebuild = self.rebuild.filter(|_| self.drives.iter().any(DriveRecord::is_rebuilding));
        if drive.is_member() || drive.is_rebuilding() && drive.missed_since.is_some() {
            drive.left_at = Some(self.generation.sequence);
        }
        // What has been copied to it is not kept up to date from now on.
        let (sweep, destinations) = (self.new_sweep(), self.layout.destinations());
        if let Some(reshape) = &mut self.reshape
            && drive.role().is_some_and(|role| destinations.contains(&role))
        {
            reshape.sweep = sweep;
        }
        drive.former_role = drive.role().or(drive.former_role);
        drive.dropouts += u32::from(matches!(why, EjectReason::Error(DriveError::Gone)));
        drive.standing = match why {
            EjectReason::Command => Standing::Failed("an operator failed it".into()),
            EjectReason::Unreadable => Standing::Failed("it cannot be read".into()),
            _ if drive.dropouts >= MAX_DROPOUTS => Standing::Failed("it keeps dropping out".into()),
            EjectReason::NotFound | EjectReason::Error(DriveError::Gone) => Standing::Absent,
            EjectReason::Error(DriveError::NoSpace) => {
                Standing::Failed("the file system under it is full".into())
            }
            EjectReason::Error(DriveError::TimedOut) => Standing::Failed("it stalled".into()),
            EjectReason::Error(DriveError::Medium) => Standing::Failed("it failed a write".into()),
        };
        self.drives.push(drive);
        let mut surplus =
            self.drives.iter().filter(|drive| !drive.is_in()).count().saturating_sub(MAX_DEPARTED);
        self.drives.retain(|drive| {
            let forget = !drive.is_in() && surplus > 0;
            surplus -= usize::from(forget);
            !forget
        });
    }

    /// Fails a drive that the array does not depend on. Of one that is out already, the operator
    /// is saying that it is given up; why it failed is kept.
    pub(crate) fn fail_by_command(&mut self, id: Uuid) {
        let Some(drive) = self.drives.iter_mut().find(|drive| drive.id == id) else { return };
        drive.wanted &= drive.is_in();
        if !matches!(drive.standing, Standing::Failed(_)) {
            self.eject(id, EjectReason::Command);
        }
    }

    /// Gives a member that is out the role that it has in `record`, unless another has filled it.
    pub(crate) fn reinstate(&mut self, record: &DriveRecord) -> bool {
        let Standing::Member(role) = record.standing else { return false };
        if !self.roles().contains(&role) || self.has_member(role) {
            return false;
        }
        for drive in &mut self.drives {
            if drive.id == record.id {
                *drive = record.clone();
            } else if drive.standing == Standing::Rebuilding(role) {
                drive.standing = Standing::Spare;
            }
        }
        self.rebuild = self.rebuild.filter(|_| self.drives.iter().any(DriveRecord::is_rebuilding));
        true
    }

    /// Makes an absent drive a spare, the first in line for a vacant role. Its `own` label tells
    /// what it has missed, if that is the one with which it left.
    pub(crate) fn readmit(&mut self, id: Uuid, own: &Self) -> bool {
        let is_it = |drive: &DriveRecord| drive.id == id && drive.standing == Standing::Absent;
        let Some(place) = self.drives.iter().position(is_it) else { return false };
        let drive = self.drives.remove(place);
        let is_as_it_left = |left_at: u64| {
            (left_at.saturating_sub(1)..=left_at + 2).contains(&own.generation.sequence)
        };
        let missed_since = (drive.left_at.is_some_and(is_as_it_left))
            .then(|| drive.missed_since.unwrap_or(own.checkpoint));
        self.drives.push(DriveRecord {
            standing: Standing::Spare,
            left_at: None,
            missed_since,
            ..drive
        });
        true
    }

    /// Whether a drive with this label has served hosts without any of the members, while they did
    /// without it. Only half of four drives with two parities can.
    pub(crate) fn has_diverged(&self, id: Uuid, own: &Self) -> bool {
        let went_on = |left_at: u64| own.generation.sequence > left_at + 2;
        self.layout.geometry.columns() <= self.layout.geometry.parity
            && self.drive(id).is_some_and(|drive| drive.left_at.is_some_and(went_on))
            && self.holders().all(|member| own.drive(member.id).is_none_or(|it| !it.is_member()))
    }

    /// Takes in a new spare, in the place of any drive that is out and had its name or was the
    /// `former` self of it. Says whether there was such a drive.
    pub(crate) fn take_in(&mut self, record: DriveRecord, former: Option<Uuid>) -> bool {
        let former_role = former.and_then(|id| self.drive(id)?.former_role);
        let listed = self.drives.len();
        self.drives.retain(|it| it.is_in() || (it.name != record.name && Some(it.id) != former));
        self.drives.push(DriveRecord { former_role, wanted: true, ..record });
        self.drives.len() <= listed
    }

    /// Likewise, but otherwise it stands in for the drive that left first.
    pub(crate) fn add_spare(&mut self, record: DriveRecord, former: Option<Uuid>) {
        if !self.take_in(record, former)
            && let Some(replaced) = self.drives.iter_mut().find(|it| !it.is_in() && it.wanted)
        {
            replaced.wanted = false;
        }
    }

    pub(super) fn is_roster_valid(&self) -> bool {
        let count = |test: &dyn Fn(&DriveRecord) -> bool| {
            self.drives.iter().filter(|drive| test(drive)).count()
        };
        self.missing_roles().count() <= self.layout.geometry.parity
            && (count(&DriveRecord::is_rebuilding) > 0) == self.rebuild.is_some()
            && self.drives.iter().all(|drive| {
                let is_sole = |role: Role| {
                    role.0 < MAX_ROLES && count(&|other| other.role() == Some(role)) == 1
                };
                count(&|other| other.id == drive.id) == 1
                    && drive.role().is_none_or(is_sole)
                    && drive.dropouts < 1 << 30
                    && drive.left_at.is_none_or(|sequence| sequence < 1 << 60)
            })
    }
}
