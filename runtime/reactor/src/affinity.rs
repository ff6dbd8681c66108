//! Which cores a thread may run on.

use std::io;
use std::sync::OnceLock;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// The process's cores, as they were before any thread was pinned.
pub(crate) fn allowed_set() -> &'static CpuSet {
    static ALLOWED: OnceLock<CpuSet> = OnceLock::new();
    ALLOWED.get_or_init(|| sched_getaffinity(None).unwrap_or_default())
}

/// The cores that this process may run on.
pub fn allowed_cores() -> Vec<usize> {
    (0..CpuSet::MAX_CPU).filter(|&core| allowed_set().is_set(core)).collect()
}

/// Lets a thread that a reactor started run elsewhere than on that reactor's core.
pub fn unpin() {
    let _ = sched_setaffinity(None, allowed_set());
}

pub(crate) fn pin(core: usize) -> io::Result<()> {
    let refused = || io::Error::other(format!("core {core} is not available to this process"));
    if !allowed_cores().contains(&core) {
        return Err(refused());
    }
    let mut set = CpuSet::new();
    set.set(core);
    sched_setaffinity(None, &set).map_err(|_| refused())
}
