//! The configuration file: its shape, how it is read, and what makes it valid.

mod address;
mod advice;
mod check;
mod control;
mod document;
mod drive_names;
mod hosts;
mod limits;
mod lists;
mod load;
mod mistake;
mod reload;
mod schedule;
mod sections;
#[cfg(test)]
mod tests;
mod yaml;

pub(crate) use address::Advertised;
pub(crate) use check::{check_block_size, check_rate, volume_bytes};
pub use document::Config;
pub(crate) use drive_names::{is_memory, is_path, resolve_drive};
pub(crate) use hosts::Host;
pub(crate) use limits::MAX_VOLUMES;
pub(crate) use reload::check_reload;
pub(crate) use schedule::Schedule;
pub(crate) use sections::{Array, DEFAULT_BLOCK_SIZE, Idle, Protocol, Volume, default_cores};
pub(crate) use yaml::At;
pub use yaml::load_yaml;
