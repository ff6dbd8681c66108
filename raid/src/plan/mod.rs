//! Working out layouts: for a new array, for more room, and for doing without a drive.
//!
//! All of it is arithmetic on sizes. Nothing here touches a drive.

mod additions;
mod create;
mod free;
mod grow;
mod overheads;
mod remove;
#[cfg(test)]
mod tests;

#[cfg(feature = "simulation")]
pub(crate) use create::create_around;
#[cfg(test)]
pub(crate) use create::smallest;
pub(crate) use create::{MIN_DRIVE_PAGES, create};
pub(crate) use free::Sizes;
pub(crate) use grow::grow;
pub(crate) use remove::{remove, replace};
