//! What a label holds.

use std::collections::BTreeSet;
use std::sync::Arc;

use remora_loop::secret_random;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::drive_record::DriveRecord;
use super::generation::Generation;
use super::journal_state::JournalState;
use super::sweep::{Reshape, Sweep};
use crate::format::{Feature, MAX_SLOTS, Version};
use crate::layout::Layout;
use crate::lost_pages::{LostPages, MAX_LISTED_RANGES};
use crate::status::ScrubResult;
use crate::volumes::Volumes;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Label {
    pub features: BTreeSet<Feature>,
    pub array: Uuid,
    pub name: String,
    pub generation: Generation,
    pub layout: Arc<Layout>,
    pub drives: Vec<DriveRecord>,
    pub catalogue: CatalogueHead,
    /// What that much of the catalogue holds. It is not known until that has been read.
    #[serde(skip)]
    pub volumes: Volumes,
    pub journal: JournalState,
    /// The version of the last checkpoint.
    pub checkpoint: Version,
    /// The version of each table's topmost page. Those that it lacks were never written.
    pub tables: Vec<Version>,
    pub rebuild: Option<Sweep>,
    pub scrub: Option<Sweep>,
    pub reshape: Option<Reshape>,
    pub last_scrub: Option<ScrubResult>,
    /// The first address and the end of each range of pages that is known to be lost. The first
    /// release kept no list.
    pub lost: Option<Vec<(u64, u64)>>,
    /// Likewise the ranges of slots of which the free ones are still to be trimmed.
    pub untrimmed: Vec<(u64, u64)>,
    /// It is written as format 1 has it.
    #[serde(skip)]
    pub is_format_1: bool,
}

/// How much of the catalogue counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CatalogueHead {
    /// Random, and in the checksum of every page, so that one of an earlier log does not pass.
    pub stamp: u64,
    pub second_half: bool,
    pub pages: u64,
}

impl Label {
    /// The first label of an array, which has no volume and nothing in its journal.
    pub(crate) fn new(array: Uuid, name: String, generation: Generation, layout: Layout) -> Self {
        Self {
            features: Feature::all_for(layout.geometry.parity),
            array,
            name,
            generation,
            layout: Arc::new(layout),
            drives: Vec::new(),
            catalogue: CatalogueHead::default(),
            volumes: Volumes::from_iter([]),
            journal: JournalState::default(),
            checkpoint: Version::NEVER,
            tables: Vec::new(),
            rebuild: None,
            scrub: None,
            reshape: None,
            last_scrub: None,
            lost: Some(Vec::new()),
            untrimmed: Vec::new(),
            is_format_1: false,
        }
    }

    /// A sweep that begins with the next label.
    pub(crate) fn new_sweep(&self) -> Sweep {
        Sweep { began: self.generation.sequence + 1, ..Sweep::default() }
    }

    /// Its layout, and those that a reshape is to lead to.
    pub(crate) fn layouts(&self) -> impl DoubleEndedIterator<Item = &Arc<Layout>> {
        std::iter::once(&self.layout).chain(self.reshape.iter().flat_map(|reshape| &reshape.next))
    }

    /// How many more extents volumes can have.
    pub(crate) fn free_extents(&self) -> u64 {
        self.layout.capacity_extents - self.volumes.extent_count()
    }

    /// The pages that it lists as lost.
    pub(crate) fn lost_pages(&self) -> LostPages {
        self.lost.iter().flatten().map(|&(first, end)| first..end).collect()
    }

    /// Whether it takes a scrub to tell exactly which pages are lost.
    pub(crate) fn has_vague_losses(&self) -> bool {
        match &self.lost {
            Some(ranges) => ranges.len() >= MAX_LISTED_RANGES,
            None => self.last_scrub.is_some_and(|scrub| scrub.unrepairable_pages > 0),
        }
    }

    /// Whether the parts fit together, so that nothing which uses them can be led astray.
    pub(crate) fn is_valid(&self) -> bool {
        let (layout, far) = (&*self.layout, 1 << 60);
        layout.is_valid()
            && self.features.is_subset(&Feature::all_for(layout.geometry.parity))
            && self.generation.sequence < far
            && self.catalogue.pages <= layout.catalogue_pages / 2
            && self.journal.is_valid(layout)
            && self.tables.len() <= layout.tables.len()
            && self.rebuild.iter().chain(&self.scrub).all(Sweep::is_valid)
            && self.reshape.as_ref().map_or(!layout.needs_sweep(), |it| it.is_valid(layout))
            && self.layouts().next_back().is_some_and(|last| !last.is_draining())
            && self.lost.iter().flatten().all(|&(first, end)| first < end && end < far)
            && self.untrimmed.iter().all(|&(first, end)| first < end && end <= MAX_SLOTS)
            && self.is_roster_valid()
            && self.volumes.fit(layout)
    }
}

/// A random identifier, from which no other can be guessed.
pub(crate) fn new_id() -> Uuid {
    let bits = u128::from(secret_random()) << 64 | u128::from(secret_random());
    uuid::Builder::from_random_bytes(bits.to_le_bytes()).into_uuid()
}
