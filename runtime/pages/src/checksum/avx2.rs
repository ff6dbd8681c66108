//! The CRC32C of a page, for processors that multiply carry-less in AVX2 but lack AVX-512. The
//! library has no code for those, and what it falls back on takes over twice as long.
//!
//! The vector unit folds the first half of the page, while the CRC instruction works through the
//! other half in four streams. A CRC is linear, so the five results are then moved to the page's
//! end and added. Polynomials have their highest power in the lowest bit.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::array::from_fn;
use std::sync::LazyLock;

use crate::page::PAGE_SIZE;

const POLYNOMIAL: u32 = 0x82f6_3b78;
const HALF_BYTES: usize = PAGE_SIZE / 2;
const STREAM_BYTES: usize = HALF_BYTES / 4;
/// What one step takes of each half.
const STEP_BYTES: usize = 64;

/// `None` on a processor that cannot run this, or where the library does better.
#[inline]
pub(super) fn crc32c(page: &[u8; PAGE_SIZE]) -> Option<u32> {
    static IS_BEST: LazyLock<bool> =
        LazyLock::new(|| can_run() && !is_x86_feature_detected!("avx512vl"));
    // SAFETY: the processor has said that it has these instructions.
    IS_BEST.then(|| unsafe { compute(page) })
}

fn can_run() -> bool {
    is_x86_feature_detected!("avx2") && is_x86_feature_detected!("vpclmulqdq")
}

#[target_feature(enable = "avx2,vpclmulqdq")]
fn compute(page: &[u8; PAGE_SIZE]) -> u32 {
    let word = |at: usize| u64::from_le_bytes(from_fn(|nth| page[at + nth]));
    let vector = |at: usize| {
        let [a, b, c, d] = from_fn(|nth| word(at + 8 * nth).cast_signed());
        _mm256_setr_epi64x(a, b, c, d)
    };
    // A CRC32C starts from all ones.
    let start = _mm256_setr_epi64x(u32::MAX.into(), 0, 0, 0);
    let mut folded = [_mm256_xor_si256(vector(0), start), vector(32)];
    let mut streams = [0; 4];
    for step in 0..HALF_BYTES / STEP_BYTES {
        if step > 0 {
            folded = from_fn(|nth| fold(folded[nth], vector(step * STEP_BYTES + 32 * nth)));
        }
        for (nth, crc) in streams.iter_mut().enumerate() {
            let at = HALF_BYTES + nth * STREAM_BYTES + step * STEP_BYTES / 4;
            *crc = _mm_crc32_u64(_mm_crc32_u64(*crc, word(at)), word(at + 8));
        }
    }
    let words: [u64; 8] = zerocopy::transmute!(folded);
    let first_half = words.into_iter().fold(0, |crc, word| _mm_crc32_u64(crc, word));
    let sum = after_zeros::<HALF_BYTES>(first_half)
        ^ after_zeros::<{ 3 * STREAM_BYTES }>(streams[0])
        ^ after_zeros::<{ 2 * STREAM_BYTES }>(streams[1])
        ^ after_zeros::<STREAM_BYTES>(streams[2])
        ^ streams[3];
    !u32::try_from(sum).expect("a 32-bit CRC")
}

/// Bytes that stand for both `earlier` and `later`, which lie one step apart.
#[target_feature(enable = "avx2,vpclmulqdq")]
fn fold(earlier: __m256i, later: __m256i) -> __m256i {
    let (first, second) = const { (factor(STEP_BYTES + 8), factor(STEP_BYTES)) };
    let factors = _mm256_setr_epi64x(first, second, first, second);
    let firsts = _mm256_clmulepi64_epi128::<0x00>(earlier, factors);
    let seconds = _mm256_clmulepi64_epi128::<0x11>(earlier, factors);
    _mm256_xor_si256(_mm256_xor_si256(firsts, later), seconds)
}

/// What `crc` becomes over so many zeros.
#[target_feature(enable = "avx2,vpclmulqdq")]
fn after_zeros<const BYTES: usize>(crc: u64) -> u64 {
    let factor = _mm_cvtsi64_si128(const { factor(BYTES) });
    let product = _mm_clmulepi64_si128::<0>(_mm_cvtsi64_si128(crc.cast_signed()), factor);
    _mm_crc32_u64(0, _mm_cvtsi128_si64(product).cast_unsigned())
}

/// The power of x that moves a value on by `bytes`, less the 33 bits by which a product of this
/// factor's width lies further on by itself.
const fn factor(bytes: usize) -> i64 {
    let (mut power, mut exponent) = (1 << 31, 0);
    while exponent < 8 * bytes - 33 {
        power = (power >> 1) ^ ((power & 1) * POLYNOMIAL);
        exponent += 1;
    }
    power as i64
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Both are affine, so if they agree on these pages they agree on all.
    #[test]
    fn agrees_with_the_library_on_zeros_and_on_every_single_bit() {
        if !can_run() {
            use std::io::Write;
            writeln!(std::io::stderr(), "LEFT OUT: CRC32C by AVX2: no VPCLMULQDQ here").unwrap();
            return;
        }
        for bit in 0..=8 * PAGE_SIZE {
            let mut page = [0; PAGE_SIZE];
            if let Some(byte) = page.get_mut(bit / 8) {
                *byte = 1 << (bit % 8);
            }
            // SAFETY: the processor has said that it has these instructions.
            assert_eq!(unsafe { compute(&page) }, crc_fast::crc32_iscsi(&page), "bit {bit}");
        }
    }
}
