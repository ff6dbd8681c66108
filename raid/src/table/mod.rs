//! The mirrored tables: checksums, the stripe map, and the directories that vouch for both.
//!
//! Every sector of a table page has its own checksum and version. A torn write therefore leaves
//! each sector old or new, and replaying the journal repairs either, so pages are overwritten in
//! place. A directory holds the versions of the pages below it, and the label that of the topmost.
//! That shows up a dropped write, and tells a page never written from one that is lost.

mod checksums;
mod copies;
mod mapping;
mod resident;
mod tables;

pub(crate) use checksums::{ChecksumCache, Checksums};
pub(crate) use mapping::Mapping;
pub(crate) use tables::Tables;
