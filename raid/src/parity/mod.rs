//! The arithmetic of parity, a page at a time.
//!
//! Each byte is a number in the field [`Gf`], where to add is to XOR. If a row's data columns hold
//! d₀, d₁ and so on, its first parity is P = Σ dᵢ, and its second is Q = Σ 2ⁱ·dᵢ. No two columns
//! have the same weight in Q, so the two equations can be solved for any two lost pages.

mod bytes;
mod field;
mod kernel;
mod loops;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
pub mod sums;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod tables;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;
mod xor;

use remora_pages::Page;

pub use field::Gf;
pub use kernel::Kernel;
pub use xor::xor;

/// P and Q of a row's `data`, which is in column order. Shared zero pages are not read.
pub fn p_and_q<'a>(data: impl IntoIterator<Item = &'a Page>) -> [Page; 2] {
    sums::p_and_q(Kernel::best(), data)
}

/// The sum of the pages, each times its weight. Shared zero pages are not read.
pub fn weighted_sum<'a>(terms: impl IntoIterator<Item = (Gf, &'a Page)>) -> Page {
    sums::weighted_sum(Kernel::best(), terms)
}
