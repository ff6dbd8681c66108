//! Times the array's parity and CRC32C beside those of an installed ISA-L, on the same pages.

#![allow(unsafe_code)]

#[path = "../src/parity/mod.rs"]
mod parity;

use std::error::Error;
use std::ffi::c_int;
use std::hint::black_box;
use std::time::Instant;

use libloading::Library;
use remora_pages::{PAGE_SIZE, Page, PageMut, crc32c};

type XorGen = unsafe extern "C" fn(vectors: c_int, bytes: c_int, pages: *const *const u8) -> c_int;
type Crc32Iscsi = unsafe extern "C" fn(data: *const u8, bytes: c_int, seed: u32) -> u32;

const ROUNDS: usize = 9;
const CALLS: usize = 1 << 18;

fn main() -> Result<(), Box<dyn Error>> {
    let name = std::env::args().nth(1).unwrap_or_else(|| "libisal.so.2".into());
    // SAFETY: ISA-L runs nothing as it loads, and these are the types in its headers.
    let (xor_gen, crc32_iscsi, _library) = unsafe {
        let library = Library::new(name)?;
        (*library.get::<XorGen>(b"xor_gen")?, *library.get::<Crc32Iscsi>(b"crc32_iscsi")?, library)
    };
    let random_page = |_| PageMut::copy_of(&std::array::from_fn(|_| fastrand::u8(..))).freeze();
    // One stripe of five drives, which is in the processor's cache when it has just been received.
    let rows: Vec<[Page; 4]> = (0..8).map(|_| std::array::from_fn(random_page)).collect();
    let bytes = c_int::try_from(PAGE_SIZE)?;

    let their_xor = |[a, b, c, d]: &[Page; 4]| {
        let mut sum = PageMut::recycled();
        let pages = [a.as_ptr(), b.as_ptr(), c.as_ptr(), d.as_ptr(), sum.as_mut_ptr()];
        // SAFETY: these are five whole, aligned pages, and the last is ours to write.
        assert_eq!(unsafe { xor_gen(5, bytes, pages.as_ptr()) }, 0);
        sum.freeze()
    };
    // SAFETY: it reads one whole page.
    let their_crc = |row: &[Page; 4]| !unsafe { crc32_iscsi(row[0].as_ptr(), bytes, !0) };
    let our_crc = |row: &[Page; 4]| crc32c(&*row[0]);

    assert!(*parity::xor(&rows[0]) == *their_xor(&rows[0]));
    assert_eq!(our_crc(&rows[0]), their_crc(&rows[0]));
    compare("Parity of four pages", &rows, |row| parity::xor(row), their_xor);
    compare("CRC32C of a page", &rows, our_crc, their_crc);
    Ok(())
}

fn compare<R, T>(title: &str, rows: &[R], ours: impl Fn(&R) -> T, theirs: impl Fn(&R) -> T) {
    let time = |kernel: &dyn Fn(&R) -> T| {
        let began = Instant::now();
        rows.iter().cycle().take(CALLS).for_each(|row| drop(black_box(kernel(black_box(row)))));
        began.elapsed().as_secs_f64() * 1e9 / CALLS as f64
    };
    let round = |_| {
        let (ours, theirs) = (time(&ours), time(&theirs));
        (theirs / ours, ours, theirs)
    };
    let mut rounds: [_; ROUNDS] = std::array::from_fn(round);
    rounds.sort_by(|one, other| one.0.total_cmp(&other.0));
    let (least, (ratio, ours, theirs), most) =
        (rounds[0].0, rounds[ROUNDS / 2], rounds[ROUNDS - 1].0);
    println!(
        "{title}: {ours:.0} ns, and ISA-L's {theirs:.0} ns: \
         {ratio:.2} of its speed ({least:.2} to {most:.2})"
    );
}
