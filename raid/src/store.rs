//! A volume's storage, as the cache sees it.

use std::cell::{Cell, RefCell};
use std::future::ready;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use remora_block::{Allocation, BlockError, ByteRange, Store};
use remora_loop::sync::Event;
use remora_loop::{LocalFuture, PerReactor};
use remora_pages::{PAGE_BYTES, Pages};
use uuid::Uuid;

use crate::engine::Engine;
use crate::error::BlockResult;

use crate::units::Address;
use crate::volumes::ExtentMap;

const MAX_RESERVATION_BYTES: usize = 16 << 10;

/// Whoever keeps volumes' persistent reservations. It is called on any reactor.
pub(crate) trait ReservationStore: Send + Sync {
    fn load(&self, volume: Uuid) -> LocalFuture<BlockResult<Vec<u8>>>;

    fn save(&self, volume: Uuid, reservations: Vec<u8>) -> LocalFuture<BlockResult<()>>;
}

/// A volume on one reactor, for as long as one mount serves it.
pub(crate) struct ServedVolume {
    engine: Rc<Engine>,
    reservations: Arc<dyn ReservationStore>,
    extents: RefCell<Arc<ExtentMap>>,
    requests: Cell<usize>,
    became_idle: Event,
}

/// A request that is under way.
struct Request(Rc<ServedVolume>);

impl Drop for Request {
    fn drop(&mut self) {
        self.0.engine.scrubber().host_load().end_request();
        self.0.requests.update(|requests| requests - 1);
        if self.0.requests.get() == 0 {
            self.0.became_idle.notify();
        }
    }
}

impl ServedVolume {
    pub(crate) fn new(engine: Rc<Engine>, reservations: Arc<dyn ReservationStore>) -> Self {
        let (extents, requests, became_idle) = Default::default();
        Self { engine, reservations, extents, requests, became_idle }
    }

    pub(crate) fn set_extents(&self, extents: Arc<ExtentMap>) {
        self.extents.replace(extents);
    }

    pub(crate) async fn until_idle(&self) {
        self.became_idle.until(|| self.requests.get() == 0).await;
    }
}

/// It finds the reactor's engine anew for each request, and so outlives any one mount.
pub(crate) struct VolumeStore {
    uuid: Uuid,
    served: PerReactor<ServedVolume>,
}

impl VolumeStore {
    pub(crate) fn new(uuid: Uuid, served: PerReactor<ServedVolume>) -> Self {
        Self { uuid, served }
    }

    /// Begins a request, and gives its range in the array's address space.
    fn begin(&self, range: ByteRange) -> BlockResult<(Request, ByteRange)> {
        let volume = self.served.get().ok_or(BlockError::Unavailable)?;
        let range = volume.extents.borrow().translate(range)?;
        volume.engine.scrubber().host_load().begin_request();
        volume.requests.update(|requests| requests + 1);
        Ok((Request(volume), range))
    }
}

fn refuse<T: 'static>(error: BlockError) -> LocalFuture<BlockResult<T>> {
    Box::pin(ready(Err(error)))
}

impl Store for VolumeStore {
    fn read(&self, pages: Range<u64>) -> LocalFuture<BlockResult<Pages>> {
        let begun = self.begin(ByteRange::of_pages(pages));
        Box::pin(async move {
            let (request, range) = begun?;
            request.0.engine.reader().read(Address(range.pages().start), range.page_count()).await
        })
    }

    fn write(&self, range: ByteRange, pages: Pages) -> LocalFuture<BlockResult<()>> {
        let begun = self.begin(range);
        Box::pin(async move {
            let (request, range) = begun?;
            request.0.engine.writer().write(range, &pages).await
        })
    }

    fn zero(&self, range: ByteRange) -> LocalFuture<BlockResult<()>> {
        let begun = self.begin(range);
        Box::pin(async move {
            let (request, range) = begun?;
            request.0.engine.writer().zero(range).await
        })
    }

    fn allocation(&self, range: ByteRange) -> BlockResult<Allocation> {
        self.begin(range).map(|(request, range)| request.0.engine.reader().allocation(range))
    }

    fn is_unwritten(&self, pages: Range<u64>) -> bool {
        let range = ByteRange::of_pages(pages);
        self.allocation(range) == Ok(Allocation { mapped: false, bytes: range.length })
    }

    fn next_data(&self, pages: Range<u64>) -> Option<u64> {
        let running = self.served.get().filter(|it| it.engine.members().check_running().is_ok());
        let Some(volume) = running else { return Some(pages.start) };
        let next = |from| volume.engine.stripes().tables().next_with_data(from);
        let offset = volume.extents.borrow().find(ByteRange::of_pages(pages), next)?;
        Some(offset / PAGE_BYTES)
    }

    fn note(&self) -> LocalFuture<BlockResult<Vec<u8>>> {
        match self.served.get() {
            Some(volume) => volume.reservations.load(self.uuid),
            None => refuse(BlockError::Unavailable),
        }
    }

    fn save_note(&self, reservations: Vec<u8>) -> LocalFuture<BlockResult<()>> {
        match self.served.get() {
            _ if reservations.len() > MAX_RESERVATION_BYTES => refuse(BlockError::NoSpace),
            Some(volume) => volume.reservations.save(self.uuid, reservations),
            None => refuse(BlockError::Unavailable),
        }
    }
}
