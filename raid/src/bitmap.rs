//! A bit for each of trillions of things, in memory that follows the bits in use.

use std::ops::Range;

use crate::sparse::Sparse;
use crate::units::index;

const WORDS_PER_BLOCK: usize = 512;
const BLOCK_WORDS: u64 = WORDS_PER_BLOCK as u64;

/// `W` is a word of flags.
#[derive(Default)]
pub(crate) struct Bitmap<W>(Sparse<[W; WORDS_PER_BLOCK]>);

impl<W: Default> Bitmap<W> {
    /// The word that has a bit, and the bit's mask in it.
    pub(crate) fn bit(&self, number: u64) -> (&W, u64) {
        (self.word(number / 64), 1 << (number % 64))
    }

    pub(crate) fn word(&self, nth: u64) -> &W {
        let new_block = || Box::new(std::array::from_fn(|_| W::default()));
        &self.0.get_or_insert_with(nth / BLOCK_WORDS, new_block)[index(nth % BLOCK_WORDS)]
    }

    /// The words from the `first` on, with their numbers, leaving out most that were never used.
    pub(crate) fn words_from(&self, first: u64) -> impl Iterator<Item = (u64, &W)> {
        self.0.iter_from(first / BLOCK_WORDS).flat_map(move |(block, words)| {
            let start = block * BLOCK_WORDS;
            (start..).zip(words).skip(index(first.saturating_sub(start)))
        })
    }
}

/// The bits of the `nth` word whose numbers are in `range`.
pub(crate) fn mask(nth: u64, range: &Range<u64>) -> u64 {
    let below = |end: u64| match end.saturating_sub(nth * 64) {
        64.. => u64::MAX,
        bits => (1 << bits) - 1,
    };
    below(range.end) & !below(range.start)
}

/// The numbers of the bits that are set, lowest first.
pub(crate) fn ones(bits: u64) -> impl Iterator<Item = usize> + Clone {
    let rest = std::iter::successors(Some(bits), |bits| Some(bits & bits.wrapping_sub(1)));
    rest.take_while(|&bits| bits != 0).map(|bits| bits.trailing_zeros() as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mask_has_the_part_of_a_range_that_is_in_its_word() {
        assert_eq!([0, 1, 2, 3].map(|nth| mask(nth, &(62..130))), [3 << 62, u64::MAX, 0b11, 0]);
        assert!(ones(mask(1, &(65..68))).eq([1, 2, 3]));
    }
}
