//! What can be seen of each configured drive.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::slice::from_ref;

use remora_drives::{SystemOpener, host};
use remora_raid::{ArrayError, DriveStatus};

use super::running::Running;
use crate::config::{self, Array, Config};
use crate::error::{Code, Error, Result};
use crate::survey::{Finding, survey};

pub enum Seen {
    Read(Box<Finding>),
    /// Opening it could disturb whoever serves it, or it is served with rights that we lack.
    Unopened,
    /// It is absent or broken, which never stops a start.
    Away(Error),
    /// It is busy, or the configuration or the machine is wrong for it.
    Mistake(Error),
}

impl From<Result<Finding, ArrayError>> for Seen {
    fn from(found: Result<Finding, ArrayError>) -> Self {
        match found {
            Ok(finding) => Self::Read(Box::new(finding)),
            Err(ArrayError::Open(error)) if error.is_absent() || error.is_broken() => {
                Self::Away(error.into())
            }
            Err(error @ ArrayError::Drive { .. }) => Self::Away(error.into()),
            Err(error) => Self::Mistake(error.into()),
        }
    }
}

/// What tells drives apart, whatever they are called.
#[derive(PartialEq, Eq, Hash)]
enum Identity {
    File { file_system: u64, inode: u64 },
    BlockDevice(u64),
    Pci(String),
}

impl Identity {
    fn of(drive: &str) -> Option<Self> {
        if !config::is_path(drive) {
            return host::pci_address(drive).map(Self::Pci);
        }
        let found = std::fs::metadata(drive).ok()?;
        Some(match found.file_type().is_block_device() {
            true => Self::BlockDevice(found.rdev()),
            false => Self::File { file_system: found.dev(), inode: found.ino() },
        })
    }
}

/// For each array, its drives and then its spares.
pub fn look(config: &Config, running: Option<&Running>, dma_bytes: u64) -> Result<Vec<Vec<Seen>>> {
    let names: Vec<&String> =
        config.arrays.iter().flat_map(Array::drives_and_spares).map(|it| &it.value).collect();
    let mut first_names = HashMap::new();
    let mut without_opening =
        |name: &String| match Identity::of(name).map(|it| first_names.entry(it)) {
            Some(Entry::Occupied(first)) => {
                let why = format!("drive {name} is listed twice: it is also {}", first.get());
                Some(Seen::Mistake(Code::Refused.because(why)))
            }
            entry => {
                entry.map(|entry| entry.or_insert(name.clone()));
                from_outside(name, running, dma_bytes)
            }
        };
    let known: Vec<Option<Seen>> = names.iter().map(|name| without_opening(name)).collect();

    let unknown = names.iter().zip(&known).filter(|(_, known)| known.is_none());
    let unknown: Vec<String> = unknown.map(|(&name, _)| name.clone()).collect();
    // Only a lock shows that another process has a drive, and the running appliance has them all.
    let opener = SystemOpener::new("");
    let opener = if running.is_some() { opener.peeking() } else { opener.read_only() };
    let mut opened = survey(opener, &unknown)?.into_iter().map(Seen::from);

    let mut seen = known.into_iter().filter_map(|known| known.or_else(|| opened.next()));
    let of_array = |array: &Array| seen.by_ref().take(array.drives_and_spares().count()).collect();
    Ok(config.arrays.iter().map(of_array).collect())
}

/// Whether a member that the configuration does not list may still be where it was last seen.
pub fn may_be_there(member: &DriveStatus) -> bool {
    let is_its_label = || {
        let mut found = survey(SystemOpener::new("").peeking(), from_ref(&member.name)).ok()?;
        Some(found.pop()?.ok()?.label?.drive_id == member.id)
    };
    host::check_access(&member.name, 0).is_ok()
        && (!config::is_path(&member.name) || is_its_label() == Some(true))
}

/// None if the drive is to be opened.
fn from_outside(name: &str, running: Option<&Running>, dma_bytes: u64) -> Option<Seen> {
    // SPDK's way to a drive takes its reservation, and VFIO's admits one process.
    let is_private = name.starts_with("spdk:") || (name.starts_with("vfio:") && running.is_some());
    match host::check_access(name, dma_bytes) {
        Ok(()) => is_private.then_some(Seen::Unopened),
        Err(_) if running.is_some_and(|it| it.has_open(name)) => Some(Seen::Unopened),
        Err(error) => Some(Err(ArrayError::Open(error)).into()),
    }
}
