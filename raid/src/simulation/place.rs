//! Places on the drives, as the simulator names them.

use crate::layout;

/// A member's role, and a page on it.
pub type Place = (usize, u64);

pub(super) fn places(places: impl Iterator<Item = layout::Place>) -> Vec<Place> {
    places.map(|place| (place.role.0, place.page)).collect()
}
