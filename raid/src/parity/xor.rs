//! XOR of pages, by the widest vectors that this processor has.
//!
//! NEON needs no variant: every 64-bit ARM processor has it, so the portable code uses it.

use multiversion::multiversion;
use multiversion::target::target_cfg_f;
use remora_pages::{Page, PageMut};
use smallvec::SmallVec;

use super::bytes::Bytes;

/// Sets `result` to the XOR of `sources`.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn xor_into(result: &mut Bytes, sources: &[&Bytes]) {
    /// How much of each source is held in registers at a time: the size that measured fastest.
    const BLOCK: usize = if target_cfg_f!(target_feature = "avx512f") { 128 } else { 256 };
    for (block, result) in result.as_chunks_mut::<BLOCK>().0.iter_mut().enumerate() {
        let mut sum = [0; BLOCK];
        for source in sources {
            let bytes = &source.as_chunks::<BLOCK>().0[block];
            sum.iter_mut().zip(bytes).for_each(|(sum, byte)| *sum ^= byte);
        }
        *result = sum;
    }
}

/// The XOR of `pages`.
pub fn xor<'a>(pages: impl IntoIterator<Item = &'a Page>) -> Page {
    let (mut sources, mut last) = (SmallVec::<[&Bytes; 8]>::new(), None);
    for page in pages.into_iter().filter(|page| !page.is_shared_zero()) {
        sources.push(page);
        last = Some(page);
    }
    if sources.len() < 2 {
        return last.map_or_else(Page::zero, Page::clone);
    }
    let mut result = PageMut::recycled();
    xor_into(&mut result, &sources);
    result.freeze()
}

#[cfg(test)]
mod tests {
    use remora_pages::PAGE_SIZE;

    use super::*;

    #[test]
    fn the_kernel_agrees_with_a_byte_at_a_time() {
        let mut random = fastrand::Rng::with_seed(1);
        for count in 0..=32 {
            let pages: Vec<Bytes> =
                (0..count).map(|_| std::array::from_fn(|_| random.u8(..))).collect();
            let expected: Bytes =
                std::array::from_fn(|at| pages.iter().fold(0, |sum, page| sum ^ page[at]));
            let mut result = [0xa5; PAGE_SIZE];
            xor_into(&mut result, &pages.iter().collect::<Vec<_>>());
            assert!(result == expected, "with {count} sources");
            let shared: Vec<Page> =
                pages.iter().map(|page| PageMut::copy_of(page).freeze()).collect();
            assert!(*xor(shared.iter().chain([&Page::zero()])) == expected);
        }
    }
}
