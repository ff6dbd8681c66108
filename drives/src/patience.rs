//! Waiting for a busy drive.

use std::time::{Duration, Instant};

use crate::error::Problem;

/// How long a drive's last holder gets to let go. The kernel does so late for a killed process.
const BUSY_PATIENCE: Duration = Duration::from_secs(4);
pub(crate) const BUSY_RETRY: Duration = Duration::from_millis(20);

/// Repeats `attempt` for a few seconds, while it finds the drive busy.
pub(crate) fn patiently<T>(mut attempt: impl FnMut() -> Result<T, Problem>) -> Result<T, Problem> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(Problem::Busy(_)) if start.elapsed() < BUSY_PATIENCE => {
                std::thread::sleep(BUSY_RETRY)
            }
            outcome => return outcome,
        }
    }
}
