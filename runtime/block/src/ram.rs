//! Volumes in plain memory behind one lock: the slow, obviously right thing to test protocols on.

use std::collections::{BTreeMap, VecDeque};
use std::future::ready;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker};

use remora_loop::sync::{Event, Listener};
use remora_loop::{LocalFuture, PerReactor};
use remora_pages::{PAGE_BYTES, Page, PageMut};
use uuid::Uuid;

use crate::blocks::{BlockQueue, Blocks};
use crate::range::ByteRange;
use crate::request::{
    Allocation, BlockError, Completion, MAX_TRANSFER_BYTES, Operation, Outcome, Request,
};
use crate::volume::{Volume, VolumeCounters, VolumeId};

/// [`Blocks`] for tests. Clones share their volumes, and may go to other reactors.
#[derive(Clone, Default)]
pub struct RamBlocks {
    volumes: Arc<Mutex<BTreeMap<VolumeId, RamVolume>>>,
    /// Set on each reactor that has listened.
    changed: PerReactor<Event>,
}

struct RamVolume {
    volume: Arc<Volume>,
    pages: BTreeMap<u64, Page>,
    counters: VolumeCounters,
    note: Vec<u8>,
    is_down: bool,
    is_read_only: bool,
}

impl RamBlocks {
    /// Adds an empty volume.
    pub fn add(&self, name: &str, size_bytes: u64, block_size: u32) -> Arc<Volume> {
        let volume = Arc::new(Volume {
            id: VolumeId::unique(),
            name: name.into(),
            uuid: Uuid::new_v4(),
            block_size,
            stripe_bytes: 128 << 10,
            extent_bytes: 4 << 20,
            size_bytes: size_bytes.into(),
        });
        let (pages, counters, note, is_down, is_read_only) = Default::default();
        let ram =
            RamVolume { volume: volume.clone(), pages, counters, note, is_down, is_read_only };
        self.lock().insert(volume.id, ram);
        volume
    }

    /// Grows a volume, or with `None` removes it, and tells every reactor. Call it on one of them.
    pub async fn resize(&self, volume: &Volume, size_bytes: Option<u64>) {
        match size_bytes {
            Some(size_bytes) => volume.size_bytes.store(size_bytes, Ordering::Release),
            None => drop(self.lock().remove(&volume.id)),
        }
        self.announce_change().await;
    }

    /// Halts a volume's array or brings it back, and tells every reactor. Call it on one of them.
    pub async fn set_available(&self, volume: VolumeId, is_available: bool) {
        self.with(volume, |ram| ram.is_down = !is_available).expect("the volume exists");
        self.announce_change().await;
    }

    /// Makes a volume read-only, before any host has attached it. A change to it then panics.
    pub fn set_read_only(&self, volume: VolumeId) {
        self.with(volume, |ram| ram.is_read_only = true).expect("the volume exists");
    }

    async fn announce_change(&self) {
        let changed = self.changed;
        remora_loop::call_all(move || async move {
            if let Some(event) = changed.get() {
                event.notify();
            }
        })
        .await;
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<VolumeId, RamVolume>> {
        self.volumes.lock().expect("no holder panicked")
    }

    fn with<T>(
        &self,
        id: VolumeId,
        action: impl FnOnce(&mut RamVolume) -> T,
    ) -> Result<T, BlockError> {
        self.lock().get_mut(&id).map(action).ok_or(BlockError::NoSuchVolume)
    }
}

impl RamVolume {
    fn up(&mut self) -> Result<&mut Self, BlockError> {
        if self.is_down { Err(BlockError::Unavailable) } else { Ok(self) }
    }

    fn page(&self, number: u64) -> Page {
        self.pages.get(&number).cloned().unwrap_or_else(Page::zero)
    }

    fn write(&mut self, range: ByteRange, pages: impl Iterator<Item = Page>) {
        assert!(!self.is_read_only, "a write to a read-only volume");
        for ((number, span), source) in range.pages().zip(range.spans()).zip(pages) {
            let mut page = PageMut::copy_of(&self.page(number));
            page[span.clone()].copy_from_slice(&source[span]);
            if source.is_shared_zero() && page.iter().all(|&byte| byte == 0) {
                self.pages.remove(&number);
            } else {
                self.pages.insert(number, page.freeze());
            }
        }
    }

    fn run(
        &mut self,
        operation: Operation,
        range: ByteRange,
        pages: &mut Vec<Page>,
    ) -> Result<Outcome, BlockError> {
        let longest = match operation {
            Operation::Read(_) | Operation::Write(_) => MAX_TRANSFER_BYTES,
            Operation::CompareAndWrite => PAGE_BYTES - range.offset % PAGE_BYTES,
            _ => u64::MAX,
        };
        if !range.is_sectors_within(self.volume.size()) || range.length > longest {
            return Err(BlockError::OutOfRange);
        }
        match operation {
            Operation::Read(_) => {
                pages.extend(range.pages().map(|number| self.page(number)));
                self.counters.reads += 1;
                self.counters.bytes_read += range.length;
            }
            Operation::Write(_) => {
                assert_eq!(pages.len(), range.page_count());
                self.write(range, pages.drain(..));
                self.counters.writes += 1;
                self.counters.bytes_written += range.length;
            }
            Operation::Zero => self.write(range, std::iter::repeat_with(Page::zero)),
            Operation::CompareAndWrite => {
                let (stored, span) =
                    (self.page(range.pages().start), range.spans().next().unwrap_or(0..0));
                let mut bytes = (0..).zip(stored[span.clone()].iter().zip(&pages[0][span]));
                if let Some((offset, _)) = bytes.find(|(_, (stored, expected))| stored != expected)
                {
                    return Ok(Outcome::Miscompare { offset });
                }
                self.write(range, pages.drain(1..));
            }
            Operation::Prefetch { .. } => {}
            Operation::Allocation => {
                let is_mapped = |piece: &ByteRange| self.pages.contains_key(&piece.pages().start);
                let mapped = is_mapped(&range);
                let run = range.split(PAGE_BYTES).take_while(|piece| is_mapped(piece) == mapped);
                let bytes = run.map(|piece| piece.length).sum();
                return Ok(Outcome::Allocation(Allocation { mapped, bytes }));
            }
        }
        Ok(Outcome::Done)
    }
}

impl Blocks for RamBlocks {
    fn volumes(&self) -> Vec<Arc<Volume>> {
        self.lock().values().map(|ram| ram.volume.clone()).collect()
    }

    fn changed(&self) -> Listener {
        let event: Rc<Event> = self.changed.get().unwrap_or_default();
        self.changed.set(event.clone());
        event.listen()
    }

    fn is_available(&self, volume: VolumeId) -> bool {
        self.with(volume, |ram| !ram.is_down).unwrap_or(true)
    }

    fn knows_all_volumes(&self) -> bool {
        self.lock().values().all(|ram| !ram.is_down)
    }

    fn is_read_only(&self, volume: VolumeId) -> bool {
        self.with(volume, |ram| ram.is_read_only).unwrap_or(false)
    }

    fn open_queue(&self) -> Box<dyn BlockQueue> {
        Box::new(RamQueue {
            blocks: self.clone(),
            done: VecDeque::new(),
            waker: Waker::noop().clone(),
        })
    }

    fn barrier(&self, _: VolumeId) -> LocalFuture<()> {
        // Requests finish as they are submitted, so it is enough that each reactor takes a turn.
        Box::pin(async { drop(remora_loop::call_all(|| ready(())).await) })
    }

    fn counters(&self, volume: VolumeId) -> LocalFuture<VolumeCounters> {
        Box::pin(ready(self.with(volume, |ram| ram.counters).unwrap_or_default()))
    }

    fn note(&self, volume: VolumeId) -> LocalFuture<Result<Vec<u8>, BlockError>> {
        Box::pin(ready(self.with(volume, |ram| Ok(ram.up()?.note.clone())).flatten()))
    }

    fn save_note(&self, volume: VolumeId, note: Vec<u8>) -> LocalFuture<Result<(), BlockError>> {
        assert!(!self.is_read_only(volume), "a note for a read-only volume");
        Box::pin(ready(self.with(volume, |ram| ram.up().map(|ram| ram.note = note)).flatten()))
    }
}

struct RamQueue {
    blocks: RamBlocks,
    done: VecDeque<Completion>,
    waker: Waker,
}

impl BlockQueue for RamQueue {
    fn submit(&mut self, Request { tag, volume, range, operation, mut pages }: Request) {
        let result =
            self.blocks.with(volume, |ram| ram.up()?.run(operation, range, &mut pages)).flatten();
        if !matches!(operation, Operation::Read(_)) {
            pages.clear();
        }
        self.done.push_back(Completion { tag, result, pages });
        std::mem::replace(&mut self.waker, Waker::noop().clone()).wake();
    }

    fn poll_completion(&mut self, context: &mut Context<'_>) -> Poll<Completion> {
        self.done.pop_front().map(Poll::Ready).unwrap_or_else(|| {
            self.waker.clone_from(context.waker());
            Poll::Pending
        })
    }
}
