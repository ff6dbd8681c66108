//! From a place in a volume to one in the array's address space.

use remora_block::{BlockError, ByteRange};

use super::record::{Run, VolumeRecord};
use crate::error::BlockResult;
use crate::units::Extent;

/// A volume's runs, each with how many of its extents come before.
#[derive(Default)]
pub(crate) struct ExtentMap {
    extent_bytes: u64,
    runs: Vec<(u64, Run)>,
}

impl ExtentMap {
    pub(crate) fn new(volume: &VolumeRecord, extent_bytes: u64) -> Self {
        let number = |before: &mut u64, &run: &Run| {
            Some((std::mem::replace(before, *before + run.count), run))
        };
        Self { extent_bytes, runs: volume.runs.iter().scan(0, number).collect() }
    }

    /// The runs from the one that has the volume's `nth` extent on.
    fn runs_from(&self, nth: u64) -> &[(u64, Run)] {
        &self.runs[self.runs.partition_point(|(before, run)| before + run.count <= nth)..]
    }

    /// Where a range within one of the volume's extents lies.
    pub(crate) fn translate(&self, range: ByteRange) -> BlockResult<ByteRange> {
        let (nth, offset) = (range.offset / self.extent_bytes, range.offset % self.extent_bytes);
        assert!(
            0 < range.length && offset + range.length <= self.extent_bytes,
            "{range:?} is not in one extent"
        );
        let (before, run) = self.runs_from(nth).first().ok_or(BlockError::OutOfRange)?;
        Ok(ByteRange::new((run.first + nth - before) * self.extent_bytes + offset, range.length))
    }

    /// The first byte of `range` that lies in a chosen extent. `next` gives the first
    /// of those from a given one on.
    pub(crate) fn find(
        &self,
        range: ByteRange,
        next: impl Fn(Extent) -> Option<Extent>,
    ) -> Option<u64> {
        let nth = range.offset / self.extent_bytes;
        let mut runs = self
            .runs_from(nth)
            .iter()
            .take_while(|(before, _)| before * self.extent_bytes < range.end());
        let found = runs.find_map(|&(before, run)| {
            let from = Extent(run.first + nth.saturating_sub(before));
            let Extent(found) = next(from).filter(|extent| extent.0 < run.end())?;
            Some(range.offset.max((before + found - run.first) * self.extent_bytes))
        });
        found.filter(|&offset| offset < range.end())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A volume of the extents 5, 6 and 1, which have 100 bytes each.
    fn map() -> ExtentMap {
        let runs = vec![(0, Run { first: 5, count: 2 }), (2, Run { first: 1, count: 1 })];
        ExtentMap { extent_bytes: 100, runs }
    }

    #[test]
    fn offsets_follow_the_runs_and_end_with_them() {
        let translate = |offset| map().translate(ByteRange::new(offset, 1)).map(|it| it.offset);
        assert_eq!(
            [0, 199, 200, 300].map(translate),
            [Ok(500), Ok(699), Ok(100), Err(BlockError::OutOfRange)]
        );
    }

    #[test]
    fn a_search_passes_over_the_extents_of_other_volumes() {
        let next = |from: Extent| [1, 3, 6].map(Extent).into_iter().find(|&extent| extent >= from);
        let found = [0, 150, 200, 300].map(|offset| map().find(ByteRange::new(offset, 1000), next));
        assert_eq!(found, [Some(100), Some(150), Some(200), None]);
        assert_eq!(map().find(ByteRange::new(0, 100), next), None);
        assert_eq!(map().find(ByteRange::new(0, 300), |_| Some(Extent(7))), None);
    }
}
