//! An array of billions of places that takes memory only for those in use.
//!
//! All reactors share it with no lock. An item is never taken out, so a reference to one stays good.

use once_cell::race::OnceBox;

use crate::units::index;

const FAN: usize = 1 << 10;
const TOP_FAN: usize = 1 << 12;

type Node<T> = [OnceBox<T>; FAN];

/// It has 2^32 places.
pub(crate) struct Sparse<T>(Box<[OnceBox<Node<Node<T>>>]>);

fn new_node<T>() -> Box<Node<T>> {
    Box::new([const { OnceBox::new() }; FAN])
}

/// Which entry to follow at each of the three levels.
fn path(place: u64) -> [usize; 3] {
    let place = index(place);
    [place / FAN / FAN, place / FAN % FAN, place % FAN]
}

/// The entries of a node that are in use, from `first` on.
fn present<T>(node: &[OnceBox<T>], first: usize) -> impl Iterator<Item = (usize, &T)> {
    node.iter().enumerate().skip(first).filter_map(|(nth, entry)| Some((nth, entry.get()?)))
}

impl<T> Default for Sparse<T> {
    fn default() -> Self {
        Self((0..TOP_FAN).map(|_| OnceBox::new()).collect())
    }
}

impl<T> Sparse<T> {
    pub(crate) fn get(&self, place: u64) -> Option<&T> {
        let [top, middle, leaf] = path(place);
        self.0.get(top)?.get()?[middle].get()?[leaf].get()
    }

    /// If two reactors race, both may call `make`, and one's item is dropped.
    pub(crate) fn get_or_insert_with(&self, place: u64, make: impl FnOnce() -> Box<T>) -> &T {
        let [top, middle, leaf] = path(place);
        self.0[top].get_or_init(new_node)[middle].get_or_init(new_node)[leaf].get_or_init(make)
    }

    /// The first item at or after a place, with its own.
    pub(crate) fn first_from(&self, place: u64) -> Option<(u64, &T)> {
        let first = path(place);
        present(&self.0, first[0]).find_map(|(top, node)| {
            let from = if top == first[0] { first[1] } else { 0 };
            present(node, from).find_map(|(middle, node)| {
                let from = if [top, middle] == first[..2] { first[2] } else { 0 };
                let (leaf, item) = present(node, from).next()?;
                Some((((top * FAN + middle) * FAN + leaf) as u64, item))
            })
        })
    }

    /// The items at and after a place, in order.
    pub(crate) fn iter_from(&self, place: u64) -> impl Iterator<Item = (u64, &T)> {
        std::iter::successors(self.first_from(place), |&(last, _)| self.first_from(last + 1))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_agrees_with_an_ordered_set() {
        let (sparse, mut random) = (Sparse::default(), fastrand::Rng::with_seed(1));
        let mut pick = || [0, 1, 1023].map(|it| [it, 0, 1, 1023][random.usize(..4)]);
        let mut pick = move || pick().into_iter().fold(0, |place, digit| place << 10 | digit);
        let mut model = BTreeSet::from([u32::MAX.into()]);
        sparse.get_or_insert_with(u32::MAX.into(), || Box::new(u64::from(u32::MAX)));
        for _ in 0..12 {
            let place = pick();
            assert_eq!(*sparse.get_or_insert_with(place, || Box::new(place)), place);
            model.insert(place);
            for place in (0..30).map(|_| pick()) {
                assert_eq!(sparse.get(place), model.get(&place));
                assert!(sparse.iter_from(place).eq(model.range(place..).map(|it| (*it, it))));
            }
        }
    }
}
