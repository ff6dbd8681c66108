//! The memory behind all pages: one range of addresses, made usable from its start as needed.
//!
//! One range lets a page be a 32-bit index, and lets a drive map everything for DMA at once. Each
//! thread keeps a few free pages to itself, and trades with the others a chain at a time.

use std::cell::RefCell;
use std::io;
use std::num::NonZeroU32;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::sync::{LazyLock, Mutex, PoisonError};

use rustix::mm::{self, Advice, MapFlags, MprotectFlags, ProtFlags};

use super::free_list::FreeList;
use super::references::References;
use super::size::PAGE_SIZE;

const HUGE_PAGE_SIZE: usize = 2 << 20;
const PAGES_PER_HUGE_PAGE: usize = HUGE_PAGE_SIZE / PAGE_SIZE;
/// 2 TiB of addresses, which cost nothing until they are used.
const MOST_PAGES: usize = 1 << 29;
const CHAIN_LENGTH: usize = 64;

/// A page's place in the arena.
pub(super) type Index = NonZeroU32;

/// What is kept about a page, apart from its bytes. All zeros is a valid value.
pub(super) struct Header {
    pub(super) references: References,
    next_in_chain: AtomicU32,
    next_chain: AtomicU32,
}

pub(super) struct Arena {
    data: NonNull<[u8; PAGE_SIZE]>,
    headers: NonNull<Header>,
    capacity: usize,
    committed: AtomicUsize,
    overdraft: AtomicUsize,
    growing: Mutex<()>,
    chains: FreeList,
}

// SAFETY: the pointers lead to mappings that last as long as the process. Headers are atomics, and
// access to a page's bytes is ruled by its reference count.
unsafe impl Sync for Arena {}
// SAFETY: as above.
unsafe impl Send for Arena {}

static ARENA: LazyLock<Arena> = LazyLock::new(|| {
    // A limit on address space may refuse the full size.
    let mut sizes = (0..18).map(|halvings| MOST_PAGES >> halvings);
    sizes.find_map(|pages| Arena::map(pages).ok()).expect("no address space for pages")
});

#[inline]
pub(super) fn arena() -> &'static Arena {
    &ARENA
}

/// Makes sure that the arena has at least `pages` pages, all backed by memory.
///
/// Hugepages are used if the system has enough of them free.
pub fn reserve(pages: usize) -> io::Result<()> {
    arena().grow(|committed| pages.saturating_sub(committed))
}

/// The addresses of every page made so far, aligned to 2 MiB. The range only ever grows at its end.
pub fn committed() -> Range<usize> {
    let start = arena().data.as_ptr().expose_provenance();
    start..start + arena().committed.load(Ordering::Acquire) * PAGE_SIZE
}

/// How many pages had to be made beyond those reserved.
pub fn overdraft() -> usize {
    arena().overdraft.load(Ordering::Relaxed)
}

impl Arena {
    fn map(capacity: usize) -> io::Result<Self> {
        let header_bytes = (capacity * size_of::<Header>()).next_multiple_of(HUGE_PAGE_SIZE);
        let bytes = HUGE_PAGE_SIZE + header_bytes + capacity * PAGE_SIZE;
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        // SAFETY: the kernel picks the address, so no existing mapping is touched.
        let start =
            unsafe { mm::mmap_anonymous(ptr::null_mut(), bytes, ProtFlags::empty(), flags)? };
        let headers = start.map_addr(|address| address.next_multiple_of(HUGE_PAGE_SIZE));
        let data = headers.wrapping_byte_add(header_bytes);
        Ok(Self {
            data: NonNull::new(data.cast()).expect("a mapping is not at zero"),
            headers: NonNull::new(headers.cast()).expect("a mapping is not at zero"),
            capacity,
            committed: AtomicUsize::new(0),
            overdraft: AtomicUsize::new(0),
            growing: Mutex::new(()),
            chains: FreeList::default(),
        })
    }

    #[inline]
    pub(super) fn data(&self, index: Index) -> NonNull<[u8; PAGE_SIZE]> {
        // SAFETY: only `grow` makes indices, and only of committed pages.
        unsafe { self.data.add(index.get() as usize) }
    }

    #[inline]
    pub(super) fn header(&self, index: Index) -> &Header {
        // SAFETY: `grow` commits a page's header before it makes the index. It starts as zeros.
        unsafe { self.headers.add(index.get() as usize).as_ref() }
    }

    /// Commits as many more pages as `wanted` answers, given the present number.
    fn grow(&self, wanted: impl FnOnce(usize) -> usize) -> io::Result<()> {
        let _alone = self.growing.lock().unwrap_or_else(PoisonError::into_inner);
        let start = self.committed.load(Ordering::Relaxed);
        let count = wanted(start);
        if count > self.capacity - start {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        let end = start + count.next_multiple_of(PAGES_PER_HUGE_PAGE);
        if end == start {
            return Ok(());
        }
        self.commit(start..end)?;
        self.committed.store(end, Ordering::Release);
        // Last chain first, so that pages come out in the order of their addresses.
        for first in (start..end).step_by(CHAIN_LENGTH).rev() {
            let numbers = (first..first + CHAIN_LENGTH).filter_map(|n| u32::try_from(n).ok());
            self.push_chain(numbers.filter_map(Index::new));
        }
        Ok(())
    }

    fn commit(&self, pages: Range<usize>) -> io::Result<()> {
        let header_bytes = (pages.end * size_of::<Header>()).next_multiple_of(HUGE_PAGE_SIZE);
        let (start, bytes) =
            (self.data.as_ptr().wrapping_add(pages.start), pages.len() * PAGE_SIZE);
        let usable = MprotectFlags::READ | MprotectFlags::WRITE;
        let (protection, huge) = (
            ProtFlags::READ | ProtFlags::WRITE,
            MapFlags::PRIVATE | MapFlags::HUGETLB | MapFlags::HUGE_2MB,
        );
        // SAFETY: both ranges lie in the arena's own mapping. Headers in use stay usable, and the
        // pages that are replaced or touched have no index yet, so nobody refers to them.
        unsafe {
            mm::mprotect(self.headers.as_ptr().cast(), header_bytes, usable)?;
            let _ = mm::madvise(self.headers.as_ptr().cast(), header_bytes, Advice::LinuxHugepage);
            // A fixed mapping that fails leaves a hole, and a page past a cgroup's limit is a bus
            // error. So try hugepages elsewhere first.
            let has_hugepages = mm::mmap_anonymous(ptr::null_mut(), bytes, protection, huge)
                .is_ok_and(|trial| {
                    let populated = mm::madvise(trial, bytes, Advice::LinuxPopulateWrite);
                    mm::munmap(trial, bytes).and(populated).is_ok()
                });
            if has_hugepages {
                mm::mmap_anonymous(start.cast(), bytes, protection, huge | MapFlags::FIXED)?;
            } else {
                mm::mprotect(start.cast(), bytes, usable)?;
                let _ = mm::madvise(start.cast(), bytes, Advice::LinuxHugepage);
            }
            for page in 0..pages.len() {
                start.add(page).cast::<u8>().write_volatile(0);
            }
        }
        Ok(())
    }

    fn push_chain(&self, pages: impl Iterator<Item = Index>) {
        let head = pages.fold(0, |next, page| {
            self.header(page).next_in_chain.store(next, Ordering::Relaxed);
            page.get()
        });
        if let Some(head) = Index::new(head) {
            self.chains.push(head.get(), &self.header(head).next_chain);
        }
    }

    #[cold]
    fn pop_chain(&self) -> impl Iterator<Item = Index> {
        let link_of = |item| &self.header(Index::new(item).expect("not zero")).next_chain;
        let head = loop {
            if let Some(head) = Index::new(self.chains.pop(link_of)) {
                break head;
            }
            self.overdraft.fetch_add(PAGES_PER_HUGE_PAGE, Ordering::Relaxed);
            self.grow(|_| PAGES_PER_HUGE_PAGE).expect("out of memory for pages");
        };
        std::iter::successors(Some(head), |&page| {
            Index::new(self.header(page).next_in_chain.load(Ordering::Relaxed))
        })
    }
}

/// A thread's own free pages, the most recently used last.
struct Stash(Vec<Index>);

impl Drop for Stash {
    fn drop(&mut self) {
        self.0.chunks(CHAIN_LENGTH).for_each(|chain| arena().push_chain(chain.iter().copied()));
    }
}

thread_local! {
    static STASH: RefCell<Stash> = RefCell::new(Stash(Vec::with_capacity(4 * CHAIN_LENGTH)));
}

#[inline]
pub(super) fn take() -> Index {
    STASH.with_borrow_mut(|Stash(free)| {
        if free.is_empty() {
            free.extend(arena().pop_chain());
        }
        free.pop().expect("a chain is never empty")
    })
}

#[inline]
pub(super) fn give(page: Index) {
    let stashed = STASH.try_with(|stash| {
        let free = &mut stash.borrow_mut().0;
        if free.len() == free.capacity() {
            arena().push_chain(free.drain(..CHAIN_LENGTH));
        }
        free.push(page);
    });
    if stashed.is_err() {
        arena().push_chain(std::iter::once(page));
    }
}
