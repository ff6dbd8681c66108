//! What Linux knows of this node's drives, from `/sys`, `/proc` and `/dev`. Everything here blocks.

mod access;
mod binding;
mod describe;
mod names;
mod sysfs;
#[cfg(test)]
mod tests;
mod users;

pub(crate) use binding::load_modules;
pub use describe::NvmeDevice;
pub(crate) use sysfs::{Machine, VFIO_DRIVER};
