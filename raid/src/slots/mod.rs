//! Which slots are free. It follows from the map, so it is not kept on the drives.

mod freed;
mod supply;
mod taken;

pub(crate) use freed::FreedSlots;
pub(crate) use supply::SlotSupply;
pub(crate) use taken::SlotBitmap;
