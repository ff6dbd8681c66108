//! Checks every kernel that this processor can run against long multiplication and known bytes.

use std::array::from_fn;

use fastrand::Rng;
use remora_pages::{PAGE_SIZE, PageMut};

use super::bytes::Bytes;
use super::*;

const MAX_COLUMNS: usize = 30;

/// Long multiplication, which shares no table or constant with the code under test.
fn product(a: u8, b: u8) -> u8 {
    let (mut a, mut b, mut product) = (u16::from(a), b, 0);
    while b != 0 {
        product ^= a * u16::from(b & 1);
        a = (a << 1) ^ ((a >> 7) * 0x11d);
        b >>= 1;
    }
    u8::try_from(product).unwrap()
}

fn reference_sum<'a>(terms: impl IntoIterator<Item = (u8, &'a Page)>) -> Bytes {
    let mut sum = [0; PAGE_SIZE];
    for (weight, page) in terms {
        sum.iter_mut().zip(**page).for_each(|(sum, byte)| *sum ^= product(byte, weight));
    }
    sum
}

fn page_of(byte_at: impl FnMut(usize) -> u8) -> Page {
    PageMut::copy_of(&from_fn(byte_at)).freeze()
}

fn random_pages(random: &mut Rng, count: usize) -> Vec<Page> {
    (0..count).map(|_| page_of(|_| random.u8(..))).collect()
}

fn check_p_and_q(data: &[Page]) {
    let powers = std::iter::successors(Some(1), |&power| Some(product(power, 2)));
    let expected =
        [reference_sum(data.iter().map(|page| (1, page))), reference_sum(powers.zip(data))];
    let zeros: Vec<_> = data.iter().map(Page::is_shared_zero).collect();
    for kernel in Kernel::available() {
        let [p, q] = sums::p_and_q(kernel, data);
        assert!([*p, *q] == expected, "{kernel}, where the zero columns are {zeros:?}");
    }
}

#[test]
fn the_field_agrees_with_long_multiplication() {
    for a in 0..=255 {
        for b in 0..=255 {
            assert_eq!((Gf(a) + Gf(b), Gf(a) * Gf(b)), (Gf(a ^ b), Gf(product(a, b))));
        }
        assert!(a == 0 || product(a, Gf(a).inverse().0) == 1, "the inverse of {a}");
    }
}

#[test]
#[should_panic(expected = "zero has no inverse")]
fn a_column_cannot_be_solved_against_itself() {
    (Gf::of_column(3) + Gf::of_column(3)).inverse();
}

/// These are on the drives, so they can never change.
#[test]
fn the_weights_are_the_known_powers_of_two() {
    let known: [u8; MAX_COLUMNS] = [
        1, 2, 4, 8, 16, 32, 64, 128, 29, 58, 116, 232, 205, 135, 19, 38, 76, 152, 45, 90, 180, 117,
        234, 201, 143, 3, 6, 12, 24, 48,
    ];
    assert_eq!(from_fn(Gf::of_column), known.map(Gf));
}

#[test]
fn every_kernel_gives_known_bytes() {
    let data = [0x01, 0x80, 0xff, 0x53].map(|byte| page_of(|_| byte));
    for kernel in Kernel::available() {
        // Q is 0x01 + 0x1d + 0xdb + 0xa2.
        let [p, q] = sums::p_and_q(kernel, &data);
        assert!(*p == [0x2d; PAGE_SIZE] && *q == [0x65; PAGE_SIZE], "{kernel}");
        // 0x8e is a half, so this is 0x40 + 0xe3.
        let sum = sums::weighted_sum(kernel, [(Gf(0x8e), &data[1]), (Gf(2), &data[2])]);
        assert!(*sum == [0xa3; PAGE_SIZE], "{kernel}");
    }
}

#[test]
fn every_kernel_multiplies_every_pair_of_bytes() {
    let page = page_of(|at| u8::try_from((at + at / 256) % 256).unwrap());
    for weight in 0..=255 {
        let expected = reference_sum([(weight, &page)]);
        for kernel in Kernel::available() {
            let sum = sums::weighted_sum(kernel, [(Gf(weight), &page)]);
            assert!(*sum == expected, "{kernel}, times {weight}");
        }
    }
}

#[test]
fn every_kernel_sums_any_number_of_terms() {
    let mut random = Rng::with_seed(1);
    let mut pages = random_pages(&mut random, MAX_COLUMNS + 4);
    pages[5] = Page::zero();
    for count in 0..=pages.len() {
        let mut weight = || if random.bool() { random.u8(..3) } else { random.u8(..) };
        let terms: Vec<_> = pages[..count].iter().map(|page| (weight(), page)).collect();
        let expected = reference_sum(terms.iter().copied());
        for kernel in Kernel::available() {
            let terms = terms.iter().map(|&(weight, page)| (Gf(weight), page));
            assert!(*sums::weighted_sum(kernel, terms) == expected, "{kernel}, {count} terms");
        }
    }
}

#[test]
fn every_kernel_encodes_rows_of_any_width() {
    let data = random_pages(&mut Rng::with_seed(2), MAX_COLUMNS);
    (0..=MAX_COLUMNS).for_each(|columns| check_p_and_q(&data[..columns]));
}

#[test]
fn zero_pages_keep_their_columns() {
    let data = random_pages(&mut Rng::with_seed(3), MAX_COLUMNS);
    let far_apart = [1 << 29, 1 << 29 | 1, 1 << 29 | 1 << 28, 1 << 20 | 1 << 9];
    for written in (0..32u32).chain(far_apart) {
        let page = |at: usize| if written >> at & 1 == 1 { data[at].clone() } else { Page::zero() };
        check_p_and_q(&from_fn::<_, MAX_COLUMNS, _>(page));
    }
}

#[test]
fn sums_of_nothing_take_no_memory() {
    let (zero, page) = (Page::zero(), page_of(|_| 7));
    assert!(p_and_q([]).iter().chain(&p_and_q([&zero; 4])).all(Page::is_shared_zero));
    assert!(weighted_sum([]).is_shared_zero());
    assert!(weighted_sum([(Gf(9), &zero), (Gf::ZERO, &page)]).is_shared_zero());
    assert_eq!(weighted_sum([(Gf(9), &zero), (Gf::ONE, &page)]).as_ptr(), page.as_ptr());
    assert_eq!(p_and_q([&zero, &page])[0].as_ptr(), page.as_ptr());
}

#[test]
fn any_two_columns_follow_from_the_rest() {
    let data = random_pages(&mut Rng::with_seed(4), MAX_COLUMNS);
    let [p, q] = p_and_q(&data);
    for (x, y) in (0..MAX_COLUMNS).flat_map(|y| (0..y).map(move |x| (x, y))) {
        // In Q + 2ʸ·P, column y cancels out.
        let weight = |column| Gf::of_column(column) + Gf::of_column(y);
        let scale = weight(x).inverse();
        let rest = data.iter().enumerate().filter(|&(column, _)| column != x && column != y);
        let terms = rest.map(|(column, page)| (weight(column) * scale, page));
        let found = weighted_sum(terms.chain([(Gf::of_column(y) * scale, &p), (scale, &q)]));
        assert!(*found == *data[x], "without columns {x} and {y}");
    }
}
