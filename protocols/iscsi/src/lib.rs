//! The iSCSI target (RFC 7143): each volume is a target with one SCSI disk, LUN 0.
//!
//! ```text
//! server      the `Target`: listeners, starting and stopping
//! pump        the task that moves one socket's bytes
//! connection  one connection as a state machine: bytes and time in, bytes out
//! registry    a reactor's connections, and what reaches across reactors
//! fence       when a session may write, given its host's other sessions
//! login       keys and CHAP
//! scsi        the disk: commands in, block requests out
//! wire, host  PDUs, and an initiator for tests and benchmarks
//! ```
//!
//! Everything outside [`host`] and [`wire`] is called on a reactor; any one will do.
//!
//! ```
//! # use std::{net::TcpListener, rc::Rc};
//! # use remora_block::RamBlocks;
//! # use remora_loop::{self as reactor, ReactorId, Runtime};
//! use remora_iscsi::{Access, Services, Target};
//!
//! let (ram, runtime) = (RamBlocks::default(), Runtime::unpinned(2)?);
//! let listener = TcpListener::bind("127.0.0.1:0")?;
//! let target = Target::new(Services::default());
//! runtime.handle().block_on(ReactorId::FIRST, move || async move {
//!     reactor::call_all(move || async move { target.install(Rc::new(ram), Access::Anyone) }).await;
//!     target.listen(listener, None)?;
//!     assert!(target.attached().await.is_empty());
//!     target.stop().await;
//!     std::io::Result::Ok(())
//! })??;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod access;
mod budget;
mod connection;
mod fence;
mod handle;
pub mod host;
pub mod limits;
mod login;
mod pump;
mod registry;
mod released;
mod scsi;
mod server;
pub mod wire;

pub use access::{Access, Chap, Credentials, HostRule, target_name};
pub use budget::PAGES_PER_REACTOR;
pub use connection::Connection;
pub use registry::AttachedSession;
pub use released::{attached, install, listen, set_access, stop};
pub use remora_target::Services;
pub use remora_target::access::Grant;
pub use server::Target;

pub use registry::AttachedSession as Attached;
