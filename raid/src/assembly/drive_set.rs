//! Which of the drives that were found can be trusted.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use uuid::Uuid;

use super::prober::{Labelled, ProbeResult, ProbeResults, Prober};
use crate::catalogue;
use crate::error::ArrayError;
use crate::label::{DriveRecord, Label, OwnLabels};

/// An array's drives, each with the name under which it was found.
pub(crate) struct DriveSet {
    /// The newest label, as it is on the drives.
    pub newest: Label,
    /// The same, with the `reinstated` members back in their roles.
    pub label: Label,
    /// Members that the newest label puts out, although that commit was cut short. Nothing was done
    /// without them, so they have missed nothing.
    pub reinstated: Vec<Uuid>,
    /// The drives that `label` counts on, and that have missed nothing.
    pub current: BTreeMap<Uuid, String>,
    /// Drives of the array that have.
    pub stale: BTreeMap<Uuid, String>,
}

impl DriveSet {
    /// `None` if no drive has a label.
    pub(crate) fn of(results: &ProbeResults, own: &OwnLabels) -> Result<Option<Self>, ArrayError> {
        let mut found: Vec<&Labelled> =
            results.values().filter_map(ProbeResult::labelled).collect();
        let Some(array) = identify(&found)? else { return Ok(None) };
        found.retain(|drive| drive.label.array == array);
        // Of two copies of one drive, the later counts.
        found.sort_by_key(|drive| Reverse(drive.label.generation.sequence));

        let newest = (*found[0].label).clone();
        let (reinstated, current, stale) = Default::default();
        let mut drive_set = Self { label: newest.clone(), newest, reinstated, current, stale };
        for drive in found.into_iter().filter(|drive| drive.is_large_enough()) {
            if drive_set.newest.has_room(drive.id, drive.open.pages()) {
                drive_set.place(drive, own);
            }
        }
        Ok(Some(drive_set))
    }

    fn place(&mut self, drive: &Labelled, own: &OwnLabels) {
        let Some(is_in) = self.label.drive(drive.id).map(DriveRecord::is_in) else { return };
        if self.has(drive.id) {
            return;
        }
        let (generation, newest) = (drive.label.generation, self.newest.generation);
        let is_current = if is_in {
            generation.is_current(newest)
        } else if (generation.is_current(newest) || own.is_last_commit(generation, newest))
            && drive.label.drive(drive.id).is_some_and(|record| self.label.reinstate(record))
        {
            self.reinstated.push(drive.id);
            true
        } else {
            false
        };
        let group = if is_current { &mut self.current } else { &mut self.stale };
        group.insert(drive.id, drive.open.name().into());
    }

    /// Reads the volumes, from the current drives first. An array that cannot serve anyway may do
    /// without.
    pub(crate) async fn load_volumes(&mut self, prober: &Prober) -> Result<(), ArrayError> {
        let open = |name| prober.results().get(name)?.open_drive().cloned();
        let drives: Vec<_> =
            self.current.values().chain(self.stale.values()).filter_map(open).collect();
        let loaded = catalogue::load(&mut self.label, &drives).await;
        if self.shortfall() > 0 && !prober.is_read_only() { Ok(()) } else { loaded }
    }

    /// Refuses to choose between two halves that have each served hosts alone.
    pub(crate) fn check_one_history(&self, results: &ProbeResults) -> Result<(), ArrayError> {
        let has_diverged = |name: &&String| {
            let drive = results.get(*name).and_then(ProbeResult::labelled);
            drive.is_some_and(|drive| self.label.has_diverged(drive.id, &drive.label))
        };
        let others: Vec<&str> = self.stale.values().filter(has_diverged).map(|it| &**it).collect();
        if others.is_empty() {
            return Ok(());
        }
        let members: Vec<&str> = self.label.holders().map(|drive| &*drive.name).collect();
        Err(ArrayError::Conflict(format!(
            "array {} has been served both from {} alone and from {} alone; detach the half whose \
             writes are to be given up, and add those drives again once the array serves",
            self.label.name,
            members.join(" and "),
            others.join(" and ")
        )))
    }

    /// Whether the drive was found at all.
    pub(crate) fn has(&self, id: Uuid) -> bool {
        self.current.contains_key(&id) || self.stale.contains_key(&id)
    }

    /// The members that are not here, or are stale.
    pub(crate) fn missing_members(&self) -> impl Iterator<Item = &DriveRecord> {
        self.label.holders().filter(|drive| !self.current.contains_key(&drive.id))
    }

    /// How many of those must come back before the array can serve.
    pub(crate) fn shortfall(&self) -> usize {
        let missing = self.label.missing_roles().count() + self.missing_members().count();
        missing.saturating_sub(self.label.layout.geometry.parity)
    }

    /// Whether a drive is still to be found that a start without it would have to rebuild.
    pub(super) fn awaits_member(&self) -> bool {
        self.label.drives.iter().any(|drive| drive.role().is_some() && !self.has(drive.id))
    }
}

/// Of the arrays that have the configured name, the one that has the most of the drives.
fn identify(found: &[&Labelled]) -> Result<Option<Uuid>, ArrayError> {
    let mut counts = BTreeMap::<Uuid, usize>::new();
    for drive in found {
        *counts.entry(drive.label.array).or_default() += 1;
    }
    let most = counts.values().max().copied();
    let mut leaders = counts.iter().filter(|&(_, &count)| Some(count) == most);
    match (leaders.next(), leaders.next()) {
        (Some(_), Some(_)) => Err(ArrayError::Conflict(format!(
            "the drives belong to different arrays that are each called {}",
            found[0].label.name
        ))),
        (leader, _) => Ok(leader.map(|(&array, _)| array)),
    }
}
