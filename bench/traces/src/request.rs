//! What a trace is made of.

use remora_block::ByteRange;

/// Which way the data goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// To the host.
    Read,
    /// From the host.
    Write,
}

/// One read or write of a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// Numbered in the order that they first appear.
    pub device: u16,
    /// Whether it reads or writes.
    pub direction: Direction,
    /// Its bytes, which are never none.
    pub range: ByteRange,
}
