//! Which cores the load's threads run on.

use anyhow::{Context, Result, ensure};
use remora_loop::allowed_cores;
use rustix::thread::{CpuSet, sched_setaffinity};

#[derive(Clone, Debug)]
pub enum Cores {
    /// Wherever the system puts them.
    Any,
    /// One thread on each of these.
    Pinned(Vec<usize>),
}

impl Cores {
    /// Fails if this process may not use one of them.
    pub fn pinned(cores: Vec<usize>) -> Result<Self> {
        let allowed = allowed_cores();
        for core in &cores {
            ensure!(allowed.contains(core), "core {core} is not one of those allowed: {allowed:?}");
        }
        Ok(Self::Pinned(cores))
    }

    pub fn count(&self) -> usize {
        match self {
            Self::Any => allowed_cores().len().max(1),
            Self::Pinned(cores) => cores.len(),
        }
    }

    /// Moves this thread to where the thread with this number belongs.
    pub fn enter(&self, thread: usize) -> Result<()> {
        match self {
            Self::Any => Ok(()),
            Self::Pinned(cores) => pin(cores[thread]),
        }
    }
}

/// Keeps this thread, and whatever it starts, on `core`.
pub fn pin(core: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(core);
    sched_setaffinity(None, &set).with_context(|| format!("cannot run on core {core}"))
}
