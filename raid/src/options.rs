//! How to run an array.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::memory::MemoryBudget;
use crate::sabotage::{Sabotage, TestSettings};

/// How to run an array.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Serve even if acknowledged records are gone from the journal without trace, so that the
    /// sectors which they changed read as they were before.
    pub accept_journal_loss: bool,
    /// Write nothing, and serve all that can be proven right from whatever drives there are.
    pub read_only: bool,
    /// How long an array that could start degraded waits for its last member, which would
    /// otherwise have to be rebuilt.
    pub member_wait: Duration,
    /// The memory for checksums. By default 16 MiB, and 32 MiB more for each TiB.
    pub checksum_cache_bytes: Option<usize>,
    /// The memory for tables. An array whose map does not fit is refused, the default cache of
    /// checksums shrinks to fit, and a write fails if its part of the map would not.
    pub memory: Option<MemoryBudget>,
    /// Arrays that are given clones of these options share it.
    pub(crate) sightings: Sightings,
    pub(crate) sabotage: Sabotage,
    pub(crate) test: TestSettings,
}

/// What arrays have seen of each other's drives. Clones are the same list.
///
/// Each array looks only under its own names, and Linux may have given those to another's drives.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sightings(Arc<Mutex<BTreeMap<String, String>>>);

impl Sightings {
    /// The drive under this name belongs to `array`.
    pub(crate) fn note(&self, name: &str, array: &str) {
        lock(&self.0).insert(name.into(), array.into());
    }

    /// The names under which others have seen drives of `array`.
    pub(crate) fn of(&self, array: &str) -> Vec<String> {
        lock(&self.0).iter().filter(|it| it.1 == array).map(|it| it.0.clone()).collect()
    }
}

/// Only the first reactor takes this lock. It is there because options may cross threads.
fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}
