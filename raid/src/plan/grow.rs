//! Taking in more room.
//!
//! A group needs room on `width` drives, and one new drive has it all in one place. So some pieces
//! move to the new drive first, and the holes that they leave make groups with the rest of it.

use super::additions::Additions;
use super::free::{FreeSpace, Sizes, most_length};
use super::overheads;
use crate::layout::{Holds, Layout};
use crate::units::{Role, index};

/// No group is split for a move of less than one part in so many of the gain.
const LEAST_MOVE: u64 = 64;

/// The layouts that lead from this one to the most that drives of these sizes can hold. `None` if
/// that is no more than now.
pub(crate) fn grow(layout: &Layout, sizes: &Sizes) -> Option<Vec<Layout>> {
    let mut moving = layout.clone();
    let gain = possible_gain(layout, sizes);
    while plan_move(&mut moving, sizes, gain).is_some() {}
    moving.tidy();

    let mut additions = Additions::to(moving.after_moves(), sizes);
    let group_pages = layout.journal(1).end() * layout.geometry.width as u64;
    let journal_groups = overheads::journal_pages(sizes, layout.geometry.width) / group_pages;
    // The journal must not take more than a small part of what was gained.
    let affordable = layout.journal_groups() + index(gain / 32 / layout.journal(1).end());
    additions.extend_journal(index(journal_groups).min(affordable))?;
    let grown = additions.finish(layout.reserve())?;
    (grown.capacity_extents > layout.capacity_extents).then(|| vec![moving, grown])
}

/// How much longer the groups could be in all, if every piece could lie anywhere.
fn possible_gain(layout: &Layout, sizes: &Sizes) -> u64 {
    let taken = |role| layout.pages_in(role).map(|pages| pages.end - pages.start).sum::<u64>();
    let free = FreeSpace::of(layout, sizes).by_amount().into_iter();
    let mut rooms: Vec<u64> = free.map(|(role, free)| free + taken(role)).collect();
    rooms.sort_unstable_by(|room, other| other.cmp(room));
    let length: u64 = layout.groups.iter().map(|group| group.pages).sum();
    let chunk_pages = layout.geometry.chunk_pages as u64;
    most_length(&rooms, layout.geometry.width).saturating_sub(length) / chunk_pages * chunk_pages
}

/// Plans one more move, if one is of use.
///
/// New groups can use at most `gain` of each drive. So it takes from a drive that has less than that
/// free, and gives to one that has more.
fn plan_move(layout: &mut Layout, sizes: &Sizes, gain: u64) -> Option<()> {
    let amounts = FreeSpace::of(&layout.after_moves(), sizes).by_amount();
    let usable: u64 = amounts.iter().map(|&(_, free)| free.min(gain)).sum();
    let lacking = (gain * layout.geometry.width as u64).saturating_sub(usable);
    let least = (gain / LEAST_MOVE).max(1);

    let mut free = FreeSpace::of(layout, sizes);
    for &(to, to_free) in &amounts {
        for &(from, from_free) in amounts.iter().rev() {
            let wanted = (to_free.saturating_sub(gain).min(gain.saturating_sub(from_free)))
                .min(lacking)
                .min(free.longest_run(to));
            if let Some((place, nth)) = pick_piece(layout, from, to).filter(|_| wanted >= least) {
                let place = layout.split_group(place, wanted);
                let group = &mut layout.groups[place];
                group.moves.push((nth, free.take(to, group.pages).expect("the run is that long")));
                return Some(());
            }
        }
    }
    None
}

/// The longest group of stripes whose piece could move between these roles, and which piece that is.
fn pick_piece(layout: &Layout, from: Role, to: Role) -> Option<(usize, usize)> {
    let movable = layout.groups.iter().enumerate().filter_map(|(place, group)| {
        let nth = group.pieces.iter().position(|piece| piece.role == from)?;
        let is_free_to_move = group.destination_of(nth).is_none() && !group.uses(to);
        (is_free_to_move && matches!(group.holds, Holds::Stripes(_))).then_some((place, nth))
    });
    movable.max_by_key(|&(place, _)| layout.groups[place].pages)
}
