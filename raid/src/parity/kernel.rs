//! Chooses among the instruction sets at run time.
//!
//! Safe code cannot call a function that is compiled for instructions which a processor may lack.

#![allow(unsafe_code)]

use std::fmt;
use std::sync::LazyLock;

use super::bytes::Bytes;
use super::loops::Term;
#[cfg(target_arch = "aarch64")]
use super::neon;
use super::portable;
#[cfg(target_arch = "x86_64")]
use super::x86::{avx2, avx2_gfni, avx512, avx512_gfni, ssse3};

/// The loops, compiled for one instruction set.
struct Variant {
    name: &'static str,
    /// Must ask for every feature that the two functions enable.
    can_run: fn() -> bool,
    p_and_q: unsafe fn(&mut Bytes, &mut Bytes, &[Term]),
    weighted_sum: unsafe fn(&mut Bytes, &[Term]),
}

/// The fastest comes first.
static VARIANTS: &[Variant] = &[
    #[cfg(target_arch = "x86_64")]
    Variant {
        name: "AVX-512 with GFNI",
        can_run: || is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("gfni"),
        p_and_q: avx512_gfni::p_and_q,
        weighted_sum: avx512_gfni::weighted_sum,
    },
    #[cfg(target_arch = "x86_64")]
    Variant {
        name: "AVX2 with GFNI",
        can_run: || is_x86_feature_detected!("avx2") && is_x86_feature_detected!("gfni"),
        p_and_q: avx2_gfni::p_and_q,
        weighted_sum: avx2_gfni::weighted_sum,
    },
    #[cfg(target_arch = "x86_64")]
    Variant {
        name: "AVX-512",
        can_run: || is_x86_feature_detected!("avx512bw"),
        p_and_q: avx512::p_and_q,
        weighted_sum: avx512::weighted_sum,
    },
    #[cfg(target_arch = "x86_64")]
    Variant {
        name: "AVX2",
        can_run: || is_x86_feature_detected!("avx2"),
        p_and_q: avx2::p_and_q,
        weighted_sum: avx2::weighted_sum,
    },
    #[cfg(target_arch = "x86_64")]
    Variant {
        name: "SSSE3",
        can_run: || is_x86_feature_detected!("ssse3"),
        p_and_q: ssse3::p_and_q,
        weighted_sum: ssse3::weighted_sum,
    },
    #[cfg(target_arch = "aarch64")]
    Variant {
        name: "NEON",
        can_run: || std::arch::is_aarch64_feature_detected!("neon"),
        p_and_q: neon::p_and_q,
        weighted_sum: neon::weighted_sum,
    },
    Variant {
        name: "portable",
        can_run: || true,
        p_and_q: portable::p_and_q,
        weighted_sum: portable::weighted_sum,
    },
];

/// A variant that this processor can run.
#[derive(Clone, Copy)]
pub struct Kernel(&'static Variant);

impl Kernel {
    /// All that this processor can run, the fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        VARIANTS.iter().filter(|variant| (variant.can_run)()).map(Self)
    }

    /// The fastest that this processor can run.
    #[inline]
    pub fn best() -> Self {
        static BEST: LazyLock<Kernel> =
            LazyLock::new(|| Kernel::available().next().expect("the portable one runs anywhere"));
        *BEST
    }

    /// See [`Arithmetic::p_and_q`](super::loops::Arithmetic::p_and_q).
    pub(super) fn p_and_q(self, p: &mut Bytes, q: &mut Bytes, terms: &[Term]) {
        // SAFETY: the function needs nothing but its instructions. Only `available` makes a
        // `Kernel`, and only when the processor has said that it has them.
        unsafe { (self.0.p_and_q)(p, q, terms) }
    }

    /// See [`Arithmetic::weighted_sum`](super::loops::Arithmetic::weighted_sum).
    pub(super) fn weighted_sum(self, sum: &mut Bytes, terms: &[Term]) {
        // SAFETY: as in `p_and_q`, the processor has the function's instructions.
        unsafe { (self.0.weighted_sum)(sum, terms) }
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.0.name)
    }
}
