//! Where things lie by now, going by a label that was taken from a drive.

use std::ops::Range;

use super::place::{Place, places};
use crate::format::{LABEL_AREA_PAGES, TablePage};
use crate::label::{self, Label};
use crate::layout::{self, Mirror};
use crate::status::ArrayStatus;
use crate::units::Slot;

/// The pages that protect each other: those of a row, or the copies of one page. Each has its
/// place, and a second one while it is being moved.
pub type Peers = Vec<Vec<Place>>;

/// What one label says of its array.
pub struct Survey(Label);

impl Survey {
    /// Reads the body of a label that has this format version.
    pub fn of_label(version: u32, body: &[u8]) -> Option<Self> {
        label::decode(version, body).ok()?.map(Self)
    }

    /// The label with the highest rules.
    pub fn sequence(&self) -> u64 {
        self.0.generation.sequence
    }

    /// As much of the status as a label tells.
    pub fn status(&self) -> ArrayStatus {
        label::describe(&self.0)
    }

    /// The names of the members that hold something.
    pub fn holders(&self) -> Vec<String> {
        self.0.holders().map(|drive| drive.name.clone()).collect()
    }

    /// The names of the drives that pieces are being moved to.
    pub fn destinations(&self) -> Vec<String> {
        let roles = self.0.layout.destinations().into_iter();
        roles.filter_map(|role| Some(self.0.drive_in(role)?.name.clone())).collect()
    }

    /// Whether a start would have a journal to replay.
    pub fn has_lanes(&self) -> bool {
        !self.0.journal.tails.is_empty()
    }

    /// Whether the present step of a reshape is a drain.
    pub fn is_draining(&self) -> bool {
        self.0.layout.is_draining()
    }

    /// Whether it is a move.
    pub fn is_moving(&self) -> bool {
        self.0.layout.is_moving()
    }

    /// The rows of the first so many slots of each group, which are the first to be taken.
    pub fn rows(&self, most_slots: usize) -> impl Iterator<Item = Peers> {
        let layout = &self.0.layout;
        let layout::Geometry { width, chunk_pages, .. } = layout.geometry;
        let row = move |slot, row| peers((0..width).map(|it| layout.locate(Slot(slot), row, it)));
        (layout.groups.iter().filter_map(move |group| group.slots(chunk_pages)))
            .flat_map(move |slots| slots.take(most_slots))
            .flat_map(move |slot| (0..chunk_pages).map(move |nth| row(slot, nth)))
    }

    /// The pages of both halves of the journal, in order.
    pub fn journal_pages(&self) -> impl Iterator<Item = Peers> {
        let (layout, groups) = (&self.0.layout, self.0.journal.groups.max(1));
        let mirror = layout.journal(groups);
        (0..2 * layout.journal_half_pages(groups)).map(move |page| self.copies(&mirror, page))
    }

    /// The pages of every table.
    pub fn table_pages(&self) -> impl Iterator<Item = Peers> {
        (0..self.0.layout.tables.len()).flat_map(move |table| {
            let shape = self.0.layout.table_shape(table);
            (0..shape.pages()).map(move |page| {
                let (mirror, number) = shape.mirror_of(TablePage(page));
                self.copies(mirror, number)
            })
        })
    }

    /// The pages that the catalogue has on every drive.
    pub fn catalogue_pages(&self) -> Range<u64> {
        LABEL_AREA_PAGES..self.0.layout.first_page()
    }

    fn copies(&self, mirror: &Mirror, page: u64) -> Peers {
        peers((0..mirror.copies).map(|copy| self.0.layout.locate_copy(mirror, page, copy)))
    }
}

fn peers(pages: impl Iterator<Item = layout::Place>) -> Peers {
    pages.map(|it| places(std::iter::once(it).chain(it.destination()))).collect()
}
