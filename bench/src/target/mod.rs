//! What can be loaded, and the connections to it.

mod address;
mod connections;
mod iscsi;
mod link;
mod local;
pub mod nvme;
mod stack;
pub mod wire;

pub use address::{Address, Endpoint, Protocol};
pub use connections::{Connections, Needs, connect, discover};
pub use link::{Identity, Link, Replies};
pub use local::Local;
pub use stack::StackLink;
