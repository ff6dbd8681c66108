//! The rules that a configuration keeps beyond its shape. None of them touches a drive.

use std::collections::HashMap;
use std::fmt::Debug;
use std::hash::Hash;

use super::{Array, At, Config, MAX_VOLUMES, Mistake, Volume, is_memory};
use crate::{Size, name};

const MIN_CACHE_PER_REACTOR: u64 = 1 << 20;

type Checked = Result<(), Mistake>;

/// Refuses the second of two equal values.
pub(super) fn unique<'a, T: Eq + Hash + Debug + 'a>(
    what: &str,
    values: impl IntoIterator<Item = &'a At<T>>,
) -> Checked {
    let mut lines = HashMap::new();
    values.into_iter().try_for_each(|item| match lines.insert(&item.value, item.line) {
        None => Ok(()),
        Some(first) => Err(item.mistake(format!(
            "{what} {:?} is listed twice, first on line {first}: remove or change one",
            item.value
        ))),
    })
}

pub(super) fn names<'a>(
    what: &str,
    names: impl Iterator<Item = &'a At<String>> + Clone,
) -> Checked {
    names.clone().try_for_each(|name| name::check(name).map_err(|why| name.mistake(why)))?;
    unique(what, names)
}

impl Config {
    pub(super) fn check(&self) -> Checked {
        self.check_reactors()?;
        if self.arrays.is_empty() {
            return Err(self.arrays.mistake("there are no arrays: list at least one"));
        }
        names("array", self.arrays.iter().map(|array| &array.name))?;
        self.arrays.iter().try_for_each(check_array)?;
        unique("drive", self.arrays.iter().flat_map(Array::drives_and_spares))?;
        if let Some(volume) = self.volumes.get(MAX_VOLUMES) {
            return Err(volume.name.mistake(format!("a node has at most {MAX_VOLUMES} volumes")));
        }
        names("volume", self.volumes.iter().map(|volume| &volume.name))?;
        self.volumes.iter().try_for_each(|volume| self.check_volume(volume))?;
        unique("address", self.listeners().filter(|address| address.port() != 0))
    }

    fn check_reactors(&self) -> Checked {
        if let Some(cores) = &self.reactors.cores {
            let allowed = remora_loop::allowed_cores();
            if let Some(core) = cores.iter().find(|core| !allowed.contains(core)) {
                return Err(core.mistake(format!(
                    "core {} is not available to this process: choose from {allowed:?}",
                    core.value
                )));
            }
            if cores.is_empty() {
                return Err(cores.mistake("there are no cores: list some, or remove `cores`"));
            }
            unique("core", cores.iter())?;
        }
        let least = Size(MIN_CACHE_PER_REACTOR * self.cores().len() as u64);
        let size = &self.cache.size;
        if size.value < least {
            let message = format!("a cache of {} is too small: give at least {least}", size.value);
            return Err(size.mistake(message));
        }
        Ok(())
    }

    fn check_volume(&self, volume: &Volume) -> Checked {
        let arrays: Vec<&str> = self.arrays.iter().map(|array| array.name.as_str()).collect();
        let choices = || format!("choose from {}", arrays.join(", "));
        match &volume.array {
            Some(array) if !arrays.contains(&array.as_str()) => {
                let message = format!("there is no array {:?}: {}", array.value, choices());
                return Err(array.mistake(message));
            }
            None if arrays.len() > 1 => {
                return Err(volume
                    .name
                    .mistake(format!("add the volume's `array`: {}", choices())));
            }
            _ => {}
        }
        if let Some(block_size) = &volume.block_size {
            check_block_size(block_size.value).map_err(|why| block_size.mistake(why))?;
        }
        volume_bytes(volume.size.value).map(drop).map_err(|why| volume.size.mistake(why))
    }
}

fn check_array(array: &Array) -> Checked {
    if array.drives.len() < 3 {
        let message = format!("RAID-5 needs at least 3 drives, not {}", array.drives.len());
        return Err(array.name.mistake(message));
    }
    let is_unfit =
        |drive: &&At<String>| drive.trim().is_empty() || drive.contains(char::is_control);
    if let Some(drive) = array.drives_and_spares().find(is_unfit) {
        return Err(drive.mistake("a drive's name cannot be empty, or hold a control character"));
    }
    let in_memory = array.drives_and_spares().find(|drive| is_memory(drive));
    if let Some(drive) = in_memory.filter(|_| !array.is_in_memory()) {
        return Err(drive.mistake(
            "a `memory:` drive is blank after every stop, so it cannot be in an array with \
             lasting drives: use a file",
        ));
    }
    if let Some(rate) = &array.rate_limit {
        check_rate(rate.value).map_err(|why| rate.mistake(why))?;
    }
    match &array.chunk {
        Some(chunk) if !chunk.0.is_power_of_two() || !(4 << 10..=1 << 20).contains(&chunk.0) => {
            Err(chunk.mistake("a chunk is a power of two from 4KiB to 1MiB, such as 32KiB"))
        }
        _ => array.spec().check().map_err(|error| array.name.mistake(error.to_string())),
    }
}

/// A volume's size, rounded up to whole pages.
pub fn volume_bytes(size: Size) -> Result<u64, String> {
    match size.0.checked_next_multiple_of(remora_pages::PAGE_BYTES) {
        Some(bytes) if size.0 >= remora_pages::PAGE_BYTES => Ok(bytes),
        _ => Err(format!("a volume cannot be {size}: give a unit, as in 100GiB")),
    }
}

pub fn check_block_size(bytes: u32) -> Result<(), String> {
    match bytes {
        512 | 4096 => Ok(()),
        _ => Err(format!("a block is 512 or 4096 bytes, not {bytes}")),
    }
}

pub fn check_rate(rate: Size) -> Result<(), String> {
    match rate.0 {
        ..4096 => Err(format!("at {rate} a second a rebuild would never end: try 100MiB")),
        _ => Ok(()),
    }
}
