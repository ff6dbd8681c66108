//! One reactor's part in serving requests.
//!
//! As an **origin** it cuts requests into pieces of one extent each and gathers the replies
//! ([`origin`]). As an **owner** it serves the pieces of its own extents from its shard and the
//! stores ([`reader`], [`writer`]). Those parts start no task and touch no ring: [`router`] connects
//! them to each other and does their I/O.

mod barriers;
mod completions;
mod counters;
#[cfg(test)]
mod example;
mod in_flight;
mod message;
mod origin;
mod pacing;
mod page_locks;
mod queue;
mod reader;
mod router;
mod skipped;
mod volume_table;
mod waiter;
mod writer;
mod zeroing;

pub use self::barriers::Scope;
pub use self::queue::Queue;
pub use self::router::Router;
