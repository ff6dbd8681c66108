//! The code that protects a row: P, and with two parities Q. `docs/format.md` has the equations.

use remora_pages::Page;
use smallvec::{SmallVec, smallvec};

use crate::parity::{Gf, p_and_q, weighted_sum, xor};

/// P, and Q if there is one.
pub(crate) type Parities = SmallVec<[Page; 2]>;

/// So many parities of a row's data, which comes in the order of its columns.
pub(crate) fn encode<'a>(count: usize, data: impl Iterator<Item = &'a Page>) -> Parities {
    if count == 1 { smallvec![xor(data)] } else { p_and_q(data).into() }
}

/// The parities once these pages, each with its column, have been added to the row.
///
/// To add a page is also to take it out, so old and new pages are simply given together.
pub(crate) fn update<'a>(
    parities: &[&'a Page],
    pages: impl Iterator<Item = (usize, &'a Page)> + Clone,
) -> Parities {
    let p = xor(pages.clone().map(|(_, page)| page).chain([parities[0]]));
    let q = parities.get(1).map(|q| add_to_q(q, pages));
    std::iter::once(p).chain(q).collect()
}

fn add_to_q<'a>(q: &'a Page, pages: impl Iterator<Item = (usize, &'a Page)>) -> Page {
    weighted_sum(pages.map(|(column, page)| (Gf::of_column(column), page)).chain([(Gf::ONE, q)]))
}

/// The pages that a row's `data` lacks, each with its column, if just as many parities are given.
pub(crate) fn reconstruct(
    data: &[Option<Page>],
    p: Option<&Page>,
    q: Option<&Page>,
) -> SmallVec<[(usize, Page); 2]> {
    let known =
        || data.iter().enumerate().filter_map(|(column, page)| Some((column, page.as_ref()?)));
    let lacking: SmallVec<[usize; 2]> = (0..data.len()).filter(|&it| data[it].is_none()).collect();
    // What the lacking pages alone add to each parity.
    let in_p = |p| xor(known().map(|(_, page)| page).chain([p]));
    let in_q = |q| add_to_q(q, known());
    match (&lacking[..], p, q) {
        (&[x], Some(p), None) => smallvec![(x, in_p(p))],
        (&[x], None, Some(q)) => {
            smallvec![(x, weighted_sum([(Gf::of_column(x).inverse(), &in_q(q))]))]
        }
        (&[x, y], Some(p), Some(q)) => {
            // From dx + dy = p and gx·dx + gy·dy = q follows dx = (gy·p + q) / (gx + gy).
            let (p, q, gy) = (in_p(p), in_q(q), Gf::of_column(y));
            let divisor = (Gf::of_column(x) + gy).inverse();
            let first = weighted_sum([(gy * divisor, &p), (divisor, &q)]);
            smallvec![(y, xor([&p, &first])), (x, first)]
        }
        _ => SmallVec::new(),
    }
}

#[cfg(test)]
mod tests {
    use remora_pages::PageMut;

    use super::*;

    fn row(columns: usize) -> Vec<Page> {
        let mut random = fastrand::Rng::with_seed(1);
        let mut page = || PageMut::copy_of(&std::array::from_fn(|_| random.u8(..))).freeze();
        (0..columns).map(|column| if column % 7 == 3 { Page::zero() } else { page() }).collect()
    }

    #[test]
    fn any_one_or_two_pages_of_the_widest_row_come_back() {
        let data = row(30);
        let parities = encode(2, data.iter());
        let (p, q) = (Some(&parities[0]), Some(&parities[1]));
        for (x, y) in (0..30).flat_map(|x| [(x, x), (x, 29), (0, x)]) {
            let mut left: Vec<_> = data.iter().cloned().map(Some).collect();
            (left[x], left[y]) = (None, None);
            let choices = if x == y { vec![(p, None), (None, q)] } else { vec![(p, q)] };
            for (p, q) in choices {
                let found = reconstruct(&left, p, q);
                assert_eq!(found.len(), 1 + usize::from(x != y));
                assert!(found.iter().all(|(column, page)| **page == *data[*column]), "{x}, {y}");
            }
        }
    }

    #[test]
    fn an_update_comes_to_the_same_as_encoding_the_new_row() {
        let old = row(6);
        let mut new = old.clone();
        new.swap(1, 3);
        let before = encode(2, old.iter());
        let changes = [1, 3].into_iter().flat_map(|it| [(it, &old[it]), (it, &new[it])]);
        let after = update(&[&before[0], &before[1]], changes);
        assert!(
            after.iter().zip(encode(2, new.iter())).all(|(page, expected)| **page == *expected)
        );
    }
}
