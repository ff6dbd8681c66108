//! The catalogue: a log of changes to the volumes, of which every drive has a copy.

mod log;
mod pages;
mod writer;

pub(crate) use pages::load;
pub(crate) use writer::{CatalogueWriter, check_room};
