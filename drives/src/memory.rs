//! A drive in RAM. It copies as a device would, and each command ends within the reactor's turn.

#![allow(unsafe_code)]

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use remora_loop as reactor;
use remora_loop::sync::Event;
use remora_pages::{PAGE_BYTES, PAGE_SIZE, Page, PageMut, Pages};

use crate::capacity::Capacity;
use crate::claim::{Claim, Holder};
use crate::drive::{Drive, DriveInfo};
use crate::error::{OpenError, Problem};
use crate::mapping::Mapping;
use crate::queue::{Channel, Command, Depth, Queue, Ticket};
use crate::size::in_drive_name;

/// The most pages of a batch whose first bytes are asked for at once.
const PREFETCHED: usize = 256;

/// The content of a memory drive, which outlasts any one opening of it.
pub(crate) struct Memory {
    medium: Medium,
    holder: Holder,
}

impl Memory {
    /// `description` is a size, and perhaps `#` and anything.
    pub fn new(description: &str) -> Result<Self, Problem> {
        let size = description.split('#').next().unwrap_or_default();
        let bytes = in_drive_name(size).filter(|&bytes| bytes >= PAGE_SIZE).ok_or_else(|| {
            Problem::Unusable(format!("`{size}` is not a size of 4KiB or more, such as 1GiB"))
        })?;
        let mapping = Mapping::anonymous(bytes).map_err(Problem::failed_to("get its memory"))?;
        Ok(Self { medium: Medium(Arc::new(mapping)), holder: Holder::default() })
    }

    pub fn open(&mut self, name: &str) -> Result<Arc<dyn Drive>, Problem> {
        let info = DriveInfo {
            name: name.to_owned(),
            pages: self.medium.0.len() as u64 / PAGE_BYTES,
            sector_size: 4096,
            access: "memory".to_owned(),
            ..DriveInfo::default()
        };
        let claim = self.holder.claim(name)?;
        Ok(Arc::new(MemoryDrive { info, medium: self.medium.clone(), claim }))
    }
}

struct MemoryDrive {
    info: DriveInfo,
    medium: Medium,
    claim: Arc<Claim>,
}

impl Drive for MemoryDrive {
    fn info(&self) -> &DriveInfo {
        &self.info
    }

    fn open_queue(&self) -> Result<Queue, OpenError> {
        let channel =
            MemoryChannel { medium: Rc::new(self.medium.clone()), reader: Reader::here() };
        Ok(Queue::new(Rc::new(channel), Capacity::new(self.info.pages), self.claim.clone()))
    }
}

/// Reactors copy to and from it with no lock. Like a device's medium it is never borrowed. An
/// array writes a page from one reactor at a time. A read of a slot that another has just reused
/// races with that write; its bytes are then discarded unused, since the map has changed.
#[derive(Clone)]
struct Medium(Arc<Mapping>);

impl Medium {
    fn place(&self, page: u64) -> *mut [u8; PAGE_SIZE] {
        self.0.at(usize::try_from(page * PAGE_BYTES).expect("within the mapping"))
    }

    fn read(&self, page: u64, mut copy: PageMut) -> Page {
        let place = self.place(page);
        // SAFETY: the place is mapped and initialised, and is not in the arena.
        unsafe { place.copy_to_nonoverlapping(&raw mut *copy, 1) };
        copy.freeze()
    }

    fn write(&self, first_page: u64, pages: &[Page]) {
        let copies = (first_page..).zip(pages).map(|(page, content)| (self.place(page), content));
        // A lone page has most often just been read, and so is still near.
        #[cfg(target_arch = "x86_64")]
        if pages.len() > 1 && is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has AVX2, and the places are pages of the mapping.
            return unsafe { stream(copies) };
        }
        for (place, content) in copies {
            // SAFETY: the place is mapped, no reference to it exists, and it is not in the arena.
            unsafe { place.copy_from_nonoverlapping(&raw const **content, 1) };
        }
    }
}

/// Copies past the processor's caches, which takes a third of the time.
///
/// # Safety
/// Each place must be a whole, aligned page that nobody refers to.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
unsafe fn stream<'a>(copies: impl Iterator<Item = (*mut [u8; PAGE_SIZE], &'a Page)>) {
    use std::arch::x86_64::{__m256i, _mm_sfence, _mm256_stream_si256};
    for (place, content) in copies {
        let (to, from) = (place.cast::<__m256i>(), content.as_ptr().cast::<__m256i>());
        for index in 0..PAGE_SIZE / size_of::<__m256i>() {
            // SAFETY: both are within aligned pages.
            unsafe { _mm256_stream_si256(to.add(index), from.add(index).read()) };
        }
    }
    _mm_sfence();
}

struct Read {
    medium: Rc<Medium>,
    pages: Range<u64>,
    ticket: Ticket,
}

/// Does the reads of all memory drives on one reactor, once the tasks that are ready have submitted
/// theirs. Much of the time of copying a cold page goes on its first bytes, and those waits then
/// overlap.
#[derive(Default)]
struct Reader {
    waiting: RefCell<Vec<Read>>,
    submitted: Event,
}

impl Reader {
    /// This module's own state on the reactor, which no other layer can name or look up.
    fn here() -> Rc<Self> {
        reactor::try_local().unwrap_or_else(|| {
            let reader = reactor::local::<Self>();
            reactor::spawn(reader.clone().read_for_ever()).detach();
            reader
        })
    }

    async fn read_for_ever(self: Rc<Self>) {
        let (mut addresses, mut copies) = (Vec::new(), VecDeque::new());
        loop {
            self.submitted.until(|| !self.waiting.borrow().is_empty()).await;
            let reads = &mut *self.waiting.borrow_mut();
            for Read { medium, pages, .. } in &*reads {
                for page in pages.clone() {
                    let copy = PageMut::recycled();
                    addresses.extend([medium.place(page).cast_const(), &raw const *copy]);
                    copies.push_back(copy);
                }
            }
            addresses.drain(..).take(PREFETCHED).for_each(remora_pages::prefetch);
            for Read { medium, pages, ticket } in reads.drain(..) {
                let mut copy = || copies.pop_front().expect("one was taken for each page");
                ticket.finish(Ok(pages.map(|page| medium.read(page, copy())).collect()));
            }
        }
    }
}

struct MemoryChannel {
    medium: Rc<Medium>,
    reader: Rc<Reader>,
}

impl Channel for MemoryChannel {
    fn depth(&self) -> Depth {
        Depth::UNLIMITED
    }

    fn submit(&self, command: Command<'_>, ticket: Ticket) {
        match command {
            Command::Read { first_page, count } => {
                let (medium, pages) = (self.medium.clone(), first_page..first_page + count as u64);
                self.reader.waiting.borrow_mut().push(Read { medium, pages, ticket });
                return self.reader.submitted.notify();
            }
            Command::Write { first_page, pages, .. } => self.medium.write(first_page, pages),
            // Giving memory back would hold up the reactor, now and at the next write.
            Command::Flush | Command::Discard(_) => {}
        }
        ticket.finish(Ok(Pages::new()));
    }
}
