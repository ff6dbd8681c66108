//! The rules that a configuration keeps beyond its shape. None of them touches a drive.

use std::fs;
use std::path::{Path, PathBuf};

use remora_drives::Size;
use rustix::fs::Access;

use super::document::Config;
use super::drive_names::is_memory;
use super::hosts;
use super::limits::MAX_VOLUMES;
use super::lists::{names, unique};
use super::mistake::{Mistake, located};
use super::sections::{Array, Volume};
use super::yaml::At;

const MIN_CACHE_PER_REACTOR: u64 = 1 << 20;

type Checked = Result<(), Mistake>;

/// It also reads the hosts' secrets, and notes warnings.
pub(super) fn all(config: &mut Config) -> Checked {
    check_reactors(config)?;
    if config.arrays.is_empty() {
        return Err(config.arrays.mistake("there are no arrays: list at least one"));
    }
    names("array", config.arrays.iter().map(|array| &array.name))?;
    config.arrays.iter().try_for_each(check_array)?;
    unique("drive", config.arrays.iter().flat_map(Array::drives_and_spares))?;
    if let Some(volume) = config.volumes.get(MAX_VOLUMES) {
        return Err(volume.name.mistake(format!("a node has at most {MAX_VOLUMES} volumes")));
    }
    names("volume", config.volumes.iter().map(|volume| &volume.name))?;
    config.volumes.iter().try_for_each(|volume| check_volume(config, volume))?;
    unique("address", config.listeners().filter(|address| address.port() != 0))?;
    check_hosts(config)?;
    check_control(config)
}

fn check_reactors(config: &Config) -> Checked {
    if let Some(cores) = &config.reactors.cores {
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
    let least = Size(MIN_CACHE_PER_REACTOR * config.cores().len() as u64);
    let size = &config.cache.size;
    if size.value < least {
        let message = format!("a cache of {} is too small: give at least {least}", size.value);
        return Err(size.mistake(message));
    }
    Ok(())
}

fn check_volume(config: &Config, volume: &Volume) -> Checked {
    let arrays: Vec<&str> = config.arrays.iter().map(|array| array.name.as_str()).collect();
    let choices = || format!("choose from {}", arrays.join(", "));
    match &volume.array {
        Some(array) if !arrays.contains(&array.as_str()) => {
            let message = format!("there is no array {:?}: {}", array.value, choices());
            return Err(array.mistake(message));
        }
        None if arrays.len() > 1 => {
            return Err(volume.name.mistake(format!("add the volume's `array`: {}", choices())));
        }
        _ => {}
    }
    if let Some(block_size) = &volume.block_size {
        check_block_size(block_size.value).map_err(|why| block_size.mistake(why))?;
    }
    volume_bytes(volume.size.value).map(drop).map_err(|why| volume.size.mistake(why))
}

fn check_array(array: &Array) -> Checked {
    check_shape(array)?;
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
        _ => check_spec(array),
    }
}

/// By default a stripe spans all that are listed, which may be too many once the array has grown.
fn check_spec(array: &Array) -> Checked {
    let (spec, mut shape) = (array.spec(), array.shape());
    let Err(error) = spec.check_shaped(shape) else { return Ok(()) };
    shape.width = shape.width.or(Some(shape.parity + 2));
    let advice = match spec.check_shaped(shape) {
        Ok(()) => ", unless `width` makes the stripes narrower",
        Err(_) => "",
    };
    Err(array.name.mistake(format!("{error}{advice}")))
}

fn check_shape(array: &Array) -> Checked {
    if let Some(parity) = array.parity.as_ref().filter(|parity| !matches!(parity.value, 1 | 2)) {
        return Err(parity.mistake(format!("the parity is 1 or 2, not {}", parity.value)));
    }
    let (parity, drives) = (array.shape().parity, array.drives.len());
    let (level, least) = (parity + 4, parity + 2);
    if drives < least {
        let message = format!("RAID-{level} needs at least {least} drives, not {drives}");
        return Err(array.name.mistake(message));
    }
    match &array.width {
        Some(width) if !(least..=drives).contains(&width.value) => Err(width.mistake(format!(
            "with {drives} drives and parity {parity}, the width is from {least} to {drives}, not {}",
            width.value
        ))),
        _ => Ok(()),
    }
}

fn check_hosts(config: &mut Config) -> Checked {
    let folder = config.folder();
    let Some(hosts) = &mut config.hosts else { return check_open_access(config) };
    if config.allow_any_host.value {
        let message = "`allow_any_host` contradicts `hosts`: remove one of them";
        return Err(config.allow_any_host.mistake(message));
    }
    let warnings = hosts::check_all(hosts, &config.volumes, &config.path, folder)?;
    config.warnings =
        warnings.iter().map(|it| located(&config.path, it.line, &it.message)).collect();
    Ok(())
}

fn check_open_access(config: &Config) -> Checked {
    match config.exposed_listener().filter(|_| !config.allow_any_host.value) {
        None => Ok(()),
        Some(address) => Err(address.mistake(format!(
            "anyone who can reach {} could read and write every volume: list who may under \
             `hosts`, or set `allow_any_host: true`",
            address.value
        ))),
    }
}

/// A program that cannot be run is only a warning: hosts are served without it.
fn check_control(config: &mut Config) -> Checked {
    let real = |path: &Path| fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    let drives = config.arrays.iter().flat_map(Array::drives_and_spares);
    let others = [&config.path, &config.control.socket].into_iter();
    let others = others.chain(config.control.notify.as_deref()).map(PathBuf::as_path);
    let mut taken = drives.map(|drive| Path::new(&drive.value)).chain(others);
    let history = real(&config.history_path());
    if taken.any(|path| real(path) == history) {
        let line = config.control.history.as_ref().map_or(0, |it| it.line);
        let shown = history.display();
        let message = format!("{shown} has another use: give `control.history` its own file");
        return Err(Mistake { line, message });
    }
    if let Some(program) = &config.control.notify
        && let Some(why) = why_not_runnable(program)
    {
        let message = format!("{} {why}, so nobody is told of events", program.display());
        config.warnings.push(config.locate(program, message));
    }
    Ok(())
}

fn why_not_runnable(program: &Path) -> Option<&'static str> {
    match fs::metadata(program) {
        Err(_) if program.to_string_lossy().contains(' ') => {
            Some("is not found (`notify` takes a program, with no arguments)")
        }
        Err(_) => Some("is not found"),
        Ok(found) if !found.is_file() => Some("is not a program"),
        Ok(_) => rustix::fs::access(program, Access::EXEC_OK)
            .err()
            .map(|_| "may not be run by this user (see `chmod +x`)"),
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
