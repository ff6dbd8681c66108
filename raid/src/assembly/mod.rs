//! Finding an array's drives by their labels, and deciding which can be trusted. Nothing is written.

mod drive_set;
mod prober;

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use remora_loop::{self as reactor, Instant};

pub(crate) use drive_set::DriveSet;
pub(crate) use prober::{Labelled, Obstacle, ProbeResult, ProbeResults, Prober};

use crate::error::ArrayError;
use crate::label::{DriveRecord, OwnLabels};
use crate::spec::ArraySpec;

/// How long a drive that has neither opened nor failed to is waited for, if it may be a member.
const OPEN_WAIT: Duration = Duration::from_secs(15);
/// The same, once every member has been found.
const SPARE_WAIT: Duration = Duration::from_secs(1);
/// How often a name with nothing under it is tried again meanwhile.
const RETRY_INTERVAL: Duration = Duration::from_millis(250);

/// One attempt to gather an array's drives.
pub(crate) struct Assembly<'a> {
    pub prober: &'a Rc<Prober>,
    pub spec: &'a ArraySpec,
    pub own_labels: &'a OwnLabels,
    /// How long an array that could start degraded waits for its last member.
    pub member_wait: Duration,
}

impl Assembly<'_> {
    /// Probes the configured drives, and any others where the labels last saw one of the array's,
    /// until more waiting is of no use. The drives stay with the prober.
    ///
    /// It gives `None` if no label was found, but a drive that could not be read may have one.
    pub(crate) async fn run(&self) -> Result<Option<DriveSet>, ArrayError> {
        let began = reactor::now();
        let mut tried: BTreeSet<String> = self.spec.names().cloned().collect();
        self.spec.names().for_each(|name| self.prober.probe(name));
        let (mut viable_since, mut next_retry) = (None, began + RETRY_INTERVAL);
        loop {
            let found = self.prober.found.listen();
            let drive_set = DriveSet::of(&self.prober.results(), self.own_labels);
            let so_far = drive_set.as_ref().ok().and_then(Option::as_ref);
            // The configuration's name for a drive goes first, since it is the one to be shown.
            if self.prober.unanswered().is_empty() || began.elapsed() >= RETRY_INTERVAL {
                so_far.inspect(|drive_set| self.follow_label(drive_set, &mut tried));
            }
            if so_far.is_none_or(DriveSet::awaits_member) {
                let sighted =
                    self.prober.sightings().into_iter().filter(|it| tried.insert(it.clone()));
                sighted.for_each(|name| self.prober.probe(&name));
            }
            let viable = so_far.filter(|drive_set| drive_set.shortfall() == 0);
            let since = viable.map_or(began, |_| *viable_since.get_or_insert(reactor::now()));
            let deadline: Instant = since + self.patience(viable);
            if reactor::now() >= deadline {
                return self.conclude(drive_set?);
            }
            if reactor::now() >= next_retry {
                next_retry = reactor::now() + RETRY_INTERVAL;
                tried
                    .iter()
                    .filter(|name| !self.is_foreign(name))
                    .for_each(|name| self.prober.probe(name));
            }
            reactor::timeout(deadline.min(next_retry) - reactor::now(), found).await;
        }
    }

    fn follow_label(&self, drive_set: &DriveSet, tried: &mut BTreeSet<String>) {
        for record in drive_set.label.drives.iter().filter(|record| !drive_set.has(record.id)) {
            if tried.insert(record.name.clone()) {
                self.prober.probe(&record.name);
            }
        }
    }

    fn is_foreign(&self, name: &str) -> bool {
        matches!(self.prober.results().get(name), Some(ProbeResult::Foreign(_)))
    }

    /// How long to wait in all, as things stand.
    fn patience(&self, viable: Option<&DriveSet>) -> Duration {
        let unanswered = self.prober.unanswered();
        let Some(drive_set) = viable else {
            // An array that has this one's names may be about to say where this one's drives are.
            let has_swapped = self.spec.names().any(|name| self.is_foreign(name));
            let for_others = if has_swapped { SPARE_WAIT } else { Duration::ZERO };
            return if unanswered.is_empty() { for_others } else { OPEN_WAIT };
        };
        let may_be_member = |name: &String| !drive_set.label.has_put_out(name);
        let for_probes = if drive_set.awaits_member() && unanswered.iter().any(may_be_member) {
            OPEN_WAIT
        } else if unanswered.is_empty() {
            Duration::ZERO
        } else {
            SPARE_WAIT
        };
        if drive_set.awaits_member() { for_probes.max(self.member_wait) } else { for_probes }
    }

    /// An array that can serve does. Of one that cannot, the operator is told any mistake.
    fn conclude(&self, drive_set: Option<DriveSet>) -> Result<Option<DriveSet>, ArrayError> {
        if drive_set.as_ref().is_some_and(|it| it.shortfall() == 0 || self.prober.is_read_only()) {
            return Ok(drive_set);
        }
        let results = self.prober.results();
        let is_needless = |name: &str| {
            let drives = drive_set.iter().flat_map(|it| &it.label.drives);
            drives.filter(|drive| drive.name == name).map(DriveRecord::is_member).max()
                == Some(false)
        };
        let configured = || self.spec.names().map(|name| (name, results.get(name)));
        for (_, result) in configured().filter(|(name, _)| !is_needless(name)) {
            match result {
                Some(ProbeResult::Refused(ArrayError::Open(error)))
                    if !error.is_absent() && !error.is_broken() =>
                {
                    return Err(error.clone().into());
                }
                Some(&ProbeResult::Refused(ArrayError::NewerFormat { ref drive, version })) => {
                    return Err(ArrayError::NewerFormat { drive: drive.clone(), version });
                }
                Some(ProbeResult::Refused(ArrayError::UnknownFeature { drive, feature })) => {
                    return Err(ArrayError::UnknownFeature {
                        drive: drive.clone(),
                        feature: feature.clone(),
                    });
                }
                _ => {}
            }
        }
        let was_read = |(_, result): (_, Option<&ProbeResult>)| {
            matches!(result, Some(ProbeResult::Blank(_) | ProbeResult::Foreign(_)))
        };
        if drive_set.is_some() || !configured().all(was_read) {
            return Ok(drive_set);
        }
        let foreign = configured().find_map(|(name, result)| match result? {
            ProbeResult::Foreign(other) => Some(format!(
                "drive {name} holds array {other}, not {}; an array keeps the name that it was \
                 created with",
                self.spec.name
            )),
            _ => None,
        });
        Err(foreign
            .map_or_else(|| ArrayError::NotCreated(self.spec.name.clone()), ArrayError::Conflict))
    }
}
