//! Volumes and requests for this folder's tests.

use std::future::ready;
use std::ops::Range;
use std::sync::Arc;

use remora_block::{
    Allocation, BlockError, ByteRange, Export, Operation, Request, Store, Volume, VolumeId,
};
use remora_loop::LocalFuture;
use remora_pages::{PageMut, Pages};

use crate::contents::volumes::example_volume;

/// A request to volume 0, with no data.
pub fn request(operation: Operation, pages: Range<u64>) -> Request {
    let range = ByteRange::of_pages(pages);
    Request { tag: 0, volume: VolumeId(0), range, operation, pages: Vec::new() }
}

/// The example volume, which cannot be changed. Each page holds the low byte of its number.
pub fn export(id: VolumeId) -> Export {
    let volume = Volume { id, ..Arc::into_inner(example_volume()).unwrap() };
    Export { volume: Arc::new(volume), store: Arc::new(Numbered) }
}

struct Numbered;

fn refuse<T: 'static>() -> LocalFuture<Result<T, BlockError>> {
    Box::pin(ready(Err(BlockError::Unavailable)))
}

impl Store for Numbered {
    fn read(&self, pages: Range<u64>) -> LocalFuture<Result<Pages, BlockError>> {
        let page = |number: u64| PageMut::copy_of(&[number.to_le_bytes()[0]; _]).freeze();
        Box::pin(ready(Ok(pages.map(page).collect())))
    }

    fn write(&self, _: ByteRange, _: Pages) -> LocalFuture<Result<(), BlockError>> {
        refuse()
    }

    fn zero(&self, _: ByteRange) -> LocalFuture<Result<(), BlockError>> {
        refuse()
    }

    fn allocation(&self, range: ByteRange) -> Result<Allocation, BlockError> {
        Ok(Allocation { mapped: true, bytes: range.length })
    }

    fn note(&self) -> LocalFuture<Result<Vec<u8>, BlockError>> {
        refuse()
    }

    fn save_note(&self, _: Vec<u8>) -> LocalFuture<Result<(), BlockError>> {
        refuse()
    }
}
