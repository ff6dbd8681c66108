//! Remora's cache: the [`Blocks`](remora_block::Blocks) that protocols see, on top of
//! the [`Store`](remora_block::Store)s that arrays export.
//!
//! Each reactor has a router, which cuts its connections' requests at extent borders, sends each
//! piece to its owner, and serves the pieces of its own extents from its shard. A shard's policy is
//! pure, so [`Replay`] runs the same code over a trace. The cache holds clean data only.
//!
//! ```
//! use remora_cache::{Cache, Config, Policy};
//! use remora_block::Blocks;
//! use remora_loop::Simulation;
//!
//! Simulation::new(2, 7).block_on(async {
//!     let cache = Cache::start(Config::new(1 << 20, Policy::Sarc)).await;
//!     // `cache.attach(export).await` serves a volume, and `cache.handle()` goes to other reactors.
//!     assert!(cache.volumes().is_empty());
//!     assert_eq!(cache.statistics().await.capacity_bytes, 1 << 20);
//! });
//! ```

mod cache;
mod config;
mod contents;
mod directory;
mod hints;
mod latency;
mod per_volume;
mod policy;
mod released;
mod replay;
mod routing;
mod shard;
mod statistics;
mod streams;
mod utility;

// The loom models compile the files that use this again, with loom's in its place.
use std::sync::atomic;

pub use cache::{Cache, CacheHandle};
pub use config::{PolicyKind, Settings, UnknownPolicy};
pub use latency::{Histogram, VolumeStatistics};
pub use released::{Config, Policy};
pub use replay::{Layout, Replay};
pub use statistics::{Guesses, Staging, Statistics, Stream, Workload};
