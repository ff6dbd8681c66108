//! The one list of controllers and their queues, which the first reactor keeps.
//!
//! A queue reaches it through a [`RegistryClient`], and it reaches the queue through a [`QueueHandle`].

mod client;
mod controller;
mod entry;
mod handle;
mod table;

pub(crate) use client::{REGISTRY_REACTOR, RegistryClient, RegistryHandle};
pub(crate) use controller::{Controller, HostIdentity};
pub(crate) use handle::{QueueHandle, Signal, Signals};
pub use table::AttachedHost;
pub(crate) use table::{ConnectRequest, Refusal, Registry};
