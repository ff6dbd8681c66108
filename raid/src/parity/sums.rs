//! From pages to a kernel's terms and back, leaving out all that adds nothing.

use remora_pages::{Page, PageMut};
use smallvec::SmallVec;

use super::field::Gf;
use super::kernel::Kernel;
use super::loops::Term;

/// Holds the widest row, with both its parities, without an allocation.
type Terms<'a> = SmallVec<[Term<'a>; 32]>;

/// [`super::p_and_q`], by the given kernel.
pub fn p_and_q<'a>(kernel: Kernel, data: impl IntoIterator<Item = &'a Page>) -> [Page; 2] {
    let (mut terms, mut last, mut last_column) = (Terms::new(), None, 0);
    for (column, page) in data.into_iter().enumerate().filter(|(_, page)| !page.is_shared_zero()) {
        terms.push(Term { factor: Gf::of_column(column - last_column), bytes: page });
        (last, last_column) = (Some(page), column);
    }
    if terms.len() < 2 {
        let only = last.map_or_else(Page::zero, Page::clone);
        let q = weighted_sum(kernel, [(Gf::of_column(last_column), &only)]);
        return [only, q];
    }
    let (mut p, mut q) = (PageMut::recycled(), PageMut::recycled());
    kernel.p_and_q(&mut p, &mut q, &terms);
    [p.freeze(), q.freeze()]
}

/// [`super::weighted_sum`], by the given kernel.
pub fn weighted_sum<'a>(kernel: Kernel, pages: impl IntoIterator<Item = (Gf, &'a Page)>) -> Page {
    let (mut terms, mut last) = (Terms::new(), None);
    for (factor, page) in pages {
        if factor != Gf::ZERO && !page.is_shared_zero() {
            terms.push(Term { factor, bytes: page });
            last = Some(page);
        }
    }
    if matches!(*terms, [] | [Term { factor: Gf::ONE, .. }]) {
        return last.map_or_else(Page::zero, Page::clone);
    }
    let mut sum = PageMut::recycled();
    kernel.weighted_sum(&mut sum, &terms);
    sum.freeze()
}
