//! NVMe over TCP.

#[allow(dead_code)]
mod auth;
pub mod host;
pub mod pdu;

pub use auth::{Key, KeyError, Keys};
