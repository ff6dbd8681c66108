//! Times the array's parities and CRC32C beside those of an installed ISA-L, on the same pages.
//!
//! The one argument, if given, is the library's path. Each side's time includes taking the pages
//! for its results. ISA-L's tables are made beforehand, and are not in its time.

#![allow(unsafe_code)]

#[path = "../src/parity/mod.rs"]
mod parity;

use std::array::from_fn;
use std::error::Error;
use std::ffi::c_int;
use std::hint::black_box;
use std::time::Instant;

use libloading::Library;
use parity::{Gf, Kernel, sums};
use remora_pages::{PAGE_SIZE, Page, PageMut, crc32c};

type Outcome = Result<(), Box<dyn Error>>;

// These are the types in ISA-L's headers. `xor_gen` and `pq_gen` have the first.
type Generate = unsafe extern "C" fn(vectors: c_int, bytes: c_int, *const *const u8) -> c_int;
type InitTables = unsafe extern "C" fn(sources: c_int, sums: c_int, *const u8, tables: *mut u8);
type EncodeData = unsafe extern "C" fn(
    bytes: c_int,
    sources: c_int,
    sums: c_int,
    tables: *const u8,
    *const *const u8,
    *const *mut u8,
);
type Crc32Iscsi = unsafe extern "C" fn(data: *const u8, bytes: c_int, seed: u32) -> u32;

/// Many short rounds, so that most of them miss whatever else the machine is doing.
const ROUNDS: usize = 301;
const CALLS: usize = 1 << 9;
/// The rows of one stripe, which is in the processor's cache when it has just been received.
const ROWS: usize = 8;
const MAX_COLUMNS: usize = 30;
const BYTES: c_int = 4096;
const _: () = assert!(BYTES as usize == PAGE_SIZE);

/// Our kernels, and how the names of ISA-L's functions for the same instructions end.
const SUFFIXES: [(&str, &str); 7] = [
    ("AVX-512 with GFNI", "_avx512_gfni"),
    ("AVX2 with GFNI", "_avx2_gfni"),
    ("AVX-512", "_avx512"),
    ("AVX2", "_avx2"),
    ("SSSE3", "_sse"),
    ("NEON", "_neon"),
    ("portable", "_base"),
];

fn main() -> Outcome {
    let name = std::env::args().nth(1).unwrap_or_else(|| "libisal.so.2".into());
    // SAFETY: ISA-L runs nothing as it loads.
    let isal = unsafe { Library::new(name)? };
    compare_xor(&isal)?;
    compare_crc(&isal)?;

    println!("\nEach library's own choice, which for us is {}", Kernel::best());
    compare_p_and_q(&isal, "", |row| parity::p_and_q(row))?;
    compare_weighted_sum(&isal, "", |weights, row| parity::weighted_sum(terms(weights, row)))?;

    for kernel in Kernel::available() {
        println!("\n{kernel}");
        let known = SUFFIXES.into_iter().find(|(name, _)| *name == kernel.to_string());
        let (_, suffix) = known.ok_or("this kernel is missing from SUFFIXES")?;
        let outcomes = [
            compare_p_and_q(&isal, suffix, |row| sums::p_and_q(kernel, row)),
            compare_weighted_sum(&isal, suffix, |weights, row| {
                sums::weighted_sum(kernel, terms(weights, row))
            }),
        ];
        // Older versions of ISA-L lack some of these functions.
        for error in outcomes.into_iter().filter_map(Result::err) {
            println!("Not compared: {error}");
        }
    }
    Ok(())
}

fn compare_xor(isal: &Library) -> Outcome {
    // SAFETY: this is its type.
    let xor_gen = unsafe { *isal.get::<Generate>(b"xor_gen")? };
    let theirs = |row: &[Page]| {
        let mut sum = PageMut::recycled();
        let [a, b, c, d] = from_fn(|column| row[column].as_ptr());
        // SAFETY: these are five whole, aligned pages, and the last is ours to write.
        assert_eq!(unsafe { xor_gen(5, BYTES, [a, b, c, d, sum.as_mut_ptr()].as_ptr()) }, 0);
        sum.freeze()
    };
    compare("Parity of 4 pages", 4, |row| parity::xor(row), theirs, |a, b| **a == **b);
    Ok(())
}

fn compare_crc(isal: &Library) -> Outcome {
    // SAFETY: this is its type.
    let crc32_iscsi = unsafe { *isal.get::<Crc32Iscsi>(b"crc32_iscsi")? };
    // SAFETY: it reads one whole page.
    let theirs = |row: &[Page]| !unsafe { crc32_iscsi(row[0].as_ptr(), BYTES, !0) };
    compare("CRC32C of a page", 4, |row| crc32c(&*row[0]), theirs, u32::eq);
    Ok(())
}

fn compare_p_and_q(isal: &Library, suffix: &str, ours: impl Fn(&[Page]) -> [Page; 2]) -> Outcome {
    // SAFETY: this is its type, whatever the suffix.
    let pq_gen = unsafe { *isal.get::<Generate>(format!("pq_gen{suffix}").as_bytes())? };
    for columns in [2, 4, 8, 16, MAX_COLUMNS] {
        let vectors = c_int::try_from(columns + 2)?;
        let theirs = |row: &[Page]| {
            let (mut p, mut q, mut pages) =
                (PageMut::recycled(), PageMut::recycled(), addresses(row));
            (pages[columns], pages[columns + 1]) = (p.as_mut_ptr(), q.as_mut_ptr());
            // SAFETY: these are whole, aligned pages, and the last two are ours to write. The
            // processor has the instructions, since it can run our kernel for them.
            assert_eq!(unsafe { pq_gen(vectors, BYTES, pages.as_ptr()) }, 0);
            [p.freeze(), q.freeze()]
        };
        let same = |a: &[Page; 2], b: &[Page; 2]| *a[0] == *b[0] && *a[1] == *b[1];
        compare(&format!("P and Q of {columns} pages"), columns, &ours, theirs, same);
    }
    Ok(())
}

fn compare_weighted_sum(
    isal: &Library,
    suffix: &str,
    ours: impl Fn(&[Gf], &[Page]) -> Page,
) -> Outcome {
    // GFNI has tables of its own. Versions from before it have only the plain name.
    let tables_suffix = match suffix {
        "" => "",
        _ if suffix.ends_with("_gfni") => "_gfni",
        _ => "_base",
    };
    // SAFETY: these are their types, whatever the suffix.
    let (encode_data, init_tables) = unsafe {
        let init_tables =
            isal.get::<InitTables>(format!("ec_init_tables{tables_suffix}").as_bytes());
        (
            *isal.get::<EncodeData>(format!("ec_encode_data{suffix}").as_bytes())?,
            *init_tables.or_else(|_| isal.get(b"ec_init_tables"))?,
        )
    };
    // None of these is one, which would be easier than the rest.
    let weights: [Gf; MAX_COLUMNS] = from_fn(|column| Gf::of_column(column + 1).inverse());
    let weight_bytes = weights.map(u8::from);
    for columns in [2, 4, 8, 16, MAX_COLUMNS] {
        let (sources, mut tables) = (c_int::try_from(columns)?, PageMut::zeroed());
        // SAFETY: it reads one byte and writes 32 for each source, and there is room for them.
        unsafe { init_tables(sources, 1, weight_bytes.as_ptr(), tables.as_mut_ptr()) };
        let theirs = |row: &[Page]| {
            let (mut sum, pages) = (PageMut::recycled(), addresses(row));
            // SAFETY: these are whole pages with a table for each, and the sum is ours to write.
            // The processor has the instructions, since it can run our kernel for them.
            unsafe {
                encode_data(BYTES, sources, 1, tables.as_ptr(), pages.as_ptr(), &sum.as_mut_ptr())
            };
            sum.freeze()
        };
        let title = format!("Weighted sum of {columns} pages");
        compare(&title, columns, |row| ours(&weights, row), theirs, |a, b| **a == **b);
    }
    Ok(())
}

fn terms<'a>(weights: &[Gf], row: &'a [Page]) -> impl Iterator<Item = (Gf, &'a Page)> {
    weights.iter().copied().zip(row)
}

/// Where a row's pages are, with room for P and Q after them.
fn addresses(row: &[Page]) -> [*const u8; MAX_COLUMNS + 2] {
    let mut addresses = [std::ptr::null(); _];
    addresses.iter_mut().zip(row).for_each(|(address, page)| *address = page.as_ptr());
    addresses
}

/// Checks that both give the same result on random rows, and then times them in turns.
fn compare<T>(
    title: &str,
    columns: usize,
    ours: impl Fn(&[Page]) -> T,
    theirs: impl Fn(&[Page]) -> T,
    same: impl Fn(&T, &T) -> bool,
) {
    let random_page = |_| PageMut::copy_of(&from_fn(|_| fastrand::u8(..))).freeze();
    let rows: [Vec<Page>; ROWS] = from_fn(|_| (0..columns).map(random_page).collect());
    assert!(rows.iter().all(|row| same(&ours(row), &theirs(row))), "{title}: the results differ");

    let time = |kernel: &dyn Fn(&[Page]) -> T, calls: usize| {
        clear_upper_halves();
        let began = Instant::now();
        rows.iter().cycle().take(calls).for_each(|row| drop(black_box(kernel(black_box(row)))));
        began.elapsed().as_secs_f64() * 1e9 / calls as f64
    };
    // Fewer calls keep the rounds short for code without vectors.
    let slower_ns = time(&ours, ROWS).max(time(&theirs, ROWS));
    let calls = if slower_ns > 5000.0 { 2 * ROWS } else { CALLS };
    let round = |_| {
        let (ours, theirs) = (time(&ours, calls), time(&theirs, calls));
        (theirs / ours, ours, theirs)
    };
    let mut rounds: [_; ROUNDS] = from_fn(round);
    rounds.sort_by(|one, other| one.0.total_cmp(&other.0));
    let (low, (ratio, ours, theirs), high) =
        (rounds[ROUNDS / 4].0, rounds[ROUNDS / 2], rounds[ROUNDS * 3 / 4].0);
    println!(
        "{title}: {ours:.0} ns, and ISA-L's {theirs:.0} ns: \
         {ratio:.2} of its speed (quartiles {low:.2} and {high:.2})"
    );
}

/// Some of ISA-L's functions leave the upper halves of the vector registers in use. That can halve
/// the speed of later SSE code, which would not happen on a processor that has only SSE.
fn clear_upper_halves() {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx") {
        // SAFETY: the processor has said that it has this instruction.
        unsafe { std::arch::x86_64::_mm256_zeroupper() };
    }
}
