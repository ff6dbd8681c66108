//! What a label says of the journal.

use serde::{Deserialize, Serialize};

use crate::layout::{Layout, MIN_LANE_PAGES};
use crate::units::Position;

/// Recovery reads every page of every lane, so a lane has no more than this...
const USUAL_LANE_PAGES: u64 = 1 << 15;
/// ...unless there are so few that together they would have less than this.
const LEAST_TOTAL_PAGES: u64 = 1 << 16;

/// What recovery must replay.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct JournalState {
    /// Random, and in every record, so that nothing older or foreign passes for one.
    pub epoch: u64,
    pub second_half: bool,
    /// How many of the journal's groups it is spread over. Growth adds more for the next start.
    pub groups: usize,
    pub lane_pages: u64,
    /// Where replay starts in each lane. There are no lanes after a clean stop.
    pub tails: Vec<Position>,
}

impl JournalState {
    /// An empty journal with so many lanes, in all the groups that there are.
    pub(crate) fn new(layout: &Layout, epoch: u64, second_half: bool, lanes: usize) -> Self {
        let (groups, count) = (layout.journal_groups(), lanes as u64);
        let most = USUAL_LANE_PAGES.max(LEAST_TOTAL_PAGES / count);
        let lane_pages = most.min(layout.journal_half_pages(groups) / count);
        Self { epoch, second_half, groups, lane_pages, tails: vec![Position(0); lanes] }
    }

    /// An empty journal of one lane, of `wanted_pages` if possible, that leaves this one whole.
    pub(crate) fn beside(&self, layout: &Layout, epoch: u64, wanted_pages: u64) -> Self {
        let (groups, second_half) = (self.groups, !self.second_half);
        let lane_pages = wanted_pages.max(LEAST_TOTAL_PAGES).min(layout.journal_half_pages(groups));
        Self { epoch, second_half, groups, lane_pages, tails: vec![Position(0)] }
    }

    pub(super) fn is_valid(&self, layout: &Layout) -> bool {
        let lanes = self.tails.len() as u64;
        lanes == 0
            || lanes <= u16::MAX.into()
                && self.groups <= layout.journal_groups()
                && (MIN_LANE_PAGES..=layout.journal_half_pages(self.groups) / lanes)
                    .contains(&self.lane_pages)
                && self.tails.iter().all(|tail| tail.0 < 1 << 60)
    }
}
