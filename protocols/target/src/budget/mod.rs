//! The pages of buffers that a reactor's connections may have, and each one's share of them.
//!
//! A [`Pool`] is a fixed number of pages on one reactor. A [`Share`] is what one connection has of
//! it, and counts against its host too, so that opening more connections gains a host nothing.
//! Dropping a share gives its pages back. The pool's [`Limits`] say how far a share may grow.

mod limits;
mod pool;

pub use limits::{Fairness, Limits};
pub use pool::{Pool, Share};
