//! What commands do to volumes.

use std::pin::pin;
use std::rc::Rc;

use futures_lite::future::or;
use remora_block::{ByteRange, SECTOR_SIZE};
use remora_cache::Cache;
use remora_drives::Size;

use super::arrays::Arrays;
use super::current::CurrentConfig;
use super::exports::{Exports, Served};
use super::lock::ChangeLock;
use super::protocols::Targets;
use super::report::Reporter;
use crate::config::{self, DEFAULT_BLOCK_SIZE, MAX_VOLUMES};
use crate::error::{Code, Error, Result};
use crate::name;
use crate::requests::{Deleted, Hint, Hinted, NewSize, NewVolume};
use crate::status::VolumeStatus;

fn invalid(why: String) -> Error {
    Code::Invalid.because(why)
}

pub struct Volumes {
    arrays: Rc<Arrays>,
    exports: Rc<Exports>,
    reporter: Reporter,
    cache: Cache,
    config: CurrentConfig,
    changes: ChangeLock,
    targets: Targets,
}

impl Volumes {
    pub(super) fn new(
        arrays: Rc<Arrays>,
        exports: Rc<Exports>,
        cache: Cache,
        config: CurrentConfig,
        changes: ChangeLock,
        targets: Targets,
    ) -> Self {
        let reporter = Reporter::new(exports.clone(), cache.clone(), targets);
        Self { arrays, exports, reporter, cache, config, changes, targets }
    }

    pub async fn create(&self, name: &str, wanted: NewVolume) -> Result<VolumeStatus> {
        name::check(name).map_err(invalid)?;
        let size_bytes = config::volume_bytes(Size(wanted.size_bytes)).map_err(invalid)?;
        let block_size = wanted.block_size.unwrap_or(DEFAULT_BLOCK_SIZE);
        config::check_block_size(block_size).map_err(invalid)?;
        let _lock = self.changes.lock().await;
        let running = self.arrays.get(wanted.array.as_deref())?;
        let array_name = running.name();
        match self.exports.get(name) {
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
                self.check_name_is_free(name)?;
                self.check_count(1)?;
                let volume = remora_raid::NewVolume { name: name.into(), size_bytes, block_size };
                self.create_all(array_name, vec![volume]).await?;
                self.exports.refresh().await;
            }
        }
        self.reporter.volume(name).await
    }

    pub async fn resize(&self, name: &str, wanted: NewSize) -> Result<VolumeStatus> {
        let size_bytes = config::volume_bytes(Size(wanted.size_bytes)).map_err(invalid)?;
        let _lock = self.changes.lock().await;
        let Served { array, volume } = self.exports.get(name)?;
        if size_bytes < volume.size() {
            let why = format!("{name} has {}, and a volume never shrinks", Size(volume.size()));
            return Err(Code::Refused.because(why));
        }
        if size_bytes > volume.size() {
            self.grow(&array, name, size_bytes).await?;
        }
        self.reporter.volume(name).await
    }

    /// Returns when the volume's space is free. Other changes wait only until it has no name.
    pub async fn delete(&self, name: &str) -> Result<Deleted> {
        let lock = self.changes.lock().await;
        let Served { array, volume } = match self.exports.get(name) {
            Err(Error { code: Code::NotFound, .. }) => return Ok(Deleted { deleted: false }),
            found => found?,
        };
        let config = self.config.get();
        if let Some(mention) = config.mention_of(name) {
            let why = format!("{name} is named in the configuration: remove it there, and reload");
            return Err(config.blame(mention, Code::Refused.because(why)));
        }
        if let Some(hosts) = self.targets.attached_hosts().await.get(&volume.id) {
            let why = format!("{name} is attached by {}: detach it first", hosts.join(", "));
            return Err(Code::Refused.because(why));
        }
        let holder = &self.arrays.get(Some(&array))?.array;
        self.exports.withdraw(&volume).await;
        let mut deletion = pin!(holder.delete_volume(name));
        let is_exported = || holder.exports().iter().any(|it| it.volume.id == volume.id);
        let until_unlisted = async {
            while is_exported() {
                holder.changed().await;
            }
            None
        };
        let outcome = or(async { Some(deletion.as_mut().await) }, until_unlisted).await;
        // If that failed, the volume is served again.
        self.exports.refresh().await;
        let has_ended = outcome.transpose()?.is_some();
        tracing::info!(event = "volume_deleted", array, volume = name, "deleted a volume");
        drop(lock);
        if !has_ended {
            deletion.await?;
        }
        Ok(Deleted { deleted: true })
    }

    pub async fn hint(&self, name: &str, Hint { ranges }: Hint) -> Result<Hinted> {
        let volume = self.exports.get(name)?.volume;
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

    pub(super) fn check_count(&self, more: usize) -> Result<()> {
        match self.exports.count() + more {
            ..=MAX_VOLUMES => Ok(()),
            _ => Err(Code::Refused.because(format!("a node has at most {MAX_VOLUMES} volumes"))),
        }
    }

    fn check_name_is_free(&self, name: &str) -> Result<()> {
        let config = self.config.get();
        let configured = config.volumes.iter().find(|volume| volume.name.value == name);
        let home = configured.map(|volume| config.array_of(volume).name.as_str());
        match self.arrays.failed_holders_of(name, home).next() {
            None => Ok(()),
            Some(array) => {
                let why = format!("{name} may be on array {array}, which has failed");
                Err(Code::Unavailable.because(why))
            }
        }
    }

    /// The caller holds the lock on changes, and refreshes the exports afterwards.
    pub(super) async fn create_all(
        &self,
        array: &str,
        volumes: Vec<remora_raid::NewVolume>,
    ) -> Result<()> {
        self.arrays.get(Some(array))?.array.create_volumes(volumes.clone()).await?;
        for remora_raid::NewVolume { name: volume, size_bytes, .. } in volumes {
            tracing::info!(event = "volume_created", array, volume, size_bytes, "created a volume");
        }
        Ok(())
    }

    /// The caller holds the lock on changes.
    pub(super) async fn grow(&self, array: &str, volume: &str, size_bytes: u64) -> Result<()> {
        self.arrays.get(Some(array))?.array.resize_volume(volume, size_bytes).await?;
        self.cache.resized().await;
        tracing::info!(event = "volume_resized", array, volume, size_bytes, "grew a volume");
        Ok(())
    }
}
