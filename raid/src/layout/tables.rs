//! Which tables an array has, and how the pages of one are numbered.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::geometry::Geometry;
use super::mirror::{Area, Mirror};
use crate::format::{ENTRIES_PER_PAGE, TablePage};

/// The most tables. An array gets one or two more each time that it grows.
pub(crate) const MAX_TABLES: usize = 256;

/// The most extents that one table describes.
pub(crate) const MAX_TABLE_EXTENTS: u64 = 1 << 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum TableKind {
    /// A page of checksums for each extent, and then the stripe map.
    Main,
    /// What the map of the same extents has no bits for.
    HighSlots,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TableSpec {
    pub kind: TableKind,
    pub extents: Range<u64>,
    /// How many groups it is spread over.
    pub groups: usize,
}

/// A [`TableSpec`], worked out.
#[derive(Clone, Debug)]
pub(crate) struct TableShape {
    /// The pages of each level: first the leaves, then directories up to a single one.
    pub(crate) levels: Vec<Range<u64>>,
    /// The leaves before this are checksums.
    pub(crate) first_map_page: u64,
    leaves: Mirror,
    directories: Mirror,
}

impl TableShape {
    pub(crate) fn new(geometry: &Geometry, number: usize, spec: &TableSpec) -> Self {
        let (extents, per_page) = (spec.extents.end - spec.extents.start, ENTRIES_PER_PAGE as u64);
        let first_map_page = if spec.kind == TableKind::Main { extents } else { 0 };
        let leaf_pages = first_map_page + geometry.stripes_in(extents).div_ceil(per_page);
        let above = |level: &Range<u64>| {
            let pages = level.end - level.start;
            (pages > 1).then(|| level.end..level.end + pages.div_ceil(per_page))
        };
        let levels: Vec<_> = std::iter::successors(Some(0..leaf_pages), above).collect();
        let directory_pages = levels[levels.len() - 1].end - leaf_pages;

        let leaves = Mirror::new(geometry, Area::Table(number), spec.groups, leaf_pages);
        // Much hangs on each directory page, so it has one more copy.
        let directories = leaves.followed_by(directory_pages, leaves.copies + 1);
        Self { levels, first_map_page, leaves, directories }
    }

    /// How many pages leaves and directories have together.
    pub(crate) fn pages(&self) -> u64 {
        self.levels[self.levels.len() - 1].end
    }

    /// How long each of its pieces must be.
    pub(crate) fn piece_pages(&self) -> u64 {
        self.directories.end()
    }

    /// The mirror that holds a page, and the page's number in it.
    pub(crate) fn mirror_of(&self, page: TablePage) -> (&Mirror, u64) {
        match page.0.checked_sub(self.levels[0].end) {
            None => (&self.leaves, page.0),
            Some(directory) => (&self.directories, directory),
        }
    }

    /// The directory page that has a page's version, and which entry that is. The top has none.
    pub(crate) fn parent_of(&self, page: TablePage) -> Option<(TablePage, usize)> {
        let [level, above] = self.levels.array_windows().find(|[it, _]| it.contains(&page.0))?;
        let (nth, entry) = TablePage::of_entry(page.0 - level.start);
        Some((TablePage(above.start + nth), entry))
    }
}
