//! Doing without a drive.
//!
//! Its pieces move to drives that have none of the same group. Where there is no room for that,
//! groups are drained and given up, which leaves room on their other drives.

use super::free::{FreeSpace, Sizes};
use super::grow::grow;
use super::overheads::capacity_extents;
use crate::layout::{Group, Holds, Layout, Piece};
use crate::units::Role;

/// No group is split to drain less than one part in so many of what the drive holds.
const LEAST_DRAIN: u64 = 32;
/// No further step is made to win back less than one part in so many of the capacity.
const LEAST_GAIN: u64 = 128;

/// The layout that copies every piece of one role to the same place in an empty one.
pub(crate) fn replace(layout: &Layout, old: Role, new: Role) -> Vec<Layout> {
    let mut moving = layout.clone();
    for group in &mut moving.groups {
        if let Some(nth) = piece_to_move(group, old) {
            group.moves.push((nth, Piece { role: new, ..group.pieces[nth] }));
        }
    }
    vec![moving]
}

/// The layouts that lead from this one to one without the `leaving` role, on drives of these sizes.
/// The first has the least capacity of them. `None` if not even journal and tables would fit.
pub(crate) fn remove(
    layout: &Layout,
    sizes: &Sizes,
    leaving: Role,
    least_reserve: u64,
) -> Option<Vec<Layout>> {
    assert!(!sizes.contains_key(&leaving));
    let held: u64 = layout.pages_in(leaving).map(|pages| pages.end - pages.start).sum();
    let (free, least) = (FreeSpace::of(layout, sizes), (held / LEAST_DRAIN).max(1));
    let mut removal = Removal { layout: layout.clone(), free, sizes, leaving, least };
    while let Some((place, nth)) = removal.next_piece() {
        if removal.move_piece(place, nth).is_none() && removal.move_any_stripes().is_none() {
            removal.make_room_for(place)?;
        }
    }

    let (mut draining, mut moving) = (removal.layout.clone(), removal.without_drained());
    if !draining.is_draining() {
        return Some(vec![moving]);
    }
    draining.groups.iter_mut().for_each(|group| group.moves.clear());
    draining.tidy();
    let capacity = capacity_extents(&moving, least_reserve).min(layout.capacity_extents);
    (draining.capacity_extents, moving.capacity_extents) = (capacity, capacity);

    // More may have been drained than had to be.
    let regained = grow(&moving.after_moves(), sizes).unwrap_or_default();
    let is_worth_it =
        regained.last().is_some_and(|it| it.capacity_extents > capacity + capacity / LEAST_GAIN);
    Some(
        [draining, moving]
            .into_iter()
            .chain(regained.into_iter().filter(|_| is_worth_it))
            .collect(),
    )
}

/// Which of the group's pieces is in this role, and has nowhere to go yet.
fn piece_to_move(group: &Group, role: Role) -> Option<usize> {
    let nth = group.pieces.iter().position(|piece| piece.role == role)?;
    (!group.draining && group.destination_of(nth).is_none()).then_some(nth)
}

fn holds_stripes(group: &Group) -> bool {
    matches!(group.holds, Holds::Stripes(_))
}

/// A plan in the making. Its layout has both the drains and the moves that follow them.
struct Removal<'a> {
    layout: Layout,
    /// What is free once the drains have ended, and no move has been planned for.
    free: FreeSpace,
    sizes: &'a Sizes,
    leaving: Role,
    /// The fewest pages for which a group is split.
    least: u64,
}

impl Removal<'_> {
    fn without_drained(&self) -> Layout {
        let mut layout = self.layout.clone();
        layout.groups.retain(|group| !group.draining);
        layout.tidy();
        layout
    }

    /// The places of the groups that still have a piece to move, each with which piece.
    fn unplaced(&self) -> impl Iterator<Item = (usize, usize)> {
        let groups = self.layout.groups.iter().enumerate();
        groups.filter_map(|(place, group)| Some((place, piece_to_move(group, self.leaving)?)))
    }

    /// Journal and tables go first, since they cannot be split or given up. Then the longest.
    fn next_piece(&self) -> Option<(usize, usize)> {
        self.unplaced().max_by_key(|&(place, _)| {
            let group = &self.layout.groups[place];
            (!holds_stripes(group), group.pages)
        })
    }

    /// Finds room for a piece, or for as much of a piece of stripes as there is room for.
    fn move_piece(&mut self, place: usize, nth: usize) -> Option<()> {
        let (free, group) = (&mut self.free, &self.layout.groups[place]);

        let least = if holds_stripes(group) { group.pages.min(self.least) } else { group.pages };
        let is_fit = |role: &Role| !group.uses(*role) && free.longest_run(*role) >= least;
        let to = free.by_amount().into_iter().map(|(role, _)| role).find(is_fit)?;

        let place = self.layout.split_group(place, free.longest_run(to));
        let group = &mut self.layout.groups[place];
        group.moves.push((nth, free.take(to, group.pages).expect("the run is that long")));
        Some(())
    }

    /// Moves whichever stripes there is room for, unless the room is needed for something else.
    fn move_any_stripes(&mut self) -> Option<()> {
        let unplaced: Vec<_> = self.unplaced().collect();
        unplaced
            .iter()
            .all(|&(place, _)| holds_stripes(&self.layout.groups[place]))
            .then_some(())?;
        unplaced.into_iter().find_map(|(place, nth)| self.move_piece(place, nth))
    }

    /// Drains some stripes, so that the group at this place can move or is gone.
    fn make_room_for(&mut self, place: usize) -> Option<()> {
        let (groups, geometry) = (&self.layout.groups, self.layout.geometry);
        let stuck = &groups[place];
        let (victim, pages) = if holds_stripes(stuck) {
            // Each page that is drained here frees one on every other drive of the group.
            let left: u64 = self.unplaced().map(|(place, _)| groups[place].pages).sum();
            (place, (left / geometry.width as u64).min(stuck.pages.div_ceil(geometry.width as u64)))
        } else {
            let helps = |group: &Group| {
                let is_outside =
                    |it: &Piece| self.sizes.contains_key(&it.role) && !stuck.uses(it.role);
                holds_stripes(group) && !group.draining && group.pieces.iter().any(is_outside)
            };
            let helpful = (0..groups.len()).filter(|&place| helps(&groups[place]));
            (helpful.max_by_key(|&place| groups[place].pages)?, stuck.pages + 1)
        };
        let pages = pages.max(self.least).next_multiple_of(geometry.chunk_pages as u64);
        let victim = self.layout.split_group(victim, pages);
        self.layout.groups[victim].draining = true;
        self.free = FreeSpace::of(&self.without_drained(), self.sizes);
        Some(())
    }
}
