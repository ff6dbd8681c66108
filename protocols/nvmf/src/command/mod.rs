//! What commands mean. A [`Dispatcher`] turns each into a [`Plan`], which its queue pair carries out.
//!
//! Reads, writes and zeroing become one request to the block interface, with no allocation.
//! Everything else is rare, and is an `async` function. Each row uses only those below it:
//!
//! ```text
//! dispatcher                                   which command goes where
//! connect  authentication  admin  io           the stages and the two kinds of queue
//! features  identify  log  compare  reservation
//! events  keep_alive  properties  temperature
//! namespace                                    the volume, and what the host may do to it now
//! plan  lifecycle
//! ```

mod admin;
mod authentication;
mod compare;
mod connect;
mod dispatcher;
mod events;
mod features;
mod identify;
mod io;
mod keep_alive;
mod lifecycle;
mod log;
mod namespace;
mod plan;
mod properties;
mod reservation;
#[cfg(test)]
mod rig;
mod temperature;

pub(crate) use connect::QueueShape;
pub(crate) use dispatcher::Dispatcher;
pub(crate) use plan::{Plan, Reply, Work, status_of};
