//! The extents that a `Zero` has passed over, because their store holds nothing there.
//!
//! The cache changes only after the store. So another host's change may have emptied such an extent
//! while its owner still has the old pages. The `Zero` therefore ends by waiting, once at each
//! owner, for the changes that are under way in what it skipped.

use std::ops::Range;

use remora_block::ByteRange;

#[derive(Default)]
pub struct Skipped {
    /// From the first byte that was skipped to the last.
    bytes: Range<u64>,
    owners_left: usize,
}

impl Skipped {
    /// Adds bytes that lie after all earlier ones.
    pub fn add(&mut self, bytes: Range<u64>, extent_bytes: u64, reactors: usize) {
        let start = if self.bytes.is_empty() { bytes.start } else { self.bytes.start };
        self.bytes = start..bytes.end;
        self.owners_left = self.range().split(extent_bytes).take(reactors).count();
    }

    pub fn has_waits(&self) -> bool {
        self.owners_left > 0
    }

    /// The range to wait for at the next owner. It starts in one of that owner's extents.
    pub fn next_wait(&mut self, extent_bytes: u64) -> ByteRange {
        let range = self.range();
        self.owners_left -= 1;
        self.bytes.start = (range.offset + 1).next_multiple_of(extent_bytes);
        range
    }

    fn range(&self) -> ByteRange {
        ByteRange::new(self.bytes.start, self.bytes.end - self.bytes.start)
    }
}
