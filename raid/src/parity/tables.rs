//! Each number of the field, in the forms by which vector instructions multiply.

use super::field::Gf;

/// A factor's products with each value of a byte's low half, and of its high half. A byte shuffle
/// looks up a whole vector in such a table, and the two halves' products add up to the byte's.
#[inline]
pub fn half_byte_products(factor: Gf) -> [[u8; 16]; 2] {
    static TABLES: [[[u8; 16]; 2]; 256] = {
        let mut tables = [[[0; 16]; 2]; 256];
        let mut exponent = 0;
        while exponent < 255 {
            let factor = Gf::of_column(exponent);
            let [low, high] = &mut tables[factor.0 as usize];
            let mut half = 0;
            while half < 16 {
                low[half as usize] = factor.times(Gf(half)).0;
                high[half as usize] = factor.times(Gf(half << 4)).0;
                half += 1;
            }
            exponent += 1;
        }
        tables
    };
    TABLES[usize::from(factor.0)]
}

/// Multiplication by a factor as a matrix of 8 by 8 bits, for GFNI's affine transformation. Byte
/// `7 - n` says which bits of the input add up to bit `n` of the product.
///
/// GFNI's own multiplication is of no use here, because it has another polynomial.
#[cfg(target_arch = "x86_64")]
#[inline]
pub fn bit_matrix(factor: Gf) -> i64 {
    static MATRICES: [i64; 256] = {
        let mut matrices = [0; 256];
        let mut exponent = 0;
        while exponent < 255 {
            let factor = Gf::of_column(exponent);
            let mut bit = 0;
            while bit < 64 {
                let (output, input) = (7 - bit / 8, bit % 8);
                let is_set = (factor.times(Gf(1 << input)).0 >> output) & 1;
                matrices[factor.0 as usize] |= (is_set as i64) << bit;
                bit += 1;
            }
            exponent += 1;
        }
        matrices
    };
    MATRICES[usize::from(factor.0)]
}
