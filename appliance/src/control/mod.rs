//! The control API and the metrics, over HTTP. None of it runs on a reactor.

pub mod api;
mod client;
mod connection;
mod context;
mod http;
mod metrics;
mod screened;
pub mod server;
pub mod socket;

pub use client::Client;
