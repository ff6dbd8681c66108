//! Making and comparing secrets.

use subtle::ConstantTimeEq;

/// Takes as long whatever the bytes are.
pub(super) fn same(left: &[u8], right: &[u8]) -> bool {
    left.ct_eq(right).into()
}

/// From the kernel, and not the reactor's generator, which is made to be predictable.
pub(super) fn random_bytes(count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count];
    getrandom::fill(&mut bytes).expect("the kernel gives random bytes");
    bytes
}
