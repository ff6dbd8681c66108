//! RAID with one or two parities, no write hole, checksums kept apart from the data, and thin volumes.
//!
//! `docs/architecture.md` explains how it works, and `docs/format.md` what it writes.
//!
//! An [`Array`] is assembled from its drives' labels into a `mount`, which replays the `journal`
//! and starts an `engine` on every reactor. The engines serve the volumes' stores.
//!
//! ```
//! use std::rc::Rc;
//! use remora_drives::sim::SimDrives;
//! use remora_raid::{Array, ArraySpec, Options};
//! use remora_block::ByteRange;
//! use remora_pages::PageMut;
//! use remora_loop::Simulation;
//!
//! let drives = SimDrives::new(1);
//! let names = ["a", "b", "c"].map(String::from).to_vec();
//! names.iter().for_each(|name| drop(drives.add(name, 1 << 14, 512)));
//! let spec = ArraySpec { name: "main".into(), drives: names, spares: vec![], chunk_bytes: 32 << 10 };
//!
//! Simulation::new(1, 1).block_on(async move {
//!     remora_raid::create(&drives, &spec, false).await.unwrap();
//!     let array = Array::start(Rc::new(drives.clone()), spec, Options::default()).await.unwrap();
//!     array.create_volume("vol0", 1 << 20, 512).await.unwrap();
//!     let store = array.exports().remove(0).store;
//!     let page = PageMut::copy_of(&[7; 4096]).freeze();
//!     store.write(ByteRange::new(512, 512), [page].into_iter().collect()).await.unwrap();
//!
//!     drives.get("b").unwrap().vanish();
//!     assert_eq!(store.read(0..1).await.unwrap()[0][511..513], [0, 7]);
//!     array.stop().await.unwrap();
//! });
//! ```

mod array;
mod assembly;
mod bitmap;
mod catalogue;
mod context;
mod counters;
mod create;
mod destroy;
mod dimensions;
mod engine;
mod erasure;
mod error;
mod exports;
mod flags;
mod format;
mod inspect;
mod integrity;
mod journal;
mod label;
mod layout;
mod lost_pages;
mod members;
mod memory;
mod mount;
mod open_drive;
mod options;
mod outage;
mod parity;
mod plan;
mod replay;
mod rescue;
mod reshape;
mod rows;
mod sabotage;
#[cfg(feature = "simulation")]
pub mod simulation;
mod slots;
mod sparse;
mod spec;
mod stale;
mod status;
mod store;
mod supervisor;
mod table;
mod units;
mod volumes;

// The loom models compile the files that use this again, with loom's in its place.
use std::sync::atomic;

pub use array::Array;
pub use create::{create, create_shaped};
pub use destroy::{Destruction, destroy};
pub use dimensions::Dimensions;
pub use error::ArrayError;
pub use inspect::{InspectedVolume, Inspection, inspect};
pub use memory::MemoryBudget;
pub use options::Options;
pub use spec::{ArraySpec, NewVolume, StripeShape};
pub use status::{
    ArrayState, ArrayStatus, DriveState, DriveStatus, LostRange, Progress, Repairs, ReshapeKind,
    ReshapeStatus, ScrubResult,
};

/// The pages that one array holds at most on `reactors` reactors, for
/// [`reserve`](remora_pages::page::reserve): its dirty pages, as many again for destaging and
/// sweeps, and half as many for reads that go through parity.
pub fn pages_needed(reactors: usize) -> usize {
    reactors * engine::MAX_DIRTY_PAGES * 5 / 2
}
