//! The block interface: what a protocol sees of a volume, and what the cache sees of an array.
//!
//! ```text
//! nvmf, iscsi --Blocks, BlockQueue--> cache --Store--> raid
//! ```
//!
//! Data always travels as whole pages that line up with the volume: the byte at offset `n` is
//! at `n % PAGE_SIZE` in its page. Bytes of the first and last page that lie outside a
//! request's range mean nothing, and must never be sent to a host or kept.

mod blocks;
mod ram;
mod range;
mod request;
mod store;
mod volume;

pub use blocks::{BlockQueue, Blocks};
pub use ram::RamBlocks;
pub use range::{ByteRange, SECTOR_SIZE};
pub use request::{
    Allocation, BlockError, Completion, MAX_TRANSFER_BYTES, Operation, Outcome, Request, Retention,
};
pub use store::{Export, Store};
pub use volume::{Volume, VolumeCounters, VolumeId};
