//! Volumes on which a change lands some time after it was submitted.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use remora_block::*;
use remora_loop::LocalFuture;
use remora_loop::sync::Listener;
use remora_pages::Page;

use super::*;

pub const DELAY: Duration = Duration::from_millis(100);

#[derive(Clone, Default)]
pub struct SlowBlocks {
    pub ram: RamBlocks,
    pub in_flight: Rc<Cell<usize>>,
}

struct SlowQueue {
    ram: Rc<RefCell<Box<dyn BlockQueue>>>,
    in_flight: Rc<Cell<usize>>,
}

impl SlowBlocks {
    pub fn volume(&self) -> Arc<Volume> {
        self.volumes().remove(0)
    }

    pub fn first_byte(&self) -> u8 {
        self.first_page()[0]
    }

    pub fn first_page(&self) -> Page {
        let (mut queue, volume) = (self.ram.open_queue(), self.volume().id);
        let (range, operation) = (ByteRange::new(0, 512), Operation::Read(Retention::Normal));
        queue.submit(Request { tag: 0, volume, range, operation, pages: Vec::new() });
        match queue.poll_completion(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(completion) => completion.pages[0].clone(),
            Poll::Pending => unreachable!("memory answers at once"),
        }
    }
}

impl Blocks for SlowBlocks {
    fn volumes(&self) -> Vec<Arc<Volume>> {
        self.ram.volumes()
    }

    fn changed(&self) -> Listener {
        self.ram.changed()
    }

    fn is_available(&self, volume: VolumeId) -> bool {
        self.ram.is_available(volume)
    }

    fn knows_all_volumes(&self) -> bool {
        self.ram.knows_all_volumes()
    }

    fn is_read_only(&self, volume: VolumeId) -> bool {
        self.ram.is_read_only(volume)
    }

    fn open_queue(&self) -> Box<dyn BlockQueue> {
        let ram = Rc::new(RefCell::new(self.ram.open_queue()));
        Box::new(SlowQueue { ram, in_flight: self.in_flight.clone() })
    }

    fn barrier(&self, _: VolumeId) -> LocalFuture<()> {
        Box::pin(reactor::sleep(if self.in_flight.get() > 0 { DELAY } else { Duration::ZERO }))
    }

    fn counters(&self, volume: VolumeId) -> LocalFuture<VolumeCounters> {
        self.ram.counters(volume)
    }

    fn note(&self, volume: VolumeId) -> LocalFuture<Result<Vec<u8>, BlockError>> {
        self.ram.note(volume)
    }

    fn save_note(&self, volume: VolumeId, note: Vec<u8>) -> LocalFuture<Result<(), BlockError>> {
        self.ram.save_note(volume, note)
    }
}

impl BlockQueue for SlowQueue {
    fn submit(&mut self, request: Request) {
        if !matches!(request.operation, Operation::Write(_) | Operation::Zero) {
            return self.ram.borrow_mut().submit(request);
        }
        let (ram, in_flight, delay) =
            (self.ram.clone(), self.in_flight.clone(), reactor::sleep(DELAY / 2));
        in_flight.update(|count| count + 1);
        let land = async move {
            delay.await;
            ram.borrow_mut().submit(request);
            in_flight.update(|count| count - 1);
        };
        reactor::spawn(land).detach();
    }

    fn poll_completion(&mut self, context: &mut Context<'_>) -> Poll<Completion> {
        self.ram.borrow_mut().poll_completion(context)
    }
}
