//! The mirrored tables: checksums, the stripe map, and the directories that vouch for both.
//!
//! Every sector of a table page has its own checksum and version. A torn write therefore leaves
//! each sector old or new, and replaying the journal mends either, so pages are overwritten in
//! place. A directory holds the versions of the pages below it, and the label that of the topmost.
//! That shows up a dropped write, and tells a page never written from one that is lost.

mod checksums;
mod copies;
mod resident;

pub(crate) use checksums::{ChecksumCache, Checksums};
pub(crate) use copies::Version;
pub(crate) use resident::{Mapping, Tables};

/// How many 32-bit entries a table page holds.
pub(crate) const ENTRIES_PER_PAGE: usize = 1008;
/// What every entry of a sector reads as when no copy of that sector is left.
const LOST: u32 = u32::MAX;

/// A page of any table. Extent `n` has its checksums in page `n`; map and directories follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TablePage(pub u64);

type Entries = [u32; ENTRIES_PER_PAGE];
