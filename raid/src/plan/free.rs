//! The pages of each role that no piece has.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use rangemap::RangeSet;

use crate::format::LABEL_AREA_PAGES;
use crate::layout::{Layout, Piece};
use crate::units::Role;

/// The roles that a plan may use, each with the pages of its drive.
pub(crate) type Sizes = BTreeMap<Role, u64>;

/// It counts in whole chunks, so that chunks line up with the drives' own borders.
#[derive(Clone)]
pub(super) struct FreeSpace {
    width: usize,
    chunk_pages: u64,
    by_role: BTreeMap<Role, RangeSet<u64>>,
}

impl FreeSpace {
    pub(super) fn of(layout: &Layout, sizes: &Sizes) -> Self {
        let chunk_pages = layout.geometry.chunk_pages as u64;
        let free_in = |role: Role, drive_pages: u64| {
            let room = layout.first_page()..drive_pages.saturating_sub(LABEL_AREA_PAGES);
            let taken: RangeSet<u64> = layout.pages_in(role).collect();
            let whole_chunks = |gap: Range<u64>| {
                gap.start.next_multiple_of(chunk_pages)..gap.end / chunk_pages * chunk_pages
            };
            taken.gaps(&room).map(whole_chunks).filter(|run| !run.is_empty()).collect()
        };
        let by_role = sizes.iter().map(|(&role, &pages)| (role, free_in(role, pages))).collect();
        Self { width: layout.geometry.width, chunk_pages, by_role }
    }

    /// Each role with its free pages, the one that has most first.
    pub(super) fn by_amount(&self) -> Vec<(Role, u64)> {
        let total = |runs: &RangeSet<u64>| runs.iter().map(|run| run.end - run.start).sum();
        let mut amounts: Vec<_> =
            self.by_role.iter().map(|(&it, runs)| (it, total(runs))).collect();
        amounts.sort_by_key(|&(_, pages)| Reverse(pages));
        amounts
    }

    pub(super) fn longest_run(&self, role: Role) -> u64 {
        self.by_role[&role].iter().map(|run| run.end - run.start).max().unwrap_or(0)
    }

    /// Takes a piece from the first of the role's runs that is long enough.
    pub(super) fn take(&mut self, role: Role, pages: u64) -> Option<Piece> {
        let (runs, pages) =
            (self.by_role.get_mut(&role)?, pages.next_multiple_of(self.chunk_pages));
        let start = runs.iter().find(|run| run.end - run.start >= pages)?.start;
        runs.remove(start..start + pages);
        Some(Piece { role, start })
    }

    /// Takes the pieces of one group from the roles that have most room.
    pub(super) fn take_group(&mut self, pages: u64) -> Option<Vec<Piece>> {
        let (roles, width) = (self.by_amount().into_iter().map(|(role, _)| role), self.width);
        let mut pieces: Vec<_> =
            roles.filter_map(|role| self.take(role, pages)).take(width).collect();
        pieces.sort_by_key(|piece| piece.role);
        (pieces.len() == width).then_some(pieces)
    }

    /// The greatest length that groups from this space can add up to.
    pub(super) fn most_length(&self) -> u64 {
        let amounts: Vec<u64> = self.by_amount().into_iter().map(|(_, pages)| pages).collect();
        most_length(&amounts, self.width) / self.chunk_pages * self.chunk_pages
    }

    /// Cuts the space into groups whose lengths add up to `length`, and gives each length with its
    /// pieces.
    ///
    /// This is McNaughton's wrap-around rule. The roles' space is laid end to end over `width`
    /// tracks of that length. No role gives more than one track's worth, so none is on two tracks
    /// at the same point. A group ends wherever a run ends on any track.
    pub(super) fn into_groups(self, length: u64) -> Vec<(u64, Vec<Piece>)> {
        assert!(length <= self.most_length());
        let mut tracks = vec![VecDeque::<(Piece, u64)>::new(); self.width];
        let (mut laid, all) = (0, length * self.width as u64);
        for (role, runs) in self.by_role {
            let limit = all.min(laid + length);
            for mut run in runs {
                while !run.is_empty() && laid < limit {
                    let pages = (run.end - run.start).min(limit - laid).min(length - laid % length);
                    let piece = Piece { role, start: run.start };
                    tracks[crate::units::index(laid / length)].push_back((piece, pages));
                    (run.start, laid) = (run.start + pages, laid + pages);
                }
            }
        }

        let mut groups = Vec::new();
        while !tracks[0].is_empty() {
            let pages = tracks.iter().map(|track| track[0].1).min().expect("there are tracks");
            groups.push((pages, tracks.iter().map(|track| track[0].0).collect()));
            for track in &mut tracks {
                let (piece, left) = &mut track[0];
                (piece.start, *left) = (piece.start + pages, *left - pages);
                track.pop_front_if(|(_, left)| *left == 0);
            }
        }
        groups
    }
}

/// The greatest length that groups can add up to on drives with so much room, the largest first.
///
/// A drive has at most one piece of each group, so one that is far larger than the others cannot
/// be filled. Whichever number of such drives is left out, the rest must fill the other columns.
pub(super) fn most_length(descending: &[u64], width: usize) -> u64 {
    let without =
        |large: usize| descending.iter().skip(large).sum::<u64>() / (width - large) as u64;
    (0..width).map(without).min().expect("a stripe has columns")
}
