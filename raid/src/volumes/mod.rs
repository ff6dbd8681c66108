//! An array's volumes, and how they share out its address space. Nothing here touches a drive.

mod changes;
mod extent_map;
mod list;
mod losses;
mod record;

pub(crate) use extent_map::ExtentMap;
pub(crate) use list::Volumes;
pub(crate) use record::VolumeRecord;
