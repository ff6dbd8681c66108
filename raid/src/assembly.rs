//! Finding an array's drives by their labels, and deciding which can be trusted. Nothing is written.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use remora_drives::{Drive, DriveError, Opener, Queue};
use remora_reactor as reactor;
use uuid::Uuid;

use crate::array::ArraySpec;
use crate::error::ArrayError;
use crate::label::{self, Found, Label};
use crate::layout::Layout;

/// Longer than an opener waits for a busy drive, or for a controller to come up.
const OPEN_TIMEOUT: Duration = Duration::from_secs(30);

/// An open drive, with a queue on the first reactor for its labels.
#[derive(Clone)]
pub(crate) struct Attached {
    pub drive: Arc<dyn Drive>,
    pub queue: Queue,
    name: String,
}

impl Attached {
    pub(crate) async fn open(opener: &dyn Opener, name: &str) -> Result<Self, ArrayError> {
        /// Names are kept in labels.
        const MAX_NAME_BYTES: usize = 1024;
        if name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
            return Err(ArrayError::invalid(format!(
                "a drive's name has at most {MAX_NAME_BYTES} bytes, and no control character"
            )));
        }
        let drive = opener.open(name).await?;
        Ok(Self { queue: drive.open_queue()?, drive, name: name.into() })
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn pages(&self) -> u64 {
        self.drive.info().pages
    }

    pub(crate) fn failed(&self, error: DriveError) -> ArrayError {
        ArrayError::Drive { drive: self.name.clone(), error }
    }
}

/// A drive with a label.
pub(crate) struct Labelled {
    pub attached: Attached,
    pub id: Uuid,
    pub label: Box<Label>,
}

pub(crate) enum Probe {
    Labelled(Labelled),
    /// It is not there, cannot be read, or has no label.
    Nothing,
}

/// The drives that an array can start from.
pub(crate) struct Assembled {
    /// The newest label found.
    pub label: Label,
    /// The drives that it counts on, and that have missed nothing.
    pub current: BTreeMap<Uuid, Attached>,
    /// Drives of the array that have.
    pub returning: BTreeMap<Uuid, Attached>,
}

/// How an attempt treats a configured drive that is there but cannot be opened.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Attempt {
    /// As the operator's mistake, to be mended before it costs a rebuild.
    First,
    /// As a drive that has gone bad.
    Again,
}

pub(crate) async fn probe(opener: &dyn Opener, name: &str) -> Result<Probe, ArrayError> {
    let attached = match reactor::timeout(OPEN_TIMEOUT, Attached::open(opener, name)).await {
        None => return Ok(Probe::Nothing),
        Some(Err(ArrayError::Open(error))) if error.is_absent() => return Ok(Probe::Nothing),
        Some(opened) => opened?,
    };
    match label::read(&attached.queue, attached.pages()).await {
        Ok(Found::Label { drive, label, .. }) => {
            Ok(Probe::Labelled(Labelled { attached, id: drive, label }))
        }
        Ok(Found::Newer(version)) => Err(ArrayError::NewerFormat { drive: name.into(), version }),
        Ok(Found::Nothing) | Err(_) => Ok(Probe::Nothing),
    }
}

/// Opens the configured drives, and then any others where the labels last saw one of the array's.
pub(crate) async fn assemble(
    opener: &dyn Opener,
    spec: &ArraySpec,
    attempt: Attempt,
) -> Result<Assembled, ArrayError> {
    let mut tried: Vec<String> = spec.names().cloned().collect();
    let (mut found, mut refusals) = (Vec::new(), Vec::new());
    for (name, probe) in
        tried.iter().zip(join_all(tried.iter().map(|name| probe(opener, name))).await)
    {
        match probe {
            Ok(Probe::Labelled(drive)) => found.push(drive),
            Ok(Probe::Nothing) => {}
            Err(ArrayError::Open(error)) => refusals.push((name, error)),
            Err(error) => return Err(error),
        }
    }
    let newest = found
        .iter()
        .map(|drive| &drive.label)
        .filter(|label| label.name == spec.name)
        .max_by_key(|label| label.generation.sequence);
    for (name, error) in refusals {
        // One that is busy means that somebody still serves the array, or still writes to it.
        let matters = attempt == Attempt::First || error.is_busy() || error.is_listed_twice();
        if matters && !newest.is_some_and(|label| label.has_put_out(name)) {
            return Err(error.into());
        }
    }
    let array = identify(spec, &found)?;
    loop {
        found.retain(|drive| drive.label.array == array);
        found.sort_by_key(|drive| std::cmp::Reverse(drive.label.generation.sequence));
        let wanted = found[0]
            .label
            .drives
            .iter()
            .filter(|record| found.iter().all(|drive| drive.id != record.id));
        let mut names: Vec<String> =
            wanted.map(|record| record.name.clone()).filter(|name| !tried.contains(name)).collect();
        names.sort();
        names.dedup();
        if names.is_empty() {
            return Ok(sort_out(found));
        }
        for probe in join_all(names.iter().map(|name| probe(opener, name))).await {
            if let Ok(Probe::Labelled(drive)) = probe {
                found.push(drive);
            }
        }
        tried.append(&mut names);
    }
}

/// Which array the configuration means: the one of its name that has the most of its drives.
fn identify(spec: &ArraySpec, found: &[Labelled]) -> Result<Uuid, ArrayError> {
    let mut counts = BTreeMap::<Uuid, usize>::new();
    for drive in found.iter().filter(|drive| drive.label.name == spec.name) {
        *counts.entry(drive.label.array).or_default() += 1;
    }
    let most = counts.values().max().copied();
    let mut leaders = counts.iter().filter(|&(_, &count)| Some(count) == most);
    match (leaders.next(), leaders.next(), found.first()) {
        (Some((&array, _)), None, _) => Ok(array),
        (Some(_), Some(_), _) => Err(ArrayError::Conflict(format!(
            "the drives belong to different arrays that are each called {}",
            spec.name
        ))),
        (None, _, Some(other)) => Err(ArrayError::Conflict(format!(
            "drive {} holds array {}, not {}; an array keeps the name that it was created with",
            other.attached.name(),
            other.label.name,
            spec.name
        ))),
        (None, _, None) => Err(ArrayError::NotCreated(spec.name.clone())),
    }
}

/// `found` has the newest label first. Of two copies of one drive, the later counts.
fn sort_out(found: Vec<Labelled>) -> Assembled {
    let label = (*found[0].label).clone();
    let needed_pages = Layout::new(label.geometry).drive_pages();
    let (mut current, mut returning) = (BTreeMap::new(), BTreeMap::new());
    for Labelled { attached, id, label: own } in found {
        let Some(record) = label.drive(id) else { continue };
        if attached.pages() < needed_pages
            || current.contains_key(&id)
            || returning.contains_key(&id)
        {
            continue;
        }
        let is_current = record.is_in() && own.generation.is_current(label.generation);
        if is_current { &mut current } else { &mut returning }.insert(id, attached);
    }
    Assembled { label, current, returning }
}

impl Assembled {
    /// Where the members that are not here, or are stale, were last seen.
    pub(crate) fn missing_members(&self) -> Vec<String> {
        let members = self.label.drives.iter().filter(|drive| drive.is_member());
        members
            .filter(|drive| !self.current.contains_key(&drive.id))
            .map(|drive| drive.name.clone())
            .collect()
    }

    /// How many of those must come back before the array can serve.
    pub(crate) fn shortfall(&self) -> usize {
        self.missing_members().len().saturating_sub(self.label.is_redundant().into())
    }
}
