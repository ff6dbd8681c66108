//! Where a lane's pages lie, and reading them back.

use remora_drives::Durability;
use remora_pages::Page;

use super::entry::Source;
use crate::error::BlockResult;
use crate::integrity::Checksum;
use crate::label::JournalState;
use crate::layout::{Layout, Mirror, Place};
use crate::members::{Members, Writes};
use crate::units::{Position, index};

/// The ring of pages that one lane has in one epoch.
#[derive(Clone, Copy)]
pub(crate) struct Ring {
    pub(super) mirror: Mirror,
    pub(super) first: u64,
    pub(crate) pages: usize,
    pub(super) epoch: u64,
    pub(super) lane: u16,
}

impl Ring {
    pub(crate) fn new(layout: &Layout, state: &JournalState, lane: usize) -> Self {
        let (half, pages) = (layout.journal_half_pages(state.groups), state.lane_pages);
        let first = u64::from(state.second_half) * half + lane as u64 * pages;
        let lane = u16::try_from(lane).expect("the journal has room for fewer lanes");
        Self {
            mirror: layout.journal(state.groups),
            first,
            pages: index(pages),
            epoch: state.epoch,
            lane,
        }
    }

    pub(super) fn copies(&self) -> std::ops::Range<usize> {
        0..self.mirror.copies
    }

    pub(super) fn locate(&self, members: &Members, position: Position, copy: usize) -> Place {
        members.locate_copy(&self.mirror, self.first + position.0 % self.pages as u64, copy)
    }

    /// Cuts `count` pages from `start` on into the pieces that lie together on a drive.
    pub(super) fn runs(
        &self,
        start: Position,
        count: usize,
    ) -> impl Iterator<Item = (Position, usize)> {
        let (mut position, end) = (start, start + count);
        std::iter::from_fn(move || {
            let offset = position.0 % self.pages as u64;
            let length = self
                .mirror
                .run_from(self.first + offset)
                .min(self.pages - index(offset))
                .min(end - position);
            let run = (position, length);
            position = position + length;
            (length > 0).then_some(run)
        })
    }

    pub(super) fn write(
        &self,
        members: &Members,
        writes: &mut Writes,
        start: Position,
        pages: &[Page],
        copy: usize,
    ) {
        for (position, count) in self.runs(start, pages.len()) {
            members.write(
                writes,
                self.locate(members, position, copy),
                &pages[position - start..][..count],
                Durability::Durable,
            );
        }
    }

    /// A page that a record carries, from whichever copy has it right.
    pub(crate) async fn read(
        &self,
        members: &Members,
        source: Source,
    ) -> BlockResult<Option<Page>> {
        for copy in self.copies() {
            let page = members.read_page(self.locate(members, source.position, copy)).await?;
            if let Some(page) = page.filter(|page| Checksum::of(page) == source.checksum) {
                return Ok(Some(page));
            }
        }
        Ok(None)
    }

    /// As [`Ring::read`], but from a stale drive if no member has it.
    pub(crate) async fn read_anywhere(
        &self,
        members: &Members,
        source: Source,
    ) -> BlockResult<Option<Page>> {
        if let Some(page) = self.read(members, source).await? {
            return Ok(Some(page));
        }
        for copy in self.copies() {
            let offers = members.read_stale(self.locate(members, source.position, copy), 1).await?;
            let mut pages = offers.into_iter().flatten().flatten();
            if let Some(page) = pages.find(|page| Checksum::of(page) == source.checksum) {
                return Ok(Some(page));
            }
        }
        Ok(None)
    }

    /// Whether a member, which has missed no write, has something else at `position` than the page
    /// that `is_wanted`. A page that it merely failed to read a moment ago proves nothing.
    pub(super) async fn is_shown_missing(
        &self,
        members: &Members,
        position: Position,
        is_wanted: impl Fn(&Page) -> bool,
    ) -> BlockResult<bool> {
        let mut pages = Vec::new();
        for copy in self.copies() {
            pages.extend(members.read_page(self.locate(members, position, copy)).await?);
        }
        Ok(!pages.is_empty() && !pages.iter().any(is_wanted))
    }
}
