//! What an array keeps of one volume.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::units::Extent;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct VolumeRecord {
    pub id: Uuid,
    pub name: String,
    pub size_bytes: u64,
    pub block_size: u32,
    /// Its extents, in its own order.
    pub runs: Vec<Run>,
    /// Hosts no longer see it, and its stripes are being freed.
    pub deleting: bool,
    /// Its persistent reservations, as the protocols encode them.
    #[serde(skip)]
    pub reservations: Vec<u8>,
}

/// Extents that follow each other in the address space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Run {
    pub first: u64,
    pub count: u64,
}

impl Run {
    pub(crate) fn end(self) -> u64 {
        self.first + self.count
    }
}

impl VolumeRecord {
    pub(crate) fn extent_count(&self) -> u64 {
        self.runs.iter().map(|run| run.count).sum()
    }

    /// Which of the volume's extents `extent` is.
    pub(crate) fn place_of(&self, extent: Extent) -> Option<u64> {
        let holder = self.runs.iter().position(|run| (run.first..run.end()).contains(&extent.0))?;
        let before: u64 = self.runs[..holder].iter().map(|run| run.count).sum();
        Some(before + extent.0 - self.runs[holder].first)
    }

    pub(crate) fn append(&mut self, runs: Vec<Run>) {
        for run in runs {
            match self.runs.last_mut() {
                Some(last) if last.end() == run.first => last.count += run.count,
                _ => self.runs.push(run),
            }
        }
    }
}
