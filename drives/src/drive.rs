//! What every kind of drive has in common.

use std::fmt;

use remora_loop::LocalFuture;

use crate::error::OpenError;
use crate::health::Health;
use crate::queue::Queue;

/// An open drive.
pub trait Drive: Send + Sync {
    /// What does not change while it is open.
    fn info(&self) -> &DriveInfo;

    /// A queue for the current reactor.
    fn open_queue(&self) -> Result<Queue, OpenError>;

    /// Its SMART health as of a few seconds ago, if it is an NVMe drive. Not for the data path.
    fn health(&self) -> Option<Health> {
        None
    }

    /// Asks the device for its size now, in whole pages. Call it on any reactor. It does not
    /// block, and takes at most ten seconds.
    ///
    /// If the drive has grown, all its queues accept the new pages by the time this resolves. The
    /// size never shrinks, and after any error it is the last that was known.
    fn refresh_pages(&self) -> LocalFuture<u64> {
        Box::pin(std::future::ready(self.info().pages))
    }
}

impl fmt::Debug for dyn Drive {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.info().fmt(formatter)
    }
}

/// Facts about an open drive.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DriveInfo {
    /// The name by which it was opened.
    pub name: String,
    /// Its size when it was opened, in whole pages. See [`Drive::refresh_pages`].
    pub pages: u64,
    /// The bytes that a power cut cannot tear: at least 512, and at most a page.
    pub sector_size: u32,
    /// How it is reached, for people: `io_uring`, `threads, buffered`, `vfio` and so on.
    pub access: String,
    /// Its model, if it is hardware that says.
    pub model: Option<String>,
    /// Its serial number, likewise.
    pub serial: Option<String>,
}
