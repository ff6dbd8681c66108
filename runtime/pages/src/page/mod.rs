//! Pages: the 4 KiB buffers that sockets, cache, journal and drives share without copying.
//!
//! A [`PageMut`] has one holder, who may write to it. [Frozen](PageMut::freeze), it becomes a
//! [`Page`], which anyone on any reactor may hold and nobody may change.
//!
//! All pages come from one arena, which [`reserve`] fills at start. Each layer keeps to a budget
//! and holds its own callers back, so taking a page cannot fail. Should the budgets ever add up to
//! more than was reserved, the arena grows rather than deadlock, and [`overdraft`] says so.

#![allow(unsafe_code)]

mod arena;
mod free_list;
mod references;
#[cfg(asan)]
mod sanitizer;
mod size;

use std::fmt;
use std::ops::{Deref, DerefMut};

use arena::{Index, arena};
pub use arena::{committed, overdraft, reserve};
pub use size::{PAGE_BYTES, PAGE_SIZE};

use crate::prefetch::prefetch;

/// A short list of pages. One cache track fits without an allocation.
pub type Pages = smallvec::SmallVec<[Page; 8]>;

/// An immutable page, shared by counting references.
pub struct Page(Index);

/// A page with a single holder.
pub struct PageMut(Page);

thread_local! {
    // One for each thread, so that reactors do not contend for its count.
    static ZERO: Page = PageMut::zeroed().freeze();
}

impl Page {
    /// A page of zeros that takes no memory of its own.
    pub fn zero() -> Self {
        ZERO.with(Self::clone)
    }

    /// Whether this came from [`Page::zero`] on this thread. Other pages may hold zeros too.
    pub fn is_shared_zero(&self) -> bool {
        ZERO.with(|zero| zero.0 == self.0)
    }

    /// Readies the processor for a clone or a drop of this page.
    #[inline]
    pub fn prefetch(&self) {
        prefetch(arena().header(self.0));
    }

    /// The page for writing: itself if nobody else holds it, otherwise a copy.
    pub fn into_mut(self) -> PageMut {
        let alone = arena().header(self.0).references.is_sole();
        if alone { PageMut(self) } else { PageMut::copy_of(&self) }
    }
}

impl Deref for Page {
    type Target = [u8; PAGE_SIZE];

    #[inline]
    fn deref(&self) -> &Self::Target {
        // SAFETY: the arena's memory is initialised and never unmapped. Our reference keeps the
        // page from being reused, and it is only written through a `PageMut`, which has no twin.
        unsafe { arena().data(self.0).as_ref() }
    }
}

impl Clone for Page {
    #[inline]
    fn clone(&self) -> Self {
        arena().header(self.0).references.add();
        Self(self.0)
    }
}

impl Drop for Page {
    #[inline]
    fn drop(&mut self) {
        if arena().header(self.0).references.remove() {
            #[cfg(asan)]
            sanitizer::note_freed(self.0);
            arena::give(self.0);
        }
    }
}

impl PageMut {
    /// A page that still holds what its last user left there, for one who will overwrite it.
    #[inline]
    pub fn recycled() -> Self {
        let index = arena::take();
        #[cfg(asan)]
        sanitizer::note_taken(index);
        arena().header(index).references.start();
        Self(Page(index))
    }

    /// A page of zeros.
    pub fn zeroed() -> Self {
        let mut page = Self::recycled();
        page.fill(0);
        page
    }

    /// A page with the same bytes as `source`.
    pub fn copy_of(source: &[u8; PAGE_SIZE]) -> Self {
        let mut page = Self::recycled();
        page.copy_from_slice(source);
        page
    }

    /// Gives up writing, so that the page can be shared.
    #[inline]
    pub fn freeze(self) -> Page {
        self.0
    }
}

impl Deref for PageMut {
    type Target = [u8; PAGE_SIZE];

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for PageMut {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        // SAFETY: as for `Page`, and this is the only reference: a `PageMut` is made from a count
        // of one, and never lends out the `Page` inside it.
        unsafe { arena().data(self.0.0).as_mut() }
    }
}

impl fmt::Debug for Page {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Page({})", self.0)
    }
}

impl fmt::Debug for PageMut {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "PageMut({})", self.0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shared_page_is_copied_for_writing() {
        let original = PageMut::zeroed().freeze();
        let mut changed = original.clone().into_mut();
        changed[0] = 1;
        assert_eq!((original[0], changed[0]), (0, 1));

        let address = original.as_ptr();
        assert_eq!(original.into_mut().as_ptr(), address);
        assert!(address.addr().is_multiple_of(PAGE_SIZE));
        assert_eq!(size_of::<Option<Page>>(), 4);
    }

    #[test]
    fn pages_freed_on_other_threads_are_never_handed_out_twice() {
        let (sender, receiver) = crossbeam_channel::bounded::<(u64, Page)>(500);
        std::thread::scope(|scope| {
            for thread in 0..3u64 {
                let (sender, receiver) = (sender.clone(), receiver.clone());
                scope.spawn(move || {
                    for stamp in thread << 32..(thread << 32) + 20_000 {
                        let mut page = PageMut::recycled();
                        page[..8].copy_from_slice(&stamp.to_le_bytes());
                        sender.send((stamp, page.freeze())).unwrap();
                    }
                });
                scope.spawn(move || {
                    for (stamp, page) in receiver {
                        assert_eq!(page[..8], stamp.to_le_bytes());
                    }
                });
            }
            drop(sender);
        });
        assert!(committed().len() < 8000 * PAGE_SIZE, "freed pages were not reused");
    }
}
