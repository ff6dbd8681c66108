//! Feeds any bytes to the shipped parsers, and to the code behind them. Nothing may panic or hang.
//!
//! Each target says whether its input got past the first checks, so that a test can tell that it
//! reaches what it is meant to. `docs/security.md` has the commands.

mod array;
mod bytes;
mod crashed;
mod iscsi;
mod nvme;

use std::io::Cursor;

use clap::ValueEnum;
use remora_traces::{Format, Trace};

pub use array::{catalogue, journal, label};
pub use iscsi::{iscsi, scsi};
pub use nvme::nvme;

/// A trace in the format that the first byte picks. True if a request was read.
pub fn trace(input: &[u8]) -> bool {
    let Some((&format, text)) = input.split_first() else { return false };
    let format = Format::value_variants()[usize::from(format) % Format::value_variants().len()];
    let Ok(mut trace) = Trace::new(Cursor::new(text.to_vec()), format) else { return false };
    let requests = std::iter::from_fn(|| trace.next_request().ok()?).take(1000);
    requests.inspect(|request| assert!(request.range.offset < request.range.end())).count() > 0
}
