//! Safe wrappers around SPDK's NVMe driver. Without the `spdk` feature this crate is empty.
//!
//! Start the [`Environment`], connect a [`Controller`], ask it about a [`Namespace`], and give each
//! polling thread a [`QueuePair`]. A pair owns the buffers of its commands until they have ended.
//! SPDK's event framework is not used.

#![cfg(feature = "spdk")]
#![allow(unsafe_code)]

mod attachment;
mod controller;
mod environment;
mod error;
mod lock;
mod log;
mod namespace;
mod query;
mod queue_pair;
mod route;
mod sys;
mod wait;

pub use controller::{Controller, Host};
pub use environment::Environment;
pub use error::Error;
pub use namespace::Namespace;
pub use queue_pair::{QueuePair, Request};
