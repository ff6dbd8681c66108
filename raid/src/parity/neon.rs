//! The field's arithmetic in ARM's vector instructions, 16 bytes at a time.

use std::arch::aarch64::*;

use zerocopy::transmute;

use super::bytes::Bytes;
use super::field::CARRY;
use super::loops::{Arithmetic, Operations, Term};
use super::tables::half_byte_products;

#[target_feature(enable = "neon")]
pub fn p_and_q(p: &mut Bytes, q: &mut Bytes, terms: &[Term]) {
    arithmetic().p_and_q::<8>(p, q, terms);
}

#[target_feature(enable = "neon")]
pub fn weighted_sum(sum: &mut Bytes, terms: &[Term]) {
    arithmetic().weighted_sum::<8>(sum, terms);
}

#[target_feature(enable = "neon")]
#[inline]
fn arithmetic() -> impl Arithmetic<uint8x16_t> {
    let look_up = |table: [u8; 16], halves| vqtbl1q_u8(transmute!(table), halves);
    Operations {
        add: |a, b| veorq_u8(a, b),
        double: |bytes| {
            let carries = vandq_u8(vcltzq_s8(vreinterpretq_s8_u8(bytes)), vdupq_n_u8(CARRY));
            veorq_u8(vaddq_u8(bytes, bytes), carries)
        },
        multiply: move |bytes, factor| {
            let [low, high] = half_byte_products(factor);
            let (low_halves, high_halves) =
                (vandq_u8(bytes, vdupq_n_u8(0xf)), vshrq_n_u8::<4>(bytes));
            veorq_u8(look_up(low, low_halves), look_up(high, high_halves))
        },
    }
}
