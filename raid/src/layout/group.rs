//! Pieces of drives, and the groups that they form.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::units::{Role, Slot};

/// A range of pages in one role. Its group knows the length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(Role, u64)", into = "(Role, u64)")]
pub(crate) struct Piece {
    pub role: Role,
    pub start: u64,
}

impl From<(Role, u64)> for Piece {
    fn from((role, start): (Role, u64)) -> Self {
        Self { role, start }
    }
}

impl From<Piece> for (Role, u64) {
    fn from(Piece { role, start }: Piece) -> Self {
        (role, start)
    }
}

/// What a group is for. No two groups of a layout have the same, and they are sorted by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Holds {
    /// The slots from this one on.
    Stripes(Slot),
    /// The nth share of the journal.
    Journal(usize),
    /// Of the table with the first number, the share with the second.
    Table(usize, usize),
}

/// Pieces of equal length on different drives, as many as a stripe is wide.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Group {
    pub holds: Holds,
    /// The length of each piece.
    pub pages: u64,
    pub pieces: Vec<Piece>,
    /// The pieces that are being copied, each by its number, and where to.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub moves: Vec<(usize, Piece)>,
    /// Its stripes are being rewritten elsewhere, and it gets no new ones.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub draining: bool,
}

/// A page of a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub role: Role,
    pub page: u64,
    /// While its piece is being moved, writes go here as well.
    pub shadow: Option<(Role, u64)>,
}

impl Place {
    /// Where a slot is that no group has. It can be neither read nor written.
    pub(crate) const NOWHERE: Self = Self::at(Role(usize::MAX), 0);

    pub(crate) const fn at(role: Role, page: u64) -> Self {
        Self { role, page, shadow: None }
    }

    /// The place that it is being moved to, alone.
    pub(crate) fn destination(self) -> Option<Self> {
        self.shadow.map(|(role, page)| Self::at(role, page))
    }
}

impl Group {
    pub(crate) fn new(holds: Holds, pages: u64, pieces: Vec<Piece>) -> Self {
        Self { holds, pages, pieces, moves: Vec::new(), draining: false }
    }

    /// The page at `offset` in the `nth` piece.
    pub(crate) fn place(&self, nth: usize, offset: u64) -> Place {
        let Piece { role, start } = self.pieces[nth];
        let shadow = self.destination_of(nth).map(|to| (to.role, to.start + offset));
        Place { role, page: start + offset, shadow }
    }

    pub(crate) fn destination_of(&self, nth: usize) -> Option<Piece> {
        self.moves.iter().find(|(moved, _)| *moved == nth).map(|&(_, to)| to)
    }

    /// Its pieces, and those that they are being moved to.
    pub(crate) fn all_pieces(&self) -> impl Iterator<Item = Piece> {
        self.pieces.iter().copied().chain(self.moves.iter().map(|&(_, to)| to))
    }

    pub(crate) fn uses(&self, role: Role) -> bool {
        self.all_pieces().any(|piece| piece.role == role)
    }

    pub(crate) fn pages_of(&self, piece: Piece) -> Range<u64> {
        piece.start..piece.start + self.pages
    }

    /// The numbers of its slots, if it holds stripes.
    pub(crate) fn slots(&self, chunk_pages: usize) -> Option<Range<u64>> {
        let Holds::Stripes(Slot(first)) = self.holds else { return None };
        Some(first..first + self.pages / chunk_pages as u64)
    }

    /// Cuts so many pages, in whole chunks, off the end of a group of stripes. Nothing moves.
    pub(crate) fn split_off(&mut self, pages: u64, chunk_pages: usize) -> Self {
        assert!(pages < self.pages && pages.is_multiple_of(chunk_pages as u64));
        self.pages -= pages;
        let slots = self.slots(chunk_pages).expect("only stripes can be split");
        let shifted = |piece: &Piece| Piece { start: piece.start + self.pages, ..*piece };
        Self {
            holds: Holds::Stripes(Slot(slots.end)),
            pages,
            pieces: self.pieces.iter().map(shifted).collect(),
            moves: self.moves.iter().map(|(nth, to)| (*nth, shifted(to))).collect(),
            draining: self.draining,
        }
    }

    /// Takes in `next` if that goes on just where this ends, and says whether it did.
    pub(crate) fn absorb(&mut self, next: &Self, chunk_pages: usize) -> bool {
        if self.slots(chunk_pages).and(next.slots(chunk_pages)).is_none() {
            return false;
        }
        let mut joined = Self { pages: self.pages + next.pages, ..self.clone() };
        let follows = joined.split_off(next.pages, chunk_pages) == *next;
        self.pages += if follows { next.pages } else { 0 };
        follows
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_that_is_split_keeps_its_places_and_can_be_joined_again() {
        let pieces = [(0, 100), (1, 200), (2, 300)].map(|(role, start)| (Role(role), start).into());
        let mut whole = Group::new(Holds::Stripes(Slot(10)), 40, pieces.into());
        whole.moves.push((1, Piece { role: Role(3), start: 400 }));

        let mut head = whole.clone();
        let mut tail = head.split_off(16, 4);
        assert_eq!((head.slots(4), tail.slots(4)), (Some(10..16), Some(16..20)));
        assert_eq!(tail.place(1, 3), whole.place(1, 27));
        assert_eq!(tail.place(1, 3).destination(), Some(Place::at(Role(3), 427)));

        tail.draining = true;
        assert!(!head.absorb(&tail, 4));
        tail.draining = false;
        let journal = Group { holds: Holds::Journal(0), pages: 6, ..tail.clone() };
        assert!(!head.absorb(&journal, 4), "it is not even made of whole chunks");
        assert!(head.absorb(&tail, 4) && head == whole);
    }
}
