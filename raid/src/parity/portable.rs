//! The field's arithmetic for any processor, on the eight bytes of a word at once.

use super::bytes::Bytes;
use super::field::{CARRY, Gf};
use super::loops::{Arithmetic, Operations, Term};

const LOWEST_BITS: u64 = u64::from_ne_bytes([1; 8]);

pub fn p_and_q(p: &mut Bytes, q: &mut Bytes, terms: &[Term]) {
    arithmetic().p_and_q::<8>(p, q, terms);
}

pub fn weighted_sum(sum: &mut Bytes, terms: &[Term]) {
    arithmetic().weighted_sum::<8>(sum, terms);
}

#[inline]
fn arithmetic() -> impl Arithmetic<u64> {
    Operations {
        add: |a, b| a ^ b,
        double: |bytes| ((bytes << 1) & !LOWEST_BITS) ^ where_set(bytes, 7, CARRY),
        multiply: |bytes, mut factor: Gf| {
            let mut product = 0;
            for bit in 0..8 {
                product ^= where_set(bytes, bit, factor.0);
                factor = factor.doubled();
            }
            product
        },
    }
}

/// `value` in place of each byte that has `bit` set, and zero in place of the others.
#[inline]
fn where_set(bytes: u64, bit: u32, value: u8) -> u64 {
    ((bytes >> bit) & LOWEST_BITS) * u64::from(value)
}
