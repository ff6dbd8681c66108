//! The loops over a page, which every instruction set shares.
//!
//! They work on a block of `N` vectors at a time, so that the sums stay in registers and each page
//! is read once. They are always inlined, which compiles them for their caller's instructions.

use remora_pages::PAGE_SIZE;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::bytes::Bytes;
use super::field::Gf;

/// A page's bytes, and what to multiply by.
pub struct Term<'a> {
    pub factor: Gf,
    pub bytes: &'a Bytes,
}

/// Bytes that fit in one register.
pub trait Vector: Copy + FromBytes + IntoBytes + Immutable {}

impl<V: Copy + FromBytes + IntoBytes + Immutable> Vector for V {}

/// An [`Arithmetic`] made of closures. A closure may use the instructions of the function that
/// made it, where a trait's method would need `unsafe`.
pub struct Operations<Add, Double, Multiply> {
    pub add: Add,
    pub double: Double,
    pub multiply: Multiply,
}

impl<V: Vector, Add, Double, Multiply> Arithmetic<V> for Operations<Add, Double, Multiply>
where
    Add: Fn(V, V) -> V,
    Double: Fn(V) -> V,
    Multiply: Fn(V, Gf) -> V,
{
    #[inline(always)]
    fn add(&self, a: V, b: V) -> V {
        (self.add)(a, b)
    }

    #[inline(always)]
    fn double(&self, bytes: V) -> V {
        (self.double)(bytes)
    }

    #[inline(always)]
    fn multiply(&self, bytes: V, factor: Gf) -> V {
        (self.multiply)(bytes, factor)
    }
}

/// The field's operations on each byte of a `V`, and the loops that are made of them.
pub trait Arithmetic<V: Vector> {
    fn add(&self, a: V, b: V) -> V;
    fn double(&self, bytes: V) -> V;
    fn multiply(&self, bytes: V, factor: Gf) -> V;

    /// Sets `p` to the sum of the terms' bytes, and `q` to f₀·(d₀ + f₁·(d₁ + …)).
    ///
    /// This is Horner's rule: a term's factor is its column's weight over that of the term before.
    /// So it is two for neighbours, and to double takes fewer instructions than to multiply.
    #[inline(always)]
    fn p_and_q<const N: usize>(&self, p: &mut Bytes, q: &mut Bytes, terms: &[Term]) {
        let (last, others) = terms.split_last().expect("there is a term");
        for block in 0..blocks::<V, N>() {
            let mut p_sum = load::<V, N>(last.bytes, block);
            let (mut q_sum, mut factor) = (p_sum, last.factor);
            for term in others.iter().rev() {
                self.scale(&mut q_sum, factor);
                let data = load(term.bytes, block);
                self.accumulate(&mut p_sum, &data);
                self.accumulate(&mut q_sum, &data);
                factor = term.factor;
            }
            self.scale(&mut q_sum, factor);
            store(p, block, p_sum);
            store(q, block, q_sum);
        }
    }

    /// Sets `result` to f₀·d₀ + f₁·d₁ + ….
    #[inline(always)]
    fn weighted_sum<const N: usize>(&self, result: &mut Bytes, terms: &[Term]) {
        for block in 0..blocks::<V, N>() {
            let mut sum: [V; N] = zerocopy::FromZeros::new_zeroed();
            for term in terms {
                for (sum, data) in sum.iter_mut().zip(load::<V, N>(term.bytes, block)) {
                    *sum = self.add(*sum, self.multiply(data, term.factor));
                }
            }
            store(result, block, sum);
        }
    }

    #[inline(always)]
    fn accumulate<const N: usize>(&self, sum: &mut [V; N], data: &[V; N]) {
        for (sum, data) in sum.iter_mut().zip(data) {
            *sum = self.add(*sum, *data);
        }
    }

    #[inline(always)]
    fn scale<const N: usize>(&self, block: &mut [V; N], factor: Gf) {
        if factor == Gf::TWO {
            for vector in block {
                *vector = self.double(*vector);
            }
        } else if factor != Gf::ONE {
            for vector in block {
                *vector = self.multiply(*vector, factor);
            }
        }
    }
}

#[inline(always)]
const fn blocks<V, const N: usize>() -> usize {
    const { assert!(PAGE_SIZE.is_multiple_of(size_of::<[V; N]>())) };
    PAGE_SIZE / size_of::<[V; N]>()
}

#[inline(always)]
fn load<V: Vector, const N: usize>(page: &Bytes, block: usize) -> [V; N] {
    let size = size_of::<[V; N]>();
    FromBytes::read_from_bytes(&page[block * size..][..size]).expect("the sizes are equal")
}

#[inline(always)]
fn store<V: Vector, const N: usize>(page: &mut Bytes, block: usize, vectors: [V; N]) {
    let size = size_of::<[V; N]>();
    page[block * size..][..size].copy_from_slice(vectors.as_bytes());
}
