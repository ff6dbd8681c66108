//! Lost pages as hosts know them: by volume and offset.

use std::ops::Range;

use rangemap::RangeSet;
use remora_pages::PAGE_BYTES;

use super::list::Volumes;
use super::record::VolumeRecord;
use crate::layout::Geometry;
use crate::lost_pages::{LostPages, MAX_LISTED_RANGES, merge};
use crate::status::LostRange;

impl Volumes {
    /// The parts of the volumes that these pages are.
    pub(crate) fn name_losses(&self, geometry: &Geometry, lost: &LostPages) -> Vec<LostRange> {
        let extent_pages = geometry.extent_pages() as u64;
        let mut volumes: Vec<_> =
            self.live().map(|it| (&it.name, within(it, extent_pages, lost))).collect();
        volumes.retain(|(_, ranges)| !ranges.is_empty());
        volumes.sort_by_key(|&(name, _)| name);
        let most = (MAX_LISTED_RANGES / volumes.len().max(1)).max(1);
        let describe = |(name, ranges): (&String, Vec<_>)| {
            let name = name.clone();
            merge(ranges, most).into_iter().map(move |pages| LostRange {
                volume: name.clone(),
                offset_bytes: pages.start * PAGE_BYTES,
                length_bytes: (pages.end - pages.start) * PAGE_BYTES,
            })
        };
        volumes.into_iter().flat_map(describe).collect()
    }
}

/// The lost pages of a volume, counted from its start.
fn within(volume: &VolumeRecord, extent_pages: u64, lost: &LostPages) -> Vec<Range<u64>> {
    let (mut own, mut offset) = (RangeSet::new(), 0);
    for run in &volume.runs {
        let first = run.first * extent_pages;
        let count = (run.count * extent_pages).min(volume.size_bytes / PAGE_BYTES - offset);
        for range in lost.overlapping(first..first + count) {
            let (start, end) = (range.start.max(first), range.end.min(first + count));
            own.insert(offset + start - first..offset + end - first);
        }
        offset += count;
    }
    own.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::super::record::Run;
    use super::*;

    #[test]
    fn pages_are_named_by_their_place_in_the_volume_and_end_with_it() {
        let volume = VolumeRecord {
            id: uuid::Uuid::nil(),
            name: "v".into(),
            size_bytes: 25 * PAGE_BYTES,
            block_size: 512,
            runs: vec![Run { first: 5, count: 2 }, Run { first: 1, count: 1 }],
            deleting: false,
            reservations: Vec::new(),
        };
        let lost = LostPages::from_iter([0..11, 13..40, 52..53, 69..75]);
        assert_eq!(within(&volume, 10, &lost), [2..3, 19..21, 23..25]);
    }
}
