//! A queue pair on any [`Transport`](crate::transport::Transport): the life of its commands, and their buffers.
//!
//! ```text
//! begin -> Waiting for buffers -> Receiving data -> Running (once no fence is up) -> finish
//! ```
//!
//! While its array is down a command is held. A write that has its data then stays `Running`, and
//! any other gives its buffers back and is `Waiting` again.

mod active;
mod buffers;
mod completions;
mod pair;
mod requests;
#[cfg(test)]
mod tests;

pub(crate) use pair::{Dismissed, QueuePair};
