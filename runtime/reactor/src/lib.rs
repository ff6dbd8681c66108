//! The per-core loop.
//!
//! A reactor is one thread that runs [tasks](spawn), [timers](sleep) and [pollers](Poller) in
//! turns, and never blocks while it has work. State belongs to one reactor; others reach it by
//! [`call`] or, on the data path, over a [`ring`]. The same code runs on real threads in a
//! [`Runtime`] and in virtual time in a [`Simulation`].
//!
//! ```
//! use std::time::Duration;
//! use remora_loop::{self as reactor, ReactorId, Simulation};
//!
//! let answer = Simulation::new(2, 7).block_on(async {
//!     reactor::sleep(Duration::from_secs(3600)).await;
//!     reactor::call(ReactorId(1), || async { reactor::id() }).await
//! });
//! assert_eq!(answer, ReactorId(1));
//! ```

mod affinity;
mod core;
mod events;
mod instant;
mod mailbox;
mod per_reactor;
pub mod ring;
mod runtime;
mod simulation;
mod sleep_flag;
pub mod sync;
mod task;
mod time;
mod timers;
mod watch;

// The loom models compile the files that use this again, with loom's in its place.
use std::sync::atomic;

pub use crate::core::{
    Poller, ReactorId, add_poller, busy_time, count, id, local, random, secret_random, set_local,
    try_local,
};
pub use affinity::{allowed_cores, unpin};
pub use events::Direction;
pub use instant::Instant;
pub use per_reactor::PerReactor;
pub use runtime::{Handle, Idle, Runtime, Stopped};
pub use simulation::Simulation;
pub use task::{LocalFuture, Task, call, call_all, spawn, unblock, yield_now};
pub use time::{Sleep, now, sleep, sleep_until, timeout};
pub use watch::{Watch, wake_on};
