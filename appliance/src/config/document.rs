//! The configuration as a whole, and the questions that span its sections.

use std::fmt::Display;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::control::Control;
use super::hosts::Host;
use super::mistake::located;
use super::sections::{Array, Cache, Protocol, Reactors, Volume, default_cores};
use super::yaml::{At, present};
use crate::error::Error;

/// Where the packaged service may write.
const SERVICE_STATE: &str = "/var/lib/remora";

/// A valid configuration, with its paths made absolute and its secrets read.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    #[serde(default)]
    pub(crate) reactors: Reactors,
    pub(crate) arrays: At<Vec<Array>>,
    #[serde(default)]
    pub(crate) cache: Cache,
    #[serde(default)]
    pub(crate) volumes: Vec<Volume>,
    pub(crate) nvme: Option<Protocol>,
    pub(crate) iscsi: Option<Protocol>,
    #[serde(default, deserialize_with = "present")]
    pub(crate) hosts: Option<Vec<Host>>,
    #[serde(default)]
    pub(crate) allow_any_host: At<bool>,
    #[serde(default)]
    pub(crate) control: Control,
    /// The file, as the user named it.
    #[serde(skip)]
    pub(crate) path: PathBuf,
    #[serde(skip)]
    pub(crate) warnings: Vec<String>,
}

impl Config {
    pub(super) fn folder(&self) -> PathBuf {
        let file = std::path::absolute(&self.path).unwrap_or_else(|_| self.path.clone());
        file.parent().map(Path::to_owned).unwrap_or_default()
    }

    /// Puts the file and the line of `place` before a message.
    pub(crate) fn locate<T>(&self, place: &At<T>, message: impl Display) -> String {
        located(&self.path, place.line, message)
    }

    /// Likewise, before an error that the line led to.
    pub(crate) fn blame<T>(&self, place: &At<T>, error: Error) -> Error {
        error.code.because(self.locate(place, error))
    }

    pub(crate) fn array(&self, name: &str) -> Option<&Array> {
        self.arrays.iter().find(|array| array.name.value == name)
    }

    /// A sentence for each key that contradicts what an array was created with.
    pub(crate) fn shape_mismatches(&self, name: &str, parity: usize, width: usize) -> Vec<String> {
        let Some(array) = self.array(name) else { return Vec::new() };
        let keys = [("parity", &array.parity, parity), ("width", &array.width, width)];
        let mismatch = |(key, asked, has): (&str, &Option<At<usize>>, usize)| {
            let asked = asked.as_ref().filter(|asked| asked.value != has)?;
            let why = format!(
                "array {name} was created with `{key}: {has}`, not {}, and keeps that",
                asked.value
            );
            Some(self.locate(asked, why))
        };
        keys.into_iter().filter_map(mismatch).collect()
    }

    pub(crate) fn array_of(&self, volume: &Volume) -> &Array {
        let is_home = |array: &&Array| volume.array.as_ref().is_none_or(|name| *name == array.name);
        self.arrays.iter().find(is_home).expect("a volume's array was checked")
    }

    /// The cores for the reactors.
    pub(crate) fn cores(&self) -> Vec<usize> {
        match &self.reactors.cores {
            Some(cores) => cores.iter().map(|core| core.value).collect(),
            None => default_cores(),
        }
    }

    /// Every address to listen on.
    pub(crate) fn listeners(&self) -> impl Iterator<Item = &At<SocketAddr>> {
        self.protocol_listeners().chain(&self.control.metrics)
    }

    fn protocol_listeners(&self) -> impl Iterator<Item = &At<SocketAddr>> {
        self.nvme.iter().chain(&self.iscsi).flat_map(|protocol| &protocol.listen)
    }

    /// The first address at which other machines could reach volumes.
    pub(super) fn exposed_listener(&self) -> Option<&At<SocketAddr>> {
        self.protocol_listeners().find(|address| !address.ip().is_loopback())
    }

    pub(crate) fn notify_program(&self) -> Option<PathBuf> {
        self.control.notify.as_ref().map(|program| program.value.clone())
    }

    /// The file that keeps events. Each configuration has its own.
    pub(crate) fn history_path(&self) -> PathBuf {
        if let Some(path) = &self.control.history {
            return path.value.clone();
        }
        let folder = Some(self.folder()).filter(|folder| !folder.starts_with("/etc"));
        let name = Path::new(self.path.file_stem().unwrap_or_default());
        folder.unwrap_or(SERVICE_STATE.into()).join(name.with_added_extension("events"))
    }

    /// The line on which the file names a volume, under `volumes` or for a host.
    pub(crate) fn mention_of(&self, volume: &str) -> Option<&At<String>> {
        let granted = self.hosts.iter().flatten().flat_map(Host::grants).map(|(name, _)| name);
        self.volumes.iter().map(|it| &it.name).chain(granted).find(|name| name.value == volume)
    }
}
