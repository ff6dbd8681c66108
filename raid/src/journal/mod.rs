//! The journal: a lane for each reactor, in which every change is durable before it counts.
//!
//! A record is a header page that lists entries, followed by the pages that they carry. It goes to
//! one more drive than there are parities. Records are acknowledged in order, and a lane's tail moves only at a checkpoint.

mod bytes;
mod encoding;
mod entry;
mod header;
mod lane;
mod ring;
mod scan;

pub(crate) use entry::{Cell, Entry, Footprint, RowUpdate, Source};
pub(crate) use lane::{Lane, Record, Ticket};
pub(crate) use ring::Ring;
pub(crate) use scan::{Replayed, Scan};
