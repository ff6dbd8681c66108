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
mod capacity;
mod claim;
mod drive;
mod error;
mod file;
mod foreign;
mod health;
pub mod host;
mod lock;
mod machine;
mod mapping;
mod memory;
mod nvme;
mod opener;
mod patience;
mod pci;
mod queue;
pub mod sim;
mod size;
#[cfg(feature = "spdk")]
mod spdk;
mod system;
mod vfio;
mod vitals;

pub use drive::{Drive, DriveInfo};
pub use error::{DriveError, OpenError};
pub use foreign::foreign_content;
pub use health::Health;
pub use nvme::wait_until_closed;
pub use opener::Opener;
pub use queue::{Durability, Io, LATENCY_BOUNDS, Queue, QueueCounters};
pub use size::{BadSize, Size};
pub use system::SystemOpener;
