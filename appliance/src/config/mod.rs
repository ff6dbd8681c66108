//! The configuration file: its shape, how it is read, and what makes it valid.

mod address;
mod advice;
mod check;
mod control;
mod hosts;
mod reload;
mod schedule;
#[cfg(test)]
mod tests;
mod yaml;

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use remora_cache::Policy;
use remora_raid::ArraySpec;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};

pub(crate) use address::Advertised;
pub(crate) use check::{check_block_size, check_rate, volume_bytes};
use control::Control;
pub(crate) use hosts::Host;
pub(crate) use schedule::Schedule;
pub(crate) use yaml::At;

use crate::Size;
use crate::error::{Code, Error, Result};

const MAX_FILE_BYTES: usize = 1 << 20;
/// Also for the volumes made at run time.
pub(crate) const MAX_VOLUMES: usize = 1024;
pub(crate) const DEFAULT_BLOCK_SIZE: u32 = 512;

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

#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Reactors {
    pub cores: Option<At<Vec<At<usize>>>>,
    pub idle: Idle,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Idle {
    #[default]
    Sleep,
    Spin,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Array {
    pub name: At<String>,
    pub drives: Vec<At<String>>,
    #[serde(default)]
    pub spares: Vec<At<String>>,
    pub chunk: Option<At<Size>>,
    /// Bytes a second.
    pub rate_limit: Option<At<Size>>,
    pub scrub: Option<Schedule>,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Cache {
    pub size: At<Size>,
    pub policy: Policy,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Volume {
    pub name: At<String>,
    pub array: Option<At<String>>,
    pub size: At<Size>,
    pub block_size: Option<At<u32>>,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Protocol {
    #[serde(deserialize_with = "address::listeners")]
    pub listen: Vec<At<SocketAddr>>,
    pub advertise: Option<Advertised>,
}

impl Default for Cache {
    fn default() -> Self {
        Self { size: At { value: Size(256 << 20), line: 0 }, policy: Policy::default() }
    }
}

/// A section that guards something is not turned off by having every line in it commented out.
fn present<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Default + Deserialize<'de>,
{
    Ok(Some(Option::deserialize(deserializer)?.unwrap_or_default()))
}

/// Something wrong on a line of the file, or in the whole of it if the line is 0.
struct Mistake {
    line: u64,
    message: String,
}

impl Mistake {
    fn in_file(self, path: &Path) -> Error {
        Code::Invalid.because(located(path, self.line, self.message))
    }
}

impl<T> At<T> {
    fn mistake(&self, message: impl Display) -> Mistake {
        Mistake { line: self.line, message: message.to_string() }
    }
}

fn located(path: &Path, line: u64, message: impl Display) -> String {
    match line {
        0 => format!("{}: {message}", path.display()),
        _ => format!("{}:{line}: {message}", path.display()),
    }
}

/// At most one byte more than `limit`, so that the caller can tell a file that is too long.
fn read_bounded(path: &Path, limit: usize) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Reads any YAML file as the configuration is read: in the same encodings, with the same errors.
pub fn load_yaml<T: DeserializeOwned>(path: &Path) -> Result<T> {
    yaml::read(&read_file(path)?).map_err(|mistake| mistake.in_file(path))
}

fn read_file(path: &Path) -> Result<Vec<u8>> {
    read_bounded(path, MAX_FILE_BYTES)
        .map_err(|error| Code::Invalid.because(located(path, 0, error)))
}

impl Config {
    /// Reads and validates a file.
    pub fn load(path: &Path) -> Result<Self> {
        Self::from_bytes(&read_file(path)?, path)
    }

    /// Validates `text` as if it were a file in `folder`.
    pub fn from_yaml(text: &str, folder: &Path) -> Result<Self> {
        Self::from_bytes(text.as_bytes(), &folder.join("remora.yaml"))
    }

    fn from_bytes(bytes: &[u8], path: &Path) -> Result<Self> {
        let build = || {
            let mut config: Self = yaml::read(bytes)?;
            config.path = path.to_owned();
            config.resolve_paths();
            config.check()?;
            config.check_hosts()?;
            config.check_control()?;
            Ok(config)
        };
        build().map_err(|mistake: Mistake| mistake.in_file(path))
    }

    fn folder(&self) -> PathBuf {
        let file = std::path::absolute(&self.path).unwrap_or_else(|_| self.path.clone());
        file.parent().map(Path::to_owned).unwrap_or_default()
    }

    fn resolve_paths(&mut self) {
        let folder = self.folder();
        self.control.resolve_paths(&folder);
        let arrays = self.arrays.value.iter_mut();
        let drives = arrays.flat_map(|array| array.drives.iter_mut().chain(&mut array.spares));
        // Only drives in memory are counted, so that a reload of other lists does not rename them.
        let mut numbers = 0..;
        for drive in drives {
            drive.value = match is_memory(drive) && !drive.contains('#') {
                true => format!("{}#{}", drive.value, numbers.next().unwrap_or(0)),
                false => resolve_drive(drive, &folder),
            };
        }
    }

    /// Puts the file and the line of `place` before a message.
    pub(crate) fn locate<T>(&self, place: &At<T>, message: impl Display) -> String {
        located(&self.path, place.line, message)
    }

    /// Likewise, before an error that the line led to.
    pub(crate) fn blame<T>(&self, place: &At<T>, error: Error) -> Error {
        error.code.because(self.locate(place, error))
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
}

impl Array {
    pub fn spec(&self) -> ArraySpec {
        let plain = |names: &[At<String>]| names.iter().map(|name| name.value.clone()).collect();
        ArraySpec {
            name: self.name.value.clone(),
            drives: plain(&self.drives),
            spares: plain(&self.spares),
            chunk_bytes: self.chunk.as_ref().map_or(32 << 10, |chunk| chunk.0),
        }
    }

    pub fn drives_and_spares(&self) -> impl Iterator<Item = &At<String>> {
        self.drives.iter().chain(&self.spares)
    }

    /// Whether it starts blank each time, and so needs no `create`.
    pub fn is_in_memory(&self) -> bool {
        self.drives_and_spares().all(|drive| is_memory(drive))
    }
}

/// Half of the allowed cores, and at most 8. They are the last, since Linux is busiest on the first.
pub(crate) fn default_cores() -> Vec<usize> {
    let mut cores = remora_loop::allowed_cores();
    cores.split_off(cores.len().saturating_sub((cores.len() / 2).clamp(1, 8)))
}

/// Whether the drive is lost when the process ends.
pub(crate) fn is_memory(drive: &str) -> bool {
    drive.starts_with("memory:")
}

/// Whether the drive is a file or a block device.
pub(crate) fn is_path(drive: &str) -> bool {
    !["memory:", "vfio:", "spdk:"].iter().any(|scheme| drive.starts_with(scheme))
}

/// A drive's name, with a relative path taken to start at `folder`.
pub(crate) fn resolve_drive(drive: &str, folder: &Path) -> String {
    match is_path(drive) && !drive.is_empty() {
        true => folder.join(drive).components().collect::<PathBuf>().display().to_string(),
        false => drive.to_owned(),
    }
}
