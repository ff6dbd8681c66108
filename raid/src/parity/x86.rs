//! The field's arithmetic in each set of x86 vector instructions.
//!
//! GFNI multiplies in one instruction. The others look up each half of a byte with a shuffle.
//! Each loop's block is as many vectors as fit in the registers, or fewer where more gain nothing.

use std::arch::x86_64::*;

use zerocopy::transmute;

use super::bytes::Bytes;
use super::field::{CARRY, Gf};
use super::loops::{Arithmetic, Operations, Term};
use super::tables::{bit_matrix, half_byte_products};

/// 64 bytes at a time, with GFNI.
pub mod avx512_gfni {
    use super::*;

    #[target_feature(enable = "avx512bw,gfni")]
    pub fn p_and_q(p: &mut Bytes, q: &mut Bytes, terms: &[Term]) {
        arithmetic().p_and_q::<4>(p, q, terms);
    }

    #[target_feature(enable = "avx512bw,gfni")]
    pub fn weighted_sum(sum: &mut Bytes, terms: &[Term]) {
        arithmetic().weighted_sum::<4>(sum, terms);
    }

    #[target_feature(enable = "avx512bw,gfni")]
    #[inline]
    fn arithmetic() -> impl Arithmetic<__m512i> {
        let multiply = |bytes, factor| {
            _mm512_gf2p8affine_epi64_epi8::<0>(bytes, _mm512_set1_epi64(bit_matrix(factor)))
        };
        Operations {
            add: |a, b| _mm512_xor_si512(a, b),
            double: move |bytes| multiply(bytes, Gf::TWO),
            multiply,
        }
    }
}

/// 32 bytes at a time, with GFNI.
pub mod avx2_gfni {
    use super::*;

    #[target_feature(enable = "avx2,gfni")]
    pub fn p_and_q(p: &mut Bytes, q: &mut Bytes, terms: &[Term]) {
        arithmetic().p_and_q::<4>(p, q, terms);
    }

    #[target_feature(enable = "avx2,gfni")]
    pub fn weighted_sum(sum: &mut Bytes, terms: &[Term]) {
        arithmetic().weighted_sum::<8>(sum, terms);
    }

    #[target_feature(enable = "avx2,gfni")]
    #[inline]
    fn arithmetic() -> impl Arithmetic<__m256i> {
        let multiply = |bytes, factor| {
            _mm256_gf2p8affine_epi64_epi8::<0>(bytes, _mm256_set1_epi64x(bit_matrix(factor)))
        };
        Operations {
            add: |a, b| _mm256_xor_si256(a, b),
            double: move |bytes| multiply(bytes, Gf::TWO),
            multiply,
        }
    }
}

/// 64 bytes at a time.
pub mod avx512 {
    use super::*;

    #[target_feature(enable = "avx512bw")]
    pub fn p_and_q(p: &mut Bytes, q: &mut Bytes, terms: &[Term]) {
        arithmetic().p_and_q::<4>(p, q, terms);
    }

    #[target_feature(enable = "avx512bw")]
    pub fn weighted_sum(sum: &mut Bytes, terms: &[Term]) {
        arithmetic().weighted_sum::<4>(sum, terms);
    }

    #[target_feature(enable = "avx512bw")]
    #[inline]
    fn arithmetic() -> impl Arithmetic<__m512i> {
        let add = |a, b| _mm512_xor_si512(a, b);
        let look_up = |table: [u8; 16], bytes| {
            let low_halves = _mm512_and_si512(bytes, _mm512_set1_epi8(0xf));
            _mm512_shuffle_epi8(_mm512_broadcast_i32x4(transmute!(table)), low_halves)
        };
        Operations {
            add,
            double: move |bytes| {
                let carries =
                    _mm512_maskz_set1_epi8(_mm512_movepi8_mask(bytes), CARRY.cast_signed());
                add(_mm512_add_epi8(bytes, bytes), carries)
            },
            multiply: move |bytes, factor| {
                let [low, high] = half_byte_products(factor);
                add(look_up(low, bytes), look_up(high, _mm512_srli_epi16::<4>(bytes)))
            },
        }
    }
}

/// 32 bytes at a time.
pub mod avx2 {
    use super::*;

    #[target_feature(enable = "avx2")]
    pub fn p_and_q(p: &mut Bytes, q: &mut Bytes, terms: &[Term]) {
        arithmetic().p_and_q::<4>(p, q, terms);
    }

    #[target_feature(enable = "avx2")]
    pub fn weighted_sum(sum: &mut Bytes, terms: &[Term]) {
        arithmetic().weighted_sum::<4>(sum, terms);
    }

    #[target_feature(enable = "avx2")]
    #[inline]
    fn arithmetic() -> impl Arithmetic<__m256i> {
        let add = |a, b| _mm256_xor_si256(a, b);
        let look_up = |table: [u8; 16], bytes| {
            let low_halves = _mm256_and_si256(bytes, _mm256_set1_epi8(0xf));
            _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(transmute!(table)), low_halves)
        };
        Operations {
            add,
            double: move |bytes| {
                let carries = _mm256_and_si256(
                    _mm256_cmpgt_epi8(_mm256_setzero_si256(), bytes),
                    _mm256_set1_epi8(CARRY.cast_signed()),
                );
                add(_mm256_add_epi8(bytes, bytes), carries)
            },
            multiply: move |bytes, factor| {
                let [low, high] = half_byte_products(factor);
                add(look_up(low, bytes), look_up(high, _mm256_srli_epi16::<4>(bytes)))
            },
        }
    }
}

/// 16 bytes at a time.
pub mod ssse3 {
    use super::*;

    #[target_feature(enable = "ssse3")]
    pub fn p_and_q(p: &mut Bytes, q: &mut Bytes, terms: &[Term]) {
        arithmetic().p_and_q::<4>(p, q, terms);
    }

    #[target_feature(enable = "ssse3")]
    pub fn weighted_sum(sum: &mut Bytes, terms: &[Term]) {
        arithmetic().weighted_sum::<4>(sum, terms);
    }

    #[target_feature(enable = "ssse3")]
    #[inline]
    fn arithmetic() -> impl Arithmetic<__m128i> {
        let add = |a, b| _mm_xor_si128(a, b);
        let look_up = |table: [u8; 16], bytes| {
            let low_halves = _mm_and_si128(bytes, _mm_set1_epi8(0xf));
            _mm_shuffle_epi8(transmute!(table), low_halves)
        };
        Operations {
            add,
            double: move |bytes| {
                let carries = _mm_and_si128(
                    _mm_cmpgt_epi8(_mm_setzero_si128(), bytes),
                    _mm_set1_epi8(CARRY.cast_signed()),
                );
                add(_mm_add_epi8(bytes, bytes), carries)
            },
            multiply: move |bytes, factor| {
                let [low, high] = half_byte_products(factor);
                add(look_up(low, bytes), look_up(high, _mm_srli_epi16::<4>(bytes)))
            },
        }
    }
}
