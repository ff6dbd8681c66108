//! A volume that is served read-only, as the cache sees it.

use std::future::ready;
use std::ops::Range;

use remora_block::{Allocation, BlockError, ByteRange, Store};
use remora_loop::{LocalFuture, PerReactor};
use remora_pages::Pages;

use super::reader::RescueReader;
use crate::error::BlockResult;

use crate::layout::Geometry;
use crate::units::Address;
use crate::volumes::{ExtentMap, VolumeRecord};

pub(super) struct RescueStore {
    readers: PerReactor<RescueReader>,
    geometry: Geometry,
    extents: ExtentMap,
    reservations: Vec<u8>,
}

impl RescueStore {
    pub(super) fn new(
        readers: PerReactor<RescueReader>,
        geometry: &Geometry,
        volume: &VolumeRecord,
    ) -> Self {
        let extents = ExtentMap::new(volume, geometry.extent_bytes());
        Self { readers, geometry: *geometry, extents, reservations: volume.reservations.clone() }
    }
}

/// The protocols tell hosts that the volume is write-protected, so only a program gets this far.
fn refuse() -> LocalFuture<BlockResult<()>> {
    Box::pin(ready(Err(BlockError::OutOfRange)))
}

impl Store for RescueStore {
    fn read(&self, pages: Range<u64>) -> LocalFuture<BlockResult<Pages>> {
        let (reader, range) = (
            self.readers.get().ok_or(BlockError::Unavailable),
            self.extents.translate(ByteRange::of_pages(pages)),
        );
        Box::pin(async move {
            let range = range?;
            reader?.read(Address(range.pages().start), range.page_count()).await
        })
    }

    fn write(&self, _: ByteRange, _: Pages) -> LocalFuture<BlockResult<()>> {
        refuse()
    }

    fn zero(&self, _: ByteRange) -> LocalFuture<BlockResult<()>> {
        refuse()
    }

    fn allocation(&self, range: ByteRange) -> BlockResult<Allocation> {
        let reader = self.readers.get().ok_or(BlockError::Unavailable)?;
        Ok(self
            .geometry
            .allocation(self.extents.translate(range)?, |stripe| reader.is_allocated(stripe)))
    }

    fn is_unwritten(&self, pages: Range<u64>) -> bool {
        let range = ByteRange::of_pages(pages);
        self.allocation(range) == Ok(Allocation { mapped: false, bytes: range.length })
    }

    fn note(&self) -> LocalFuture<BlockResult<Vec<u8>>> {
        Box::pin(ready(Ok(self.reservations.clone())))
    }

    fn save_note(&self, _: Vec<u8>) -> LocalFuture<BlockResult<()>> {
        refuse()
    }

    fn is_read_only(&self) -> bool {
        true
    }
}
