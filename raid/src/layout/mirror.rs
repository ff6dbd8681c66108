//! Pages that are kept in several copies, and dealt out in runs to the pieces of some groups.

use super::geometry::Geometry;
use super::group::Holds;
use crate::units::index;

/// What a set of groups holds together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Area {
    Journal,
    Table(usize),
}

impl Area {
    /// Its `nth` group.
    pub(crate) fn share(self, nth: usize) -> Holds {
        match self {
            Self::Journal => Holds::Journal(nth),
            Self::Table(table) => Holds::Table(table, nth),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Mirror {
    area: Area,
    groups: u64,
    width: u64,
    run_pages: u64,
    pub(crate) copies: usize,
    /// Where it starts in each piece, and what one copy takes there.
    start: u64,
    pages_per_copy: u64,
}

impl Mirror {
    /// So many `pages` at the start of an area's pieces, in one more copy than there are parities.
    pub(crate) fn new(geometry: &Geometry, area: Area, groups: usize, pages: u64) -> Self {
        let (groups, width, run_pages) = (groups as u64, geometry.width as u64, geometry.run_pages);
        let copies = geometry.parity + 1;
        Self { area, groups, width, run_pages, copies, start: 0, pages_per_copy: 0 }
            .followed_by(pages, copies)
    }

    /// More pages, in the same pieces.
    pub(crate) fn followed_by(&self, pages: u64, copies: usize) -> Self {
        let pages_per_turn = self.run_pages * self.width * self.groups;
        let pages_per_copy = pages.div_ceil(pages_per_turn) * self.run_pages;
        Self { start: self.end(), copies, pages_per_copy, ..*self }
    }

    /// Where it ends in each piece.
    pub(crate) fn end(&self) -> u64 {
        self.start + self.pages_per_copy * self.copies as u64
    }

    /// The group that has a copy of `page`, which of its pieces, and how far into that.
    pub(super) fn locate(&self, page: u64, copy: usize) -> (Holds, usize, u64) {
        let (run, copy) = (page / self.run_pages, copy as u64);
        let (turn, group) = (run / self.groups, run % self.groups);
        let within = turn / self.width * self.run_pages + page % self.run_pages;
        let offset = self.start + copy * self.pages_per_copy + within;
        (self.area.share(index(group)), index((turn + copy) % self.width), offset)
    }

    /// How many pages from `page` on lie together.
    pub(crate) fn run_from(&self, page: u64) -> usize {
        index(self.run_pages - page % self.run_pages)
    }
}
