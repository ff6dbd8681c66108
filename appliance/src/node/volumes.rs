//! Volumes: those that the configuration asks for, those that commands do, and the cache's list.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use remora_raid::Array;
use remora_reactor::block::{ByteRange, Export, SECTOR_SIZE, Volume};

use super::Node;
use crate::config::{self, Config, MAX_VOLUMES};
use crate::control::requests::{Deleted, Hint, Hinted, NewSize, NewVolume};
use crate::error::{Code, Error, Result};
use crate::status::{Problem, VolumeStatus};
use crate::{Size, name};

const DEFAULT_BLOCK_SIZE: u32 = 512;

/// A volume that hosts can reach.
#[derive(Clone)]
pub struct Served {
    pub array: String,
    pub volume: Arc<Volume>,
}

/// A volume that is to be made, or grown.
struct Change {
    array: String,
    name: String,
    size_bytes: u64,
    block_size: u32,
}

fn invalid(why: String) -> Error {
    Code::Invalid.because(why)
}

impl Node {
    pub async fn create_volume(&self, name: &str, wanted: NewVolume) -> Result<VolumeStatus> {
        name::check(name).map_err(invalid)?;
        let size_bytes = config::volume_bytes(Size(wanted.size_bytes)).map_err(invalid)?;
        let block_size = wanted.block_size.unwrap_or(DEFAULT_BLOCK_SIZE);
        config::check_block_size(block_size).map_err(invalid)?;
        let _turn = self.take_turn().await;
        let (array_name, array) = self.array(wanted.array.as_deref())?;
        match self.served(name) {
            Ok(Served { array, volume })
                if (&*array, volume.size(), volume.block_size)
                    != (array_name, size_bytes, block_size) =>
            {
                return Err(Code::Refused.because(format!(
                    "{name} exists already, with {} on {array} in blocks of {} bytes",
                    Size(volume.size()),
                    volume.block_size
                )));
            }
            Ok(_) => {}
            Err(_) => {
                self.check_count(1)?;
                array.create_volume(name, size_bytes, block_size).await?;
                tracing::info!(volume = name, size_bytes, "created a volume");
                self.export_volumes().await;
            }
        }
        self.volume(name).await
    }

    pub async fn resize_volume(&self, name: &str, wanted: NewSize) -> Result<VolumeStatus> {
        let size_bytes = config::volume_bytes(Size(wanted.size_bytes)).map_err(invalid)?;
        let _turn = self.take_turn().await;
        let Served { array, volume } = self.served(name)?;
        if size_bytes < volume.size() {
            let why = format!("{name} has {}, and a volume never shrinks", Size(volume.size()));
            return Err(Code::Refused.because(why));
        }
        if size_bytes > volume.size() {
            self.grow(self.array(Some(&array))?.1, name, size_bytes).await?;
        }
        self.volume(name).await
    }

    pub async fn delete_volume(&self, name: &str) -> Result<Deleted> {
        let _turn = self.take_turn().await;
        let Served { array, volume } = match self.served(name) {
            Err(Error { code: Code::NotFound, .. }) => return Ok(Deleted { deleted: false }),
            found => found?,
        };
        let config = self.config();
        if let Some(mention) = config.mention_of(name) {
            let why = format!("{name} is named in the configuration: remove it there, and reload");
            return Err(config.blame(mention, Code::Refused.because(why)));
        }
        if let Some(hosts) = super::protocols::attached_hosts().await.get(&volume.id) {
            let why = format!("{name} is attached by {}: detach it first", hosts.join(", "));
            return Err(Code::Refused.because(why));
        }
        self.withdraw(&volume).await;
        let deleted = self.array(Some(&array))?.1.delete_volume(name).await;
        // If that failed, the volume is served again.
        self.export_volumes().await;
        deleted?;
        tracing::info!(volume = name, "deleted a volume");
        Ok(Deleted { deleted: true })
    }

    pub async fn hint(&self, name: &str, Hint { ranges }: Hint) -> Result<Hinted> {
        let volume = self.served(name)?.volume;
        let (size, sector) = (volume.size(), SECTOR_SIZE as u64);
        let in_sectors = ranges.iter().map(|range| {
            let end = range.offset.checked_add(range.length).filter(|&end| end <= size);
            let end = end.ok_or_else(|| invalid(format!("{name} ends at {}", Size(size))))?;
            let offset = range.offset / sector * sector;
            Ok(ByteRange::new(offset, end.next_multiple_of(sector) - offset))
        });
        let ranges: Vec<ByteRange> = in_sectors.collect::<Result<_>>()?;
        for &range in ranges.iter().filter(|range| range.length > 0) {
            self.cache
                .hint(volume.id, range)
                .await
                .map_err(|why| Code::Unavailable.because(why))?;
        }
        Ok(Hinted { bytes: ranges.iter().fold(0, |sum, range| sum.saturating_add(range.length)) })
    }

    /// While an array is down, nobody can say that a volume does not exist.
    pub(super) fn served(&self, name: &str) -> Result<Served> {
        self.served.borrow().get(name).cloned().ok_or_else(|| {
            match self.arrays.iter().find(|(_, array)| !array.is_serving()) {
                Some((array, _)) => Code::Unavailable
                    .because(format!("{name} may be on array {array}, which has failed")),
                None => Code::NotFound
                    .because(format!("there is no volume {name}: see `remora volume list`")),
            }
        })
    }

    fn check_count(&self, more: usize) -> Result<()> {
        match self.served.borrow().len() + more {
            ..=MAX_VOLUMES => Ok(()),
            _ => Err(Code::Refused.because(format!("a node has at most {MAX_VOLUMES} volumes"))),
        }
    }

    async fn grow(&self, array: &Array, name: &str, size_bytes: u64) -> Result<()> {
        array.resize_volume(name, size_bytes).await?;
        self.cache.resized().await;
        tracing::info!(volume = name, size_bytes, "grew a volume");
        Ok(())
    }

    /// Makes and grows the volumes that `config` lists, if there is room for all of them. Those of
    /// an array that has failed wait for it. Returns warnings.
    pub(super) async fn provide_volumes(&self, config: &Config) -> Result<Vec<String>> {
        let mut warnings = Vec::new();
        let changes = self.plan(config, &mut warnings).await?;
        let apply = async {
            for Change { array, name, size_bytes, block_size } in changes {
                let array = self.array(Some(&array))?.1;
                match self.served(&name) {
                    Ok(_) => self.grow(array, &name, size_bytes).await?,
                    Err(_) => array.create_volume(&name, size_bytes, block_size).await?,
                }
            }
            Ok(warnings)
        };
        let applied = apply.await;
        self.export_volumes().await;
        applied
    }

    async fn plan(&self, config: &Config, warnings: &mut Vec<String>) -> Result<Vec<Change>> {
        let mut rooms = self.rooms().await;
        let mut changes = Vec::new();
        for wanted in &config.volumes {
            let name = &wanted.name;
            let array = &config.array_of(wanted).name.value;
            self.array(Some(array)).map_err(|error| config.blame(name, error))?;
            let Some(room) = rooms.get_mut(array.as_str()) else { continue };
            let size_bytes = config::volume_bytes(wanted.size.value).map_err(invalid)?;
            let had_bytes = match self.served(name) {
                Ok(served) => {
                    check_unchanged(config, wanted, &served).map(|()| served.volume.size())?
                }
                Err(_) => 0,
            };
            if size_bytes < had_bytes {
                let message = format!("{} has {}, and never shrinks", name.value, Size(had_bytes));
                warnings.push(config.locate(&wanted.size, message));
            } else if size_bytes > had_bytes {
                room.take(had_bytes, size_bytes).map_err(|why| config.blame(&wanted.size, why))?;
                let block_size =
                    wanted.block_size.as_ref().map_or(DEFAULT_BLOCK_SIZE, |it| it.value);
                let (array, name) = (array.clone(), name.value.clone());
                changes.push(Change { array, name, size_bytes, block_size });
            }
        }
        self.check_count(changes.iter().filter(|it| self.served(&it.name).is_err()).count())?;
        Ok(changes)
    }

    /// Brings the cache's volumes in line with the arrays'.
    pub(super) async fn export_volumes(&self) {
        let all = self.arrays.iter().flat_map(|(_, array)| array.exports());
        let existing: BTreeSet<_> = all.map(|export| export.volume.id).collect();
        for Served { volume, .. } in self.all_served() {
            if !existing.contains(&volume.id) {
                self.withdraw(&volume).await;
            }
        }
        for export in self.admit_new_volumes() {
            self.cache.attach(export).await;
        }
    }

    pub(super) async fn withdraw(&self, volume: &Volume) {
        self.served.borrow_mut().remove(&volume.name);
        self.cache.detach(volume.id).await;
    }

    pub(super) fn all_served(&self) -> Vec<Served> {
        self.served.borrow().values().cloned().collect()
    }

    fn admit_new_volumes(&self) -> Vec<Export> {
        let (config, mut clashes) = (self.config(), Vec::new());
        let homes: BTreeMap<&str, &str> = (config.volumes.iter())
            .map(|volume| (volume.name.as_str(), config.array_of(volume).name.as_str()))
            .collect();
        let mut exports = Vec::new();
        for (array, handle) in &self.arrays {
            for export in handle.exports() {
                let name = &export.volume.name;
                // Access goes by name, so a namesake on another array must never stand in.
                let home = homes.get(name.as_str()).filter(|&home| home != array);
                let is_usurper = home.is_some_and(|home| self.may_hold(home, name));
                match self.served.borrow_mut().entry(name.clone()) {
                    Entry::Occupied(served) if served.get().volume.id == export.volume.id => {}
                    Entry::Vacant(place) if !is_usurper => {
                        place
                            .insert(Served { array: array.clone(), volume: export.volume.clone() });
                        exports.push(export);
                    }
                    _ => clashes.push(Problem {
                        what: format!("{name} on array {array} is not served: its name is taken"),
                        next: "Serve the arrays on different nodes, or delete the other volume."
                            .into(),
                    }),
                }
            }
        }
        self.clashes.replace(clashes);
        exports
    }

    fn may_hold(&self, array: &str, volume: &str) -> bool {
        self.array(Some(array)).is_ok_and(|(_, array)| {
            !array.is_serving() || array.exports().iter().any(|export| export.volume.name == volume)
        })
    }
}

fn check_unchanged(config: &Config, wanted: &config::Volume, served: &Served) -> Result<()> {
    let Served { array, volume } = served;
    if config.array_of(wanted).name.value != *array {
        let why = format!("{} is on array {array}, and cannot move: name that", volume.name);
        return Err(config.blame(&wanted.name, invalid(why)));
    }
    match &wanted.block_size {
        Some(block_size) if block_size.value != volume.block_size => {
            let (name, had) = (&volume.name, volume.block_size);
            let why =
                format!("{name} was made with blocks of {had} bytes, and keeps them: write {had}");
            Err(config.blame(block_size, invalid(why)))
        }
        _ => Ok(()),
    }
}
