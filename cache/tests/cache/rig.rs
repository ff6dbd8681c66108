//! A cache with one volume, and a host for it.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use remora_block::{
    BlockError, BlockQueue, Blocks, ByteRange, Completion, Export, Operation, Outcome, Request,
    Retention, Volume, VolumeId,
};
use remora_cache::{Cache, PolicyKind, Settings};
use remora_loop::Simulation;
use remora_pages::{PAGE_BYTES, Page, PageMut};
use uuid::Uuid;

use crate::store::TestStore;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const READ: Operation = Operation::Read(Retention::Normal);
pub const WRITE: Operation = Operation::Write(Retention::Normal);

#[derive(Clone, Copy)]
pub struct Rig {
    pub reactors: usize,
    pub seed: u64,
    pub cache_bytes: u64,
    pub policy: PolicyKind,
    pub volume_bytes: u64,
    pub stripe_bytes: u64,
    pub extent_bytes: u64,
}

impl Default for Rig {
    fn default() -> Self {
        Self {
            reactors: 2,
            seed: 1,
            cache_bytes: 16 * MIB,
            policy: PolicyKind::Sarc,
            volume_bytes: 1024 * MIB,
            stripe_bytes: 128 * KIB,
            extent_bytes: MIB,
        }
    }
}

impl Rig {
    /// Runs `test` on the first reactor, over a store whose operations take 100 µs.
    pub fn run<T: 'static>(self, test: impl AsyncFnOnce(Cache, TestStore) -> T + 'static) -> T {
        Simulation::new(self.reactors, self.seed).block_on(async move {
            let cache = Cache::start_with(Settings::new(self.cache_bytes, self.policy)).await;
            let store = self.attach(&cache).await;
            test(cache, store).await
        })
    }

    pub async fn attach(self, cache: &Cache) -> TestStore {
        let volume = Arc::new(Volume {
            id: VolumeId::unique(),
            name: "test".into(),
            uuid: Uuid::from_bytes([self.seed.to_le_bytes()[0]; 16]),
            block_size: 512,
            stripe_bytes: self.stripe_bytes,
            extent_bytes: self.extent_bytes,
            size_bytes: self.volume_bytes.into(),
        });
        let store = TestStore::new(volume.clone());
        store.state().delays.0 = Duration::from_micros(100);
        cache.attach(Export { volume, store: Arc::new(store.clone()) }).await;
        store
    }
}

/// A connection on the reactor that made it.
pub struct Host {
    queue: Box<dyn BlockQueue>,
    volume: VolumeId,
}

impl Host {
    pub fn new(store: &TestStore) -> Self {
        Self { queue: Cache::local().open_queue(), volume: store.volume.id }
    }

    pub fn submit(&mut self, tag: u64, operation: Operation, range: ByteRange, pages: Vec<Page>) {
        self.queue.submit(Request { tag, volume: self.volume, range, operation, pages });
    }

    pub async fn completion(&mut self) -> Completion {
        poll_fn(|context| self.queue.poll_completion(context)).await
    }

    pub async fn ask(
        &mut self,
        operation: Operation,
        range: ByteRange,
        pages: Vec<Page>,
    ) -> Result<Outcome, BlockError> {
        self.submit(0, operation, range, pages);
        self.completion().await.result
    }

    pub async fn read(&mut self, range: ByteRange) -> Result<Vec<Page>, BlockError> {
        self.submit(0, READ, range, Vec::new());
        let Completion { result, pages, .. } = self.completion().await;
        result.map(|_| pages)
    }

    pub async fn write(&mut self, range: ByteRange, byte: u8) {
        let pages = vec![filled(byte); range.page_count()];
        assert_eq!(self.ask(WRITE, range, pages).await, Ok(Outcome::Done));
    }

    /// Reads each of `ranges`, keeping `depth` of them outstanding.
    pub async fn read_all(&mut self, depth: usize, ranges: impl IntoIterator<Item = ByteRange>) {
        let mut outstanding = 0;
        for range in ranges {
            self.submit(0, READ, range, Vec::new());
            outstanding += 1;
            if outstanding == depth {
                self.completion().await.result.unwrap();
                outstanding -= 1;
            }
        }
        for _ in 0..outstanding {
            self.completion().await.result.unwrap();
        }
    }
}

pub fn filled(byte: u8) -> Page {
    PageMut::copy_of(&[byte; 4096]).freeze()
}

pub fn page(number: u64) -> ByteRange {
    ByteRange::new(number * PAGE_BYTES, PAGE_BYTES)
}

/// Requests of `request_bytes` that cover `bytes` from `offset` in order.
pub fn scan(
    offset: u64,
    bytes: u64,
    request_bytes: u64,
) -> impl Iterator<Item = ByteRange> + Clone {
    (0..bytes / request_bytes)
        .map(move |n| ByteRange::new(offset + n * request_bytes, request_bytes))
}
