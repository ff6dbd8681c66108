//! The controllers that this process still holds. One outlasts its drive, while it is reset or
//! shut down.

use std::sync::{Condvar, Mutex};
use std::time::Duration;

use slab::Slab;

use crate::lock::lock;

/// For the last commands and the reservation, which come before the shutdown.
const CLOSING_ALLOWANCE: Duration = Duration::from_secs(5);

struct Entry {
    name: String,
    shutdown_timeout: Duration,
}

static RUNNING: Mutex<Slab<Entry>> = Mutex::new(Slab::new());
static ONE_ENDED: Condvar = Condvar::new();

/// Waits until every `vfio:` and `spdk:` drive has been let go of, or has had the time that its
/// controller asks for a shutdown: from 15 to 65 seconds.
///
/// That goes on in the background once a drive is dropped. Call this before the process exits, so
/// that controllers are shut down and reservations released.
pub fn wait_until_closed() {
    let running = lock(&RUNNING);
    let slowest = running.iter().map(|(_, entry)| entry.shutdown_timeout).max();
    let limit = slowest.unwrap_or_default() + CLOSING_ALLOWANCE;
    drop(ONE_ENDED.wait_timeout_while(running, limit, |running| !running.is_empty()));
}

/// Waits until an earlier open of this name has let go, as it does within the controller's limits.
///
/// The caller must hold the drive's claim, which shows that the earlier drive has been dropped.
pub(crate) fn wait_for_release(name: &str) {
    let is_held = |running: &mut Slab<Entry>| running.iter().any(|(_, entry)| entry.name == name);
    drop(ONE_ENDED.wait_while(lock(&RUNNING), is_held));
}

/// Counts a controller as held until this is dropped.
pub(super) struct Running(usize);

impl Running {
    pub fn new(name: &str, shutdown_timeout: Duration) -> Self {
        Self(lock(&RUNNING).insert(Entry { name: name.to_owned(), shutdown_timeout }))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        lock(&RUNNING).remove(self.0);
        ONE_ENDED.notify_all();
    }
}
