//! Which drive has which role, and giving roles to spares.

use std::collections::BTreeSet;

use uuid::Uuid;

use super::body::Label;
use super::drive_record::{DriveRecord, Standing};
use crate::format::Version;

use crate::units::Role;

impl Label {
    pub(crate) fn drive_in(&self, role: Role) -> Option<&DriveRecord> {
        self.drives.iter().find(|drive| drive.role() == Some(role))
    }

    pub(crate) fn has_member(&self, role: Role) -> bool {
        self.drive_in(role).is_some_and(DriveRecord::is_member)
    }

    /// The roles that hold something, and have no drive that can be read.
    pub(crate) fn missing_roles(&self) -> impl Iterator<Item = Role> {
        self.layout.roles().into_iter().filter(|&role| !self.has_member(role))
    }

    /// Whether it has all the redundancy that it was made with.
    pub(crate) fn is_redundant(&self) -> bool {
        self.missing_roles().next().is_none()
    }

    /// The members that hold something. One that has just joined a reshape does not yet.
    pub(crate) fn holders(&self) -> impl Iterator<Item = &DriveRecord> {
        let drives = self.layout.roles().into_iter().filter_map(|role| self.drive_in(role));
        drives.filter(|drive| drive.is_member())
    }

    /// Whether the array could not serve without this drive.
    pub(crate) fn depends_on(&self, id: Uuid) -> bool {
        self.missing_roles().count() >= self.layout.geometry.parity
            && self.holders().any(|drive| drive.id == id)
    }

    /// The role that a reshape is to give up.
    pub(crate) fn leaving_role(&self) -> Option<Role> {
        self.reshape.as_ref()?.leaving
    }

    /// The roles that hold something, or will.
    pub(crate) fn roles(&self) -> BTreeSet<Role> {
        self.layouts().flat_map(|it| it.roles().into_iter().chain(it.destinations())).collect()
    }

    /// Whether every role that a reshape is filling, or is about to use, has its member.
    pub(crate) fn can_reshape(&self) -> bool {
        let (held, filled) = (self.layout.roles(), self.layout.destinations());
        let needs_member = |role: &Role| filled.contains(role) || !held.contains(role);
        self.roles().into_iter().filter(needs_member).all(|role| self.has_member(role))
    }

    /// The roles that a spare would get.
    pub(crate) fn vacancies(&self) -> impl Iterator<Item = Role> {
        let is_vacant =
            |&role: &Role| self.drive_in(role).is_none() && Some(role) != self.leaving_role();
        self.roles().into_iter().filter(is_vacant)
    }

    /// How large the drive in a role must be.
    pub(crate) fn pages_needed(&self, role: Role) -> u64 {
        self.layouts().map(|layout| layout.drive_pages(role)).max().expect("there is a layout")
    }

    /// How large a spare must be to be of use: for a role that is vacant, or else for any.
    pub(crate) fn least_spare_pages(&self) -> u64 {
        let pages_needed = |role| self.pages_needed(role);
        let for_any = || self.roles().into_iter().map(pages_needed).min();
        self.vacancies().map(pages_needed).min().or_else(for_any).expect("there are roles")
    }

    /// Whether a drive of so many pages still has room for all that this one is to hold.
    pub(crate) fn has_room(&self, id: Uuid, pages: u64) -> bool {
        let role = self.drive(id).and_then(DriveRecord::role);
        pages >= role.map_or(self.layout.empty_drive_pages(), |role| self.pages_needed(role))
    }

    /// Of the drives that are out, those whose roles have no member now, the last to leave first.
    pub(crate) fn departed_members(&self) -> Vec<&DriveRecord> {
        let departed = || self.drives.iter().rev().filter(|drive| !drive.is_in());
        // Labels of the first release do not say which role a drive had.
        let fallback = || departed().find(|drive| drive.former_role.is_none());
        let last_in = |role| departed().find(|it| it.former_role == Some(role)).or_else(fallback);
        self.missing_roles().filter_map(last_in).collect()
    }

    /// What the drives that are being rebuilt lack is no older than this checkpoint.
    pub(crate) fn rebuild_since(&self) -> Version {
        let rebuilding = self.drives.iter().filter(|drive| drive.is_rebuilding());
        let earlier = |one: Version, other| if one.is_after(other) { other } else { one };
        let versions = rebuilding.map(|drive| drive.missed_since.unwrap_or(Version::NEVER));
        versions.reduce(earlier).unwrap_or(Version::NEVER)
    }

    /// Makes spares of drives whose roles are gone, and gives vacant roles to spares: to one that
    /// need only catch up, or else to the latest to come.
    pub(crate) fn assign_roles(&mut self) {
        let (roles, leaving) = (self.roles(), self.leaving_role());
        for drive in &mut self.drives {
            if drive.role().is_some_and(|role| !roles.contains(&role) && Some(role) != leaving) {
                drive.standing = Standing::Spare;
            }
            if drive
                .former_role
                .take_if(|role| !roles.contains(role) && Some(*role) != leaving)
                .is_some()
            {
                drive.forget_progress();
            }
        }
        for role in roles {
            let is_returning = |it: &DriveRecord| {
                it.standing == Standing::Spare
                    && it.missed_since.is_some()
                    && it.former_role == Some(role)
            };
            // Catching up is far quicker than finishing the rebuild of a stand-in.
            if self.drives.iter().any(is_returning)
                && let Some(stand_in) = self.drives.iter_mut().find(|it| {
                    it.standing == Standing::Rebuilding(role) && it.missed_since.is_none()
                })
            {
                stand_in.standing = Standing::Spare;
            }
            self.fill(role, is_returning);
        }
        let spares = self.drives.iter_mut().filter(|drive| drive.standing == Standing::Spare);
        spares.for_each(DriveRecord::forget_progress);
        for role in self.vacancies().collect::<Vec<_>>() {
            self.fill(role, |_| true);
        }
        self.rebuild = self.rebuild.filter(|_| self.drives.iter().any(DriveRecord::is_rebuilding));
    }

    fn fill(&mut self, role: Role, is_fit: impl Fn(&DriveRecord) -> bool) {
        if self.drive_in(role).is_some() {
            return;
        }
        let (pages, sweep) = (self.pages_needed(role), self.new_sweep());
        let is_fit = |it: &&mut DriveRecord| {
            it.standing == Standing::Spare && it.pages >= pages && is_fit(it)
        };
        if let Some(spare) = self.drives.iter_mut().rfind(is_fit) {
            (spare.standing, self.rebuild) = (Standing::Rebuilding(role), Some(sweep));
        }
    }

    /// Makes members of the drives that were being rebuilt.
    pub(crate) fn finish_rebuild(&mut self) {
        let rebuilt: Vec<Role> = self
            .drives
            .iter()
            .filter(|it| it.is_rebuilding())
            .filter_map(DriveRecord::role)
            .collect();
        for drive in &mut self.drives {
            if let Standing::Rebuilding(role) = drive.standing {
                (drive.standing, drive.former_role) = (Standing::Member(role), None);
                drive.forget_progress();
            } else if drive.former_role.is_some_and(|role| rebuilt.contains(&role)) {
                // Pieces may now be moved to its role, and no version would show that.
                drive.forget_progress();
            }
        }
        self.rebuild = None;
    }
}
