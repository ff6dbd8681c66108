//! An entry of the stripe map.

use crate::format::{LOST, SLOTS_PER_MAP_ENTRY};
use crate::units::Slot;

/// Where a stripe's data is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mapping {
    /// Nowhere: it reads as zeros.
    Unmapped,
    At(Slot),
    /// Nobody knows: reading it fails.
    Lost,
}

impl Mapping {
    /// Its entry in the map, and in the table of high slots.
    pub(crate) fn encode(self) -> (u32, u32) {
        let entry = |number: u64| u32::try_from(number).expect("slots have fewer than 64 bits");
        match self {
            Self::Unmapped => (0, 0),
            Self::At(Slot(slot)) => {
                (entry(slot % SLOTS_PER_MAP_ENTRY + 1), entry(slot / SLOTS_PER_MAP_ENTRY))
            }
            Self::Lost => (LOST, 0),
        }
    }

    pub(crate) fn decode(entry: u32, high: u32) -> Self {
        match (entry, high) {
            (0, _) => Self::Unmapped,
            (LOST, _) | (_, LOST) => Self::Lost,
            _ => Self::At(Slot(u64::from(high) * SLOTS_PER_MAP_ENTRY + u64::from(entry - 1))),
        }
    }

    pub(crate) fn slot(self) -> Option<Slot> {
        if let Self::At(slot) = self { Some(slot) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_on_either_side_of_32_bits_have_the_entries_that_the_format_gives() {
        let last = SLOTS_PER_MAP_ENTRY - 1;
        for (slot, entries) in [(0, (1, 0)), (last, (LOST - 1, 0)), (last + 1, (1, 1))] {
            assert_eq!(Mapping::At(Slot(slot)).encode(), entries);
            assert_eq!(Mapping::decode(entries.0, entries.1), Mapping::At(Slot(slot)));
        }
        assert_eq!(Mapping::decode(1, LOST), Mapping::Lost);
    }
}
