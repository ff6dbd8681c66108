//! NVMe over TCP: the target, and a small [`host`] for tests and benchmarks.
//!
//! ```text
//! server       accepts sockets, and moves their bytes       any reactor
//! connection   NVMe/TCP's PDUs: the one `Transport` so far  the connection's reactor
//! queue        a queue pair: buffers, fences, time limits   the connection's reactor
//! command      what each command means                      the connection's reactor
//! parse        what each command says                       the connection's reactor
//! registry     controllers, access and fencing              the first reactor
//! ```
//!
//! Each volume is a subsystem with one namespace, and each connection is one queue. To serve, make
//! a [`Target`] and install it on every reactor. Then set its access, and listen, on any.
//!
//! ```
//! use std::{net::TcpListener, rc::Rc};
//! use remora_nvmf::{self as nvmf, Access, Services, Target, host};
//! use remora_block::{Blocks, RamBlocks};
//! use remora_loop::{ReactorId, Runtime};
//!
//! let blocks = RamBlocks::default();
//! let volume = blocks.add("vol0", 1 << 20, 512);
//! let listener = TcpListener::bind("127.0.0.1:0")?;
//! let address = listener.local_addr()?;
//! let runtime = Runtime::unpinned(1)?;
//! let target = Target::new(Services::default());
//! runtime.handle().block_on(ReactorId::FIRST, move || async move {
//!     target.install(&(Rc::new(blocks) as Rc<dyn Blocks>));
//!     target.set_access(Access::Anyone).await;
//!     target.listen(listener, None).await
//! })??;
//!
//! let found = host::discover(address, &host::Options::default())?;
//! assert_eq!(found[0].nqn, nvmf::subsystem_nqn(&volume));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod access;
mod auth;
mod command;
mod connection;
pub mod host;
pub mod limits;
mod parse;
pub mod pdu;
mod queue;
mod registry;
mod released;
mod resources;
mod server;
mod transport;

// The loom models compile the files that use this again, with loom's in its place.
mod atomic {
    pub(crate) use std::sync::atomic::*;
}

pub use access::{Access, HostRule, is_nqn, subsystem_nqn};
pub use auth::{Key, KeyError, Keys};
pub use connection::{Connection, Ending};
pub use registry::AttachedHost;
pub use released::{attached_hosts, install, listen, set_access, stop};
pub use remora_target::Services;
pub use remora_target::access::Grant;
pub use server::{Advertise, Target};
pub use transport::Path;
