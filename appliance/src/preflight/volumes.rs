//! Whether the configuration's volumes could be provided.

use std::collections::BTreeMap;

use remora_drives::Size;
use remora_raid::{ArrayState, Dimensions, Inspection};

use super::running::Running;
use crate::config::{self, Config, MAX_VOLUMES};
use crate::error::{Code, Result};

/// The volumes that an array has, and its room for more.
#[derive(Clone)]
pub struct Room {
    array: String,
    extent_bytes: u64,
    free_bytes: u64,
    volumes: BTreeMap<String, Existing>,
}

#[derive(Clone, Copy)]
struct Existing {
    size_bytes: u64,
    block_size: u32,
}

impl Room {
    pub fn blank(array: &str, dimensions: &Dimensions) -> Self {
        let Dimensions { extent_bytes, capacity_bytes: free_bytes, .. } = *dimensions;
        Self { array: array.into(), extent_bytes, free_bytes, volumes: BTreeMap::new() }
    }

    pub fn from_label(label: &Inspection) -> Self {
        let volumes = label.volumes.iter().map(|it| {
            (it.name.clone(), Existing { size_bytes: it.size_bytes, block_size: it.block_size })
        });
        let blank = Self::blank(&label.array, &label.dimensions);
        Self { free_bytes: label.free_bytes, volumes: volumes.collect(), ..blank }
    }

    pub fn from_status(running: &Running, name: &str) -> Option<Self> {
        let array = running.array(name).filter(|array| array.state != ArrayState::Failed)?;
        let own = running.status.as_ref()?.volumes.iter().filter(|volume| volume.array == name);
        let volumes = own.map(|it| {
            (it.name.clone(), Existing { size_bytes: it.size_bytes, block_size: it.block_size })
        });
        Some(Self {
            array: name.into(),
            extent_bytes: array.extent_bytes,
            free_bytes: array.free_bytes + array.freeing_bytes,
            volumes: volumes.collect(),
        })
    }

    /// Makes or grows the volume, on paper. Returns a warning, if there is one.
    fn provide(&mut self, config: &Config, wanted: &config::Volume) -> Result<Option<String>> {
        let name = &wanted.name.value;
        let size_bytes = config::volume_bytes(wanted.size.value).expect("the size was checked");
        let existing = self.volumes.get(name).copied();
        if let (Some(asked), Some(Existing { block_size: had, .. })) =
            (&wanted.block_size, existing)
            && asked.value != had
        {
            let why =
                format!("{name} was made with blocks of {had} bytes, and keeps them: write {had}");
            return Err(config.blame(asked, Code::Invalid.because(why)));
        }
        let had_bytes = existing.map_or(0, |it| it.size_bytes);
        if size_bytes <= had_bytes {
            let message = format!("{name} has {}, and never shrinks", Size(had_bytes));
            return Ok((size_bytes < had_bytes).then(|| config.locate(&wanted.size, message)));
        }
        let most = had_bytes.next_multiple_of(self.extent_bytes) + self.free_bytes;
        if size_bytes > most {
            let (array, most) = (&self.array, most >> 20);
            let why = format!("array {array} has room for this volume to be {most}MiB at most");
            return Err(config.blame(&wanted.size, Code::NoSpace.because(why)));
        }
        self.free_bytes = most - size_bytes.next_multiple_of(self.extent_bytes);
        let block_size = existing.map_or(config::DEFAULT_BLOCK_SIZE, |it| it.block_size);
        self.volumes.insert(name.clone(), Existing { size_bytes, block_size });
        Ok(None)
    }
}

/// The volumes of an array that has no [`Room`] wait for it, and are not judged. Returns warnings.
pub fn check(config: &Config, mut rooms: Vec<Room>) -> Result<Vec<String>> {
    let count = |rooms: &[Room]| rooms.iter().map(|room| room.volumes.len()).sum::<usize>();
    let (before, mut warnings) = (count(&rooms), Vec::new());
    for wanted in &config.volumes {
        let (name, home) = (&wanted.name.value, &config.array_of(wanted).name.value);
        let Some(home) = rooms.iter().position(|room| room.array == *home) else { continue };
        let holds = |room: &Room| room.volumes.contains_key(name);
        if let Some(other) = rooms.iter().find(|room| holds(room)).filter(|_| !holds(&rooms[home]))
        {
            let why = format!("{name} is on array {}, and cannot move: name that", other.array);
            return Err(config.blame(&wanted.name, Code::Invalid.because(why)));
        }
        warnings.extend(rooms[home].provide(config, wanted)?);
    }
    match count(&rooms) > MAX_VOLUMES.max(before) {
        true => Err(Code::Refused.because(format!("a node has at most {MAX_VOLUMES} volumes"))),
        false => Ok(warnings),
    }
}
