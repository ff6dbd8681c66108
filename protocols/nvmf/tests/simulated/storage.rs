//! Volumes in memory, whose changes can be kept in flight for as long as a test likes.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use remora_block::*;
use remora_loop::LocalFuture;
use remora_loop::sync::{Event, Listener};

type SharedQueue = Rc<RefCell<Box<dyn BlockQueue>>>;

#[derive(Default)]
pub struct Storage {
    pub ram: RamBlocks,
    /// Every request so far.
    pub log: RefCell<Vec<(Operation, ByteRange)>>,
    /// How many of the coming requests stay in flight until [`Storage::land`].
    pub to_stall: Cell<usize>,
    stalled: RefCell<VecDeque<(SharedQueue, Request)>>,
    landed: Event,
}

impl Storage {
    pub fn land_oldest(&self) {
        let oldest = self.stalled.borrow_mut().pop_front();
        oldest.into_iter().for_each(|(queue, request)| queue.borrow_mut().submit(request));
    }

    pub fn land(&self) {
        self.to_stall.set(0);
        for (queue, request) in self.stalled.take() {
            queue.borrow_mut().submit(request);
        }
        self.landed.notify();
    }
}

pub struct Front(pub Rc<Storage>);

impl Blocks for Front {
    fn volumes(&self) -> Vec<Arc<Volume>> {
        self.0.ram.volumes()
    }

    fn changed(&self) -> Listener {
        self.0.ram.changed()
    }

    fn is_available(&self, volume: VolumeId) -> bool {
        self.0.ram.is_available(volume)
    }

    fn knows_all_volumes(&self) -> bool {
        self.0.ram.knows_all_volumes()
    }

    fn is_read_only(&self, volume: VolumeId) -> bool {
        self.0.ram.is_read_only(volume)
    }

    fn open_queue(&self) -> Box<dyn BlockQueue> {
        Box::new(Queue(self.0.clone(), Rc::new(self.0.ram.open_queue().into())))
    }

    fn barrier(&self, _: VolumeId) -> LocalFuture<()> {
        let storage = self.0.clone();
        Box::pin(async move { storage.landed.until(|| storage.stalled.borrow().is_empty()).await })
    }

    fn counters(&self, volume: VolumeId) -> LocalFuture<VolumeCounters> {
        self.0.ram.counters(volume)
    }

    fn note(&self, volume: VolumeId) -> LocalFuture<Result<Vec<u8>, BlockError>> {
        self.0.ram.note(volume)
    }

    fn save_note(&self, volume: VolumeId, note: Vec<u8>) -> LocalFuture<Result<(), BlockError>> {
        self.0.ram.save_note(volume, note)
    }
}

struct Queue(Rc<Storage>, SharedQueue);

impl BlockQueue for Queue {
    fn submit(&mut self, request: Request) {
        let Self(storage, queue) = self;
        storage.log.borrow_mut().push((request.operation, request.range));
        match storage.to_stall.get().checked_sub(1) {
            Some(fewer) => {
                storage.to_stall.set(fewer);
                storage.stalled.borrow_mut().push_back((queue.clone(), request));
            }
            None => queue.borrow_mut().submit(request),
        }
    }

    fn poll_completion(&mut self, context: &mut Context<'_>) -> Poll<Completion> {
        self.1.borrow_mut().poll_completion(context)
    }
}
