//! The iSCSI target (RFC 7143): each volume is a target with one SCSI disk, LUN 0.
//!
//! ```text
//! server      listeners, a task for each socket, and what reaches across reactors
//! connection  one connection as a state machine: bytes and time in, bytes out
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
//! use remora_iscsi::{self as iscsi, Access};
//!
//! let (ram, runtime) = (RamBlocks::default(), Runtime::unpinned(2)?);
//! let listener = TcpListener::bind("127.0.0.1:0")?;
//! runtime.handle().block_on(ReactorId::FIRST, || async {
//!     reactor::call_all(|| async { iscsi::install(Rc::new(ram), Access::Anyone) }).await;
//!     iscsi::listen(listener, None)?;
//!     assert!(iscsi::attached().await.is_empty());
//!     iscsi::stop().await;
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
mod registry;
mod scsi;
mod server;
pub mod wire;

pub use access::{Access, Chap, Credentials, HostRule, target_name};
pub use budget::PAGES_PER_REACTOR;
pub use connection::Connection;
pub use registry::{AttachedSession, attached, install, set_access, stop};
pub use remora_target::access::Grant;
pub use server::listen;

pub use registry::AttachedSession as Attached;
