//! Tells AddressSanitizer which pages are free. To it the arena is one mapping, all of it in use.
//!
//! Only a build with `--cfg asan` has this.

use super::arena::{Index, arena};
use super::size::PAGE_SIZE;

unsafe extern "C" {
    fn __asan_poison_memory_region(start: *const u8, bytes: usize);
    fn __asan_unpoison_memory_region(start: *const u8, bytes: usize);
}

pub(super) fn note_freed(page: Index) {
    // SAFETY: the page is mapped, and this changes only the sanitizer's own records.
    unsafe { __asan_poison_memory_region(arena().data(page).as_ptr().cast(), PAGE_SIZE) }
}

pub(super) fn note_taken(page: Index) {
    // SAFETY: as above.
    unsafe { __asan_unpoison_memory_region(arena().data(page).as_ptr().cast(), PAGE_SIZE) }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use crate::PageMut;

    /// It runs itself again to commit the fault, since a report ends the process.
    #[test]
    fn a_read_of_a_freed_page_is_reported() {
        const AS_CULPRIT: &str = "REMORA_READ_A_FREED_PAGE";
        if std::env::var_os(AS_CULPRIT).is_some() {
            let dangling = PageMut::zeroed().as_ptr();
            // SAFETY: the arena is never unmapped, and no other thread takes pages. It is still a
            // fault by the arena's rules.
            unsafe { dangling.read_volatile() };
            return;
        }
        let mut culprit = Command::new(std::env::current_exe().unwrap());
        let ended = culprit.arg("a_read_of_a_freed_page").env(AS_CULPRIT, "1").output().unwrap();
        let report = String::from_utf8_lossy(&ended.stderr);
        assert!(!ended.status.success() && report.contains("use-after-poison"), "{report}");
    }
}
