//! Keeping changes apart.

use remora_loop::sync::{Permit, Semaphore};

/// Held by whatever changes the volumes or the configuration, so that each change sees the outcome
/// of the one before. Clones are the same lock.
#[derive(Clone)]
pub struct ChangeLock(Semaphore);

impl ChangeLock {
    pub fn new() -> Self {
        Self(Semaphore::new(1))
    }

    pub async fn lock(&self) -> Permit {
        self.0.acquire(1).await
    }
}
