//! What the NVMe/TCP and iSCSI targets do alike for their hosts.
//!
//! - [`access`] says which volumes a host sees, and whether it may write them.
//! - [`budget`] shares a reactor's buffers among connections.
//! - [`fence`] keeps a dead path's write from landing after the host's retry.
//! - [`placement`] picks a reactor for each connection.
//! - [`stall`] says how slow a host may be, and ends its connection.
//! - A [`Hold`] keeps a connection's commands while their array is down.
//! - A [`Nexus`] tells the operator that a host came, went or was refused.
//! - [`Services`] are the handles that both targets must share.

pub mod access;
pub mod budget;
mod discard;
mod events;
pub mod fence;
mod hold;
mod per_host;
pub mod placement;
mod services;
pub mod stall;
mod tally;

pub use discard::discard_granularity_bytes;
pub use events::{HostEvents, Nexus, Protocol};
pub use hold::{Deadline, HOLD_TIME, HeldCommands, Hold};
pub use per_host::PerHost;
pub use services::Services;
