//! The field GF(2⁸), in which Q is computed.

use std::ops::{Add, Mul};

/// A byte as a polynomial over GF(2), modulo x⁸ + x⁴ + x³ + x² + 1 (0x11d).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gf(pub(super) u8);

/// What x⁸ comes to: doubling adds this when a bit falls off the top.
pub(super) const CARRY: u8 = 0x1d;

/// The powers of two go through every number but zero, and repeat after this many.
const PERIOD: usize = 255;

const POWERS: [Gf; PERIOD] = {
    let mut powers = [Gf::ONE; PERIOD];
    let mut exponent = 1;
    while exponent < PERIOD {
        powers[exponent] = powers[exponent - 1].doubled();
        exponent += 1;
    }
    powers
};

/// Zero has no logarithm, and its entry is not used.
const LOGARITHMS: [u8; 256] = {
    let mut logarithms = [0; 256];
    let mut exponent = 0u8;
    while (exponent as usize) < PERIOD {
        logarithms[POWERS[exponent as usize].0 as usize] = exponent;
        exponent += 1;
    }
    logarithms
};

impl Gf {
    pub(super) const ZERO: Self = Self(0);
    /// The weight of every column in P.
    pub const ONE: Self = Self(1);
    pub(super) const TWO: Self = Self(2);

    /// The weight of a data column in Q: 2 to the power of `column`, which must be below 255.
    #[inline]
    pub const fn of_column(column: usize) -> Self {
        POWERS[column]
    }

    /// The number that gives one when multiplied by this, which must not be zero.
    pub fn inverse(self) -> Self {
        assert_ne!(self, Self::ZERO, "zero has no inverse");
        POWERS[(PERIOD - self.logarithm()) % PERIOD]
    }

    #[inline]
    pub(super) const fn doubled(self) -> Self {
        Self((self.0 << 1) ^ if self.0 >= 0x80 { CARRY } else { 0 })
    }

    /// Multiplication, which constants cannot do with `*`.
    pub(super) const fn times(self, other: Self) -> Self {
        if self.0 == 0 || other.0 == 0 {
            return Self::ZERO;
        }
        POWERS[(self.logarithm() + other.logarithm()) % PERIOD]
    }

    const fn logarithm(self) -> usize {
        LOGARITHMS[self.0 as usize] as usize
    }
}

impl Add for Gf {
    type Output = Self;

    #[expect(clippy::suspicious_arithmetic_impl, reason = "in this field, to add is to XOR")]
    fn add(self, other: Self) -> Self {
        Self(self.0 ^ other.0)
    }
}

impl Mul for Gf {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        self.times(other)
    }
}

impl From<Gf> for u8 {
    fn from(number: Gf) -> Self {
        number.0
    }
}
