//! From a file's bytes to a valid configuration.

use std::path::Path;

use super::document::Config;
use super::drive_names::{is_memory, resolve_drive};
use super::mistake::Mistake;
use super::{check, yaml};
use crate::error::Result;

impl Config {
    /// Reads and validates a file.
    pub fn load(path: &Path) -> Result<Self> {
        Self::from_bytes(&yaml::read_file(path)?, path)
    }

    /// Validates `text` as if it were a file in `folder`.
    pub fn from_yaml(text: &str, folder: &Path) -> Result<Self> {
        Self::from_bytes(text.as_bytes(), &folder.join("remora.yaml"))
    }

    pub(super) fn from_bytes(bytes: &[u8], path: &Path) -> Result<Self> {
        let build = || {
            let mut config: Self = yaml::read(bytes)?;
            config.path = path.to_owned();
            config.resolve_paths();
            check::all(&mut config)?;
            Ok(config)
        };
        build().map_err(|mistake: Mistake| mistake.in_file(path))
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
}
