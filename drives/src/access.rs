//! Opening a drive only to read it.

use std::sync::Arc;

use remora_loop::LocalFuture;

use crate::drive::{Drive, DriveInfo};
use crate::error::OpenError;
use crate::health::Health;
use crate::queue::Queue;

/// What an opener asks of its drives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    ReadWrite,
    /// Reads only, and keeps writers out.
    ReadOnly,
    /// Reads only, beside whoever holds the drive.
    Peek,
}

impl Access {
    pub fn without_writes(self) -> Self {
        if self == Self::ReadWrite { Self::ReadOnly } else { self }
    }

    /// Makes the queues of `drive` refuse what this access does not allow.
    pub fn enforce(self, drive: Arc<dyn Drive>) -> Arc<dyn Drive> {
        match self {
            Self::ReadWrite => drive,
            Self::ReadOnly | Self::Peek => Arc::new(ReadOnly(drive)),
        }
    }
}

struct ReadOnly(Arc<dyn Drive>);

impl Drive for ReadOnly {
    fn info(&self) -> &DriveInfo {
        self.0.info()
    }

    fn open_queue(&self) -> Result<Queue, OpenError> {
        self.0.open_queue().inspect(Queue::forbid_writes)
    }

    fn health(&self) -> Option<Health> {
        self.0.health()
    }

    fn refresh_pages(&self) -> LocalFuture<u64> {
        self.0.refresh_pages()
    }
}
