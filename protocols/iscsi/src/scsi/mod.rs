//! The SCSI disk (SPC-4 and SBC-3) that a session sees. It knows nothing of PDUs.

mod cdb;
mod command;
mod copy;
mod disk;
mod dispatch;
mod encoding;
mod inquiry;
mod job;
mod medium;
mod mode;
mod reports;
mod reservations;
mod sense;
mod table;

pub(crate) use command::Command;
pub(crate) use disk::{Disk, LUN_ZERO};
pub(crate) use dispatch::run;
pub(crate) use job::{Job, Reply};
pub(crate) use sense::{Failure, GOOD, Sense};
