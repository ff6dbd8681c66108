//! The label: who is in an array, where things lie, and how much of the other structures counts.

mod body;
mod copies;
mod drive_record;
mod encoding;
pub(crate) mod format1;
mod generation;
mod journal_state;
mod own;
mod roles;
mod roster;
mod summary;
mod sweep;

pub(crate) use body::{CatalogueHead, Label, new_id};
#[cfg(feature = "simulation")]
pub(crate) use copies::places;
pub(crate) use copies::{Found, MAX_BODY_BYTES, read, wipe, write};
pub(crate) use drive_record::{DriveRecord, EjectReason, Standing};
#[cfg(feature = "simulation")]
pub(crate) use encoding::decode;
pub(crate) use encoding::{Newer, encode};
pub(crate) use generation::Generation;
pub(crate) use journal_state::JournalState;
pub(crate) use own::OwnLabels;
pub(crate) use summary::describe;
pub(crate) use sweep::{Reshape, Sweep};
