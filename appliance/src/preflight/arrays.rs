//! Whether an array would start, from what is seen of its drives.

use std::collections::{BTreeMap, BTreeSet};

use remora_drives::Size;
use remora_pages::PAGE_BYTES;
use remora_raid::{Dimensions, DriveState, DriveStatus, Inspection};

use super::drives::{Seen, may_be_there};
use super::running::Running;
use super::volumes::Room;
use crate::config::{Array, At, Config};
use crate::error::{Code, Error, Result};
use crate::node::memory;
use crate::survey::Finding;

/// What `serve` would make of one array.
#[derive(Default)]
pub struct Outlook {
    /// Why it would not start.
    pub refusal: Option<Error>,
    /// It is blank. That stops `serve`, but `check` is meant to be run before `create`.
    pub needs_create: bool,
    /// What it has for volumes, or will have, if it would serve and that can be seen.
    pub room: Option<Room>,
    warnings: Vec<String>,
}

impl Outlook {
    pub fn of(config: &Config, array: &Array, seen: &[Seen], running: Option<&Running>) -> Self {
        let drives = array.drives_and_spares().zip(seen).collect();
        let view = View { config, array, drives };
        let mut outlook = Self::default();
        outlook.refusal = outlook.judge(&view, running).err();
        outlook
    }

    pub fn into_warnings(self) -> impl Iterator<Item = String> {
        let refusal = self.refusal.map(|why| format!("{why}, so this array would not be served"));
        refusal.into_iter().chain(self.warnings)
    }

    fn judge(&mut self, view: &View, running: Option<&Running>) -> Result<()> {
        let newest = view.newest_label()?;
        let is_viable = view.has_enough_members(newest);
        if !is_viable {
            view.check_no_mistake(newest)?;
        }
        match newest {
            None if view.findings().count() == view.drives.len() => return self.plan(view),
            Some(label) => {
                let Dimensions { parity, width, .. } = label.dimensions;
                self.warnings.extend(view.config.shape_mismatches(&label.array, parity, width));
                self.warnings.extend(view.check_dimensions(&label.dimensions)?);
                let knows_volumes = is_viable && !label.has_damaged_catalogue;
                self.room = knows_volumes.then(|| Room::from_label(label));
            }
            None => {}
        }
        if self.room.is_none() {
            self.room = running.and_then(|it| Room::from_status(it, &view.array.name));
        }
        self.warnings.extend(view.troubles(newest));
        Ok(())
    }

    /// Every drive was read, and none is the array's.
    fn plan(&mut self, view: &View) -> Result<()> {
        let View { config, array, .. } = view;
        let name = &array.name.value;
        if let Some((drive, other)) = view.labels().next() {
            let (drive, other) = (&drive.value, &other.array);
            return Err(view.refuse(Code::Refused, format!(
                "drive {drive} holds array {other}, not {name}; an array keeps the name that it \
                 was created with"
            )));
        }
        let members = || view.findings().take(array.drives.len());
        let (smallest, _) =
            members().min_by_key(|(_, it)| it.size_bytes).expect("an array has drives");
        let sizes: Vec<u64> = members().map(|(_, it)| it.size_bytes).collect();
        let dimensions = (array.spec().plan(array.shape(), &sizes))
            .map_err(|error| config.blame(smallest, error.into()))?;
        self.warnings.extend(view.check_dimensions(&dimensions)?);
        for (place, (drive, finding)) in view.findings().enumerate() {
            let (shown, least_bytes) = (&drive.value, dimensions.least_drive_bytes);
            let is_spare = place >= array.drives.len();
            if is_spare && finding.size_bytes < least_bytes {
                let why = format!("{shown} is too small: it needs {least_bytes} bytes");
                return Err(config.blame(drive, Code::Invalid.because(why)));
            } else if let Some(content) = finding.content() {
                let why = format!("{shown} holds {content}, so `create` refuses it");
                self.warnings.push(config.locate(drive, why));
            }
        }
        self.needs_create = !array.is_in_memory();
        if self.needs_create {
            let why =
                format!("array {name} is not created yet: `serve` needs `remora create` first");
            self.warnings.push(config.locate(&array.name, why));
        }
        self.room = Some(Room::blank(name, &dimensions));
        Ok(())
    }
}

/// An array's configuration, and what is seen of each of its drives.
struct View<'a> {
    config: &'a Config,
    array: &'a Array,
    drives: Vec<(&'a At<String>, &'a Seen)>,
}

impl View<'_> {
    fn findings(&self) -> impl Iterator<Item = (&At<String>, &Finding)> {
        self.drives.iter().filter_map(|&(name, seen)| match seen {
            Seen::Read(finding) => Some((name, &**finding)),
            _ => None,
        })
    }

    fn labels(&self) -> impl Iterator<Item = (&At<String>, &Inspection)> {
        self.findings().filter_map(|(name, finding)| Some((name, finding.label.as_ref()?)))
    }

    fn refuse(&self, code: Code, why: String) -> Error {
        self.config.blame(&self.array.name, code.because(why))
    }

    /// Of the arrays that have the configured name, the one with the most of the drives counts.
    fn newest_label(&self) -> Result<Option<&Inspection>> {
        let name = &self.array.name.value;
        let mut namesakes = BTreeMap::<_, Vec<&Inspection>>::new();
        for (_, label) in self.labels().filter(|(_, label)| label.array == *name) {
            namesakes.entry(label.array_id).or_default().push(label);
        }
        let most = namesakes.values().map(Vec::len).max();
        namesakes.retain(|_, labels| Some(labels.len()) == most);
        if namesakes.len() > 1 {
            let why = format!("the drives belong to different arrays that are each called {name}");
            return Err(self.refuse(Code::Refused, why));
        }
        Ok(namesakes
            .into_values()
            .flatten()
            .max_by_key(|label| (label.generation, !label.has_damaged_catalogue)))
    }

    /// A drive that was not opened gets the benefit of the doubt.
    fn has_enough_members(&self, newest: Option<&Inspection>) -> bool {
        let unopened =
            self.drives.iter().filter(|(_, seen)| matches!(seen, Seen::Unopened)).count();
        let Some(label) = newest else {
            return unopened + self.array.shape().parity >= self.array.drives.len();
        };
        let found: BTreeSet<_> = self.labels().map(|(_, label)| label.drive_id).collect();
        let is_unlisted = |name: &String| self.drives.iter().all(|(it, _)| it.value != *name);
        let is_present = |member: &&DriveStatus| {
            found.contains(&member.id) || (is_unlisted(&member.name) && may_be_there(member))
        };
        let members = label.drives.iter().filter(|drive| drive.state == DriveState::Active);
        let present = members.filter(is_present).count();
        present + unopened + label.dimensions.parity >= label.dimensions.members
    }

    fn check_no_mistake(&self, newest: Option<&Inspection>) -> Result<()> {
        let is_needless = |name: &String| {
            let mut drives = newest.iter().flat_map(|label| &label.drives);
            drives.any(|drive| drive.name == *name && drive.state != DriveState::Active)
        };
        self.drives.iter().try_for_each(|(name, seen)| match seen {
            Seen::Mistake(error) if !is_needless(name) => {
                Err(self.config.blame(name, error.clone()))
            }
            _ => Ok(()),
        })
    }

    /// Returns a warning if the array starts, but could not be filled.
    fn check_dimensions(&self, dimensions: &Dimensions) -> Result<Option<String>> {
        let (name, most) = (&self.array.name.value, dimensions.max_reactors);
        if self.config.cores().len() > most {
            let why =
                format!("array {name} is too small to be shared between more than {most} reactors");
            return Err(self.refuse(Code::Invalid, why));
        }
        let reserved_bytes = memory::pages_needed(self.config)? as u64 * PAGE_BYTES;
        match memory::left_for_tables(reserved_bytes) {
            Some(left_bytes) if left_bytes < dimensions.memory_bytes => {
                let why = format!(
                    "array {name} needs at least {} of memory, and the cache and buffers leave {} \
                     of what this process can have",
                    Size(dimensions.memory_bytes.next_multiple_of(1 << 20)),
                    Size(left_bytes >> 20 << 20)
                );
                Err(self.refuse(Code::Invalid, why))
            }
            Some(left_bytes)
                if left_bytes < dimensions.memory_bytes + dimensions.full_map_bytes =>
            {
                let why = format!(
                    "the map of array {name} needs {} of memory once all is written, and this \
                     process can spare {}, so writes to new places would be refused before then",
                    Size(dimensions.full_map_bytes.next_multiple_of(1 << 20)),
                    Size((left_bytes - dimensions.memory_bytes) >> 20 << 20)
                );
                Ok(Some(self.config.locate(&self.array.name, why)))
            }
            _ => Ok(None),
        }
    }

    /// A warning for each drive that the array would do without.
    fn troubles(&self, newest: Option<&Inspection>) -> Vec<String> {
        let trouble = |&(name, seen): &(&At<String>, &Seen)| {
            let why = match seen {
                Seen::Unopened => return None,
                Seen::Away(error) | Seen::Mistake(error) => error.to_string(),
                Seen::Read(finding) => why_unused(name, finding, newest?)?,
            };
            Some(self.config.locate(name, why))
        };
        self.drives.iter().filter_map(trouble).collect()
    }
}

fn why_unused(name: &str, finding: &Finding, newest: &Inspection) -> Option<String> {
    let own = finding.label.as_ref().filter(|label| label.array_id == newest.array_id);
    let record = own.and_then(|own| newest.drives.iter().find(|drive| drive.id == own.drive_id));
    let array = &newest.array;
    match record.map(|record| record.state) {
        Some(DriveState::Failed) => {
            Some(format!("drive {name} has failed, and is out of array {array}"))
        }
        Some(_) => None,
        None => {
            let content = finding.content().unwrap_or("nothing".into());
            Some(format!("drive {name} is not in array {array}: it holds {content}"))
        }
    }
}
