//! What a label holds.

use remora_loop::secret_random;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::drive_record::DriveRecord;
use super::generation::Generation;
use super::volume_record::VolumeRecord;
use crate::format::Version;
use crate::layout::Geometry;
use crate::lost_pages::MAX_LISTED_RANGES;
use crate::status::ScrubResult;
use crate::units::{Extent, Position};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Label {
    pub array: Uuid,
    pub name: String,
    pub generation: Generation,
    pub geometry: Geometry,
    pub drives: Vec<DriveRecord>,
    pub volumes: Vec<VolumeRecord>,
    pub journal: JournalState,
    /// The version of the topmost directory page.
    pub tables: Version,
    pub rebuild: Option<Sweep>,
    pub scrub: Option<Sweep>,
    pub last_scrub: Option<ScrubResult>,
    /// The first address and the end of each range of pages that is known to be lost. The first
    /// release kept no list.
    #[serde(default)]
    pub lost: Option<Vec<(u64, u64)>>,
}

/// What recovery must replay.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct JournalState {
    /// Random, and in every record, so that nothing older or foreign passes for one.
    pub epoch: u64,
    pub second_half: bool,
    /// Where replay starts in each lane. There are no lanes after a clean stop.
    pub tails: Vec<Position>,
}

/// How far a rebuild or a scrub has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Sweep {
    /// The sequence of the label in which it began, which tells it from an earlier attempt.
    pub began: u64,
    pub next: Extent,
    pub stripes: u64,
    pub repaired_pages: u64,
    pub lost_pages: u64,
    /// A scrub went over some stripes while a member was missing.
    #[serde(default)]
    pub was_degraded: bool,
    /// The scrub is to list the pages that the first release found lost, and only counted.
    #[serde(default)]
    pub lists_old_losses: bool,
}

impl Label {
    /// A sweep that begins with the next label.
    pub(crate) fn new_sweep(&self) -> Sweep {
        Sweep { began: self.generation.sequence + 1, ..Sweep::default() }
    }

    /// Whether it takes a scrub to tell exactly which pages are lost.
    pub(crate) fn has_vague_losses(&self) -> bool {
        match &self.lost {
            Some(ranges) => ranges.len() >= MAX_LISTED_RANGES,
            None => self.last_scrub.is_some_and(|scrub| scrub.unrepairable_pages > 0),
        }
    }

    /// Whether the parts fit together, so that nothing which uses them can be led astray.
    pub(super) fn is_valid(&self) -> bool {
        let far = 1 << 60;
        let sweeps = [self.rebuild, self.scrub].into_iter().flatten();
        self.geometry.is_valid()
            && self.generation.sequence < far
            && self.journal.tails.len() <= self.geometry.max_reactors()
            && self.journal.tails.iter().all(|tail| tail.0 < far)
            && sweeps
                .flat_map(|sweep| {
                    [sweep.next.0, sweep.stripes, sweep.repaired_pages, sweep.lost_pages]
                })
                .all(|number| number < far)
            && self.lost.iter().flatten().all(|&(first, end)| first < end && end < far)
            && self.is_roster_valid()
            && self.are_volumes_valid()
    }
}

/// A random identifier, from which no other can be guessed.
pub(crate) fn new_id() -> Uuid {
    let bits = u128::from(secret_random()) << 64 | u128::from(secret_random());
    uuid::Builder::from_random_bytes(bits.to_le_bytes()).into_uuid()
}
