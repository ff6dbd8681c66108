//! One interface over every kind of drive.
//!
//! An [`Opener`] turns a name into a [`Drive`], which all reactors share. Each reactor opens its own
//! [`Queue`] on it, and does I/O there in whole pages.
//!
//! ```
//! use remora_drives::{Durability, Opener, sim::SimDrives};
//! use remora_pages::PageMut;
//! use remora_loop::Simulation;
//!
//! let drives = SimDrives::new(1);
//! drives.add("d0", 1024, 512);
//! Simulation::new(1, 1).block_on(async move {
//!     let queue = drives.open("d0").await.unwrap().open_queue().unwrap();
//!     let page = PageMut::copy_of(&[7; 4096]).freeze();
//!     queue.write(5, &[page], Durability::Durable).await.unwrap();
//!     assert_eq!(queue.read(5, 1).await.unwrap()[0][0], 7);
//! });
//! ```

mod access;
mod claim;
mod counters;
mod error;
mod file;
mod foreign;
mod health;
pub mod host;
mod mapping;
mod memory;
mod nvme;
mod opener;
mod queue;
pub mod sim;
#[cfg(feature = "spdk")]
mod spdk;
mod vfio;

use std::fmt;
use std::sync::Arc;

use access::Access;
pub use counters::{LATENCY_BOUNDS, QueueCounters};
pub use error::{DriveError, OpenError};
pub use foreign::foreign_content;
pub use health::Health;
pub use nvme::wait_until_closed;
pub use opener::SystemOpener;
pub use queue::{Durability, Io, Queue};
use remora_loop::LocalFuture;

/// Finds drives by name.
pub trait Opener {
    /// Opens a drive, and holds it exclusively until the last [`Arc`] and [`Queue`] of it is
    /// dropped. Call it on a reactor.
    fn open(&self, name: &str) -> LocalFuture<Result<Arc<dyn Drive>, OpenError>>;

    /// As [`Opener::open`], but only to read, so that a write-protected drive opens too.
    ///
    /// Writes and discards fail with [`DriveError::Medium`] and flushes succeed, all without
    /// reaching the drive. The default opens as usual, and only keeps them away.
    fn open_read_only(&self, name: &str) -> LocalFuture<Result<Arc<dyn Drive>, OpenError>> {
        let opening = self.open(name);
        Box::pin(async move { Ok(Access::ReadOnly.enforce(opening.await?)) })
    }
}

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
    /// Its size, in whole pages.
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
