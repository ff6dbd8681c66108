//! What commands do to volumes.

use remora_block::{ByteRange, SECTOR_SIZE};

use super::Node;
use super::exports::Served;
use crate::config::{self, DEFAULT_BLOCK_SIZE, MAX_VOLUMES};
use crate::control::requests::{Deleted, Hint, Hinted, NewSize, NewVolume};
use crate::error::{Code, Error, Result};
use crate::status::VolumeStatus;
use crate::{Size, name};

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
        let (array_name, _) = self.array(wanted.array.as_deref())?;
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
                self.check_name_is_free(name)?;
                self.check_count(1)?;
                let volume = remora_raid::NewVolume { name: name.into(), size_bytes, block_size };
                self.create_all(array_name, vec![volume]).await?;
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
            self.grow(&array, name, size_bytes).await?;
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
        tracing::info!(event = "volume_deleted", array, volume = name, "deleted a volume");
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

    pub(super) fn check_count(&self, more: usize) -> Result<()> {
        match self.served.borrow().len() + more {
            ..=MAX_VOLUMES => Ok(()),
            _ => Err(Code::Refused.because(format!("a node has at most {MAX_VOLUMES} volumes"))),
        }
    }

    /// A blank namesake would be given to the hosts of a volume whose array is down. Of an array
    /// with no label to read, only the configuration can tell.
    fn check_name_is_free(&self, name: &str) -> Result<()> {
        let config = self.config();
        let configured = config.volumes.iter().find(|volume| volume.name.value == name);
        let home = configured.map(|volume| &config.array_of(volume).name.value);
        for (array, handle) in self.arrays.iter().filter(|(_, array)| !array.is_serving()) {
            if handle.has_volume(name) == Some(true) || home == Some(array) {
                let why = format!("{name} may be on array {array}, which has failed");
                return Err(Code::Unavailable.because(why));
            }
        }
        Ok(())
    }

    pub(super) async fn create_all(
        &self,
        array: &str,
        volumes: Vec<remora_raid::NewVolume>,
    ) -> Result<()> {
        self.array(Some(array))?.1.create_volumes(volumes.clone()).await?;
        for remora_raid::NewVolume { name: volume, size_bytes, .. } in volumes {
            tracing::info!(event = "volume_created", array, volume, size_bytes, "created a volume");
        }
        Ok(())
    }

    pub(super) async fn grow(&self, array: &str, volume: &str, size_bytes: u64) -> Result<()> {
        self.array(Some(array))?.1.resize_volume(volume, size_bytes).await?;
        self.cache.resized().await;
        tracing::info!(event = "volume_resized", array, volume, size_bytes, "grew a volume");
        Ok(())
    }
}
