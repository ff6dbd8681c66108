//! What commands do to volumes.

use remora_raid::Array;
use remora_reactor::block::{ByteRange, SECTOR_SIZE};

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
            Err(unknown) if unknown.code != Code::NotFound => return Err(unknown),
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

    pub(super) fn check_count(&self, more: usize) -> Result<()> {
        match self.served.borrow().len() + more {
            ..=MAX_VOLUMES => Ok(()),
            _ => Err(Code::Refused.because(format!("a node has at most {MAX_VOLUMES} volumes"))),
        }
    }

    pub(super) async fn grow(&self, array: &Array, name: &str, size_bytes: u64) -> Result<()> {
        array.resize_volume(name, size_bytes).await?;
        self.cache.resized().await;
        tracing::info!(volume = name, size_bytes, "grew a volume");
        Ok(())
    }
}
