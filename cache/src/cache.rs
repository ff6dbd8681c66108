//! The cache as its users see it, and what has to be done on every reactor at once.

use std::cell::RefCell;
use std::future::ready;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use remora_block::{
    BlockError, BlockQueue, Blocks, ByteRange, Export, Operation, Request, Volume, VolumeCounters,
    VolumeId,
};
use remora_loop::sync::Listener;
use remora_loop::{self as reactor, LocalFuture, PerReactor, Poller, ReactorId, ring};
use remora_pages::PAGE_BYTES;

use crate::config::Settings;
use crate::latency::VolumeStatistics;
use crate::released::Config;
use crate::routing::{Queue, Router, Scope};
use crate::statistics::{Statistics, Workload};
use crate::utility::aggregator::Aggregator;

/// The operator's hints are ordered and bounded as if they came from this host.
const OPERATOR: u64 = u64::MAX;

/// A volume that has not been read for this long has no streams going on.
const STREAMS_END_AFTER: Duration = Duration::from_secs(5);

/// One reactor's way to the cache. Its methods act on the whole cache, from whichever reactor.
#[derive(Clone)]
pub struct Cache {
    router: Rc<RefCell<Router>>,
    routers: PerReactor<RefCell<Router>>,
}

/// Names a cache. Any thread may hold one.
#[derive(Clone, Copy)]
pub struct CacheHandle {
    routers: PerReactor<RefCell<Router>>,
}

impl CacheHandle {
    /// This reactor's way to the cache.
    ///
    /// # Panics
    /// Unless it is called on one of the cache's reactors.
    pub fn get(self) -> Cache {
        let Self { routers } = self;
        Cache { router: routers.get().expect("every reactor has a router"), routers }
    }
}

impl Cache {
    /// As [`Cache::start_with`].
    pub async fn start(config: Config) -> Self {
        Self::start_with(config.into()).await
    }

    /// Starts a shard on every reactor. They last until the reactors stop.
    ///
    /// # Panics
    /// If these reactors have a cache already.
    pub async fn start_with(settings: Settings) -> Self {
        let reactors = reactor::count();
        let aggregator = Arc::new(Aggregator::new(reactors));
        let endpoints = ring::mesh(reactors, (2048 / reactors).clamp(32, 256));
        let routers = PerReactor::default();
        let start = |(number, endpoint)| {
            let aggregator = aggregator.clone();
            reactor::call(ReactorId(number), move || {
                assert!(reactor::try_local::<Self>().is_none(), "the cache has already started");
                let router = Router::new(settings, aggregator, endpoint);
                routers.set(router.clone());
                let cache = Rc::new(Self { router, routers });
                reactor::add_poller(&cache);
                reactor::set_local(cache);
                ready(())
            })
        };
        for started in endpoints.into_iter().enumerate().map(start).collect::<Vec<_>>() {
            started.await;
        }
        CacheHandle { routers }.get()
    }

    /// This reactor's way to the cache, for code that was given no [handle](Self::handle).
    ///
    /// # Panics
    /// Before [`Cache::start`] has finished.
    pub fn local() -> Self {
        Self::clone(&reactor::try_local().expect("the cache has not started"))
    }

    /// A handle that may be sent to the other reactors.
    pub fn handle(&self) -> CacheHandle {
        CacheHandle { routers: self.routers }
    }

    /// Serves a volume. Attaching one that is attached already changes nothing.
    pub async fn attach(&self, export: Export) {
        let id = export.volume.id;
        // Every owner must know it before any reactor sends a piece of it.
        self.on_every_router(move |router| router.attach(export)).await;
        self.on_every_router(move |router| router.volumes_mut().set_listed(id, true)).await;
    }

    /// Stops serving a volume and drops its pages. Once this resolves, its store is not in use.
    pub async fn detach(&self, volume: VolumeId) {
        self.call_all(move |router| {
            router.borrow_mut().volumes_mut().set_listed(volume, false);
            router.borrow_mut().barrier(volume, Scope::Everything)
        })
        .await;
        self.call_all(move |router| remove_volume(router, volume)).await;
    }

    /// Drops the pages of volumes whose stores may change behind the cache's back.
    pub async fn forget(&self, volumes: Vec<VolumeId>) {
        self.call_all(move |router| async move {
            let indices =
                volumes.iter().filter_map(|&id| router.borrow().volumes().find(id)).collect();
            Router::sweep(&router, indices).await;
        })
        .await;
    }

    /// Tells the protocols that the array of these volumes has gone down, or has come back.
    pub async fn set_available(&self, volumes: Vec<VolumeId>, is_available: bool) {
        self.on_every_router(move |router| {
            router.volumes_mut().set_available(&volumes, is_available)
        })
        .await;
    }

    /// Tells the protocols whether a volume that is not attached surely does not exist.
    pub async fn set_knows_all_volumes(&self, knows_all: bool) {
        self.on_every_router(move |router| router.volumes_mut().set_knows_all(knows_all)).await;
    }

    /// Tells the protocols that a volume has grown. Call it after raising [`Volume::size_bytes`].
    pub async fn resized(&self) {
        self.on_every_router(|router| router.volumes().changed().notify()).await;
    }

    /// Discloses, for an operator, that `range` will be read after those disclosed before.
    pub async fn hint(&self, volume: VolumeId, range: ByteRange) -> Result<(), BlockError> {
        let (mut queue, operation) = (self.open_queue(), Operation::Prefetch { host: OPERATOR });
        queue.submit(Request { tag: 0, volume, range, operation, pages: Vec::new() });
        std::future::poll_fn(|context| queue.poll_completion(context)).await.result.map(drop)
    }

    /// The figures of the whole cache.
    pub async fn statistics(&self) -> Statistics {
        sum(self.on_every_router(|router| router.statistics()).await)
    }

    /// A volume's counters and latencies, or `None` if it is not attached.
    pub async fn volume_statistics(&self, volume: VolumeId) -> Option<VolumeStatistics> {
        let parts = self.on_every_router(move |router| router.volume_statistics(volume)).await;
        parts.into_iter().collect::<Option<_>>().map(sum)
    }

    /// What the cache has learnt of a volume, or `None` if it is not attached.
    pub async fn workload(&self, volume: VolumeId) -> Option<Workload> {
        let parts = self.on_every_router(move |router| router.workload(volume)).await;
        let (parts, idle): (_, Vec<Duration>) = parts.into_iter().collect::<Option<_>>()?;
        let mut workload: Workload = sum(parts);
        if idle.into_iter().all(|idle| idle > STREAMS_END_AFTER) {
            workload.streams.clear();
        }
        Some(workload)
    }

    /// Runs a future on every reactor, made from that reactor's router.
    fn call_all<M, F>(&self, make: M) -> impl Future<Output = Vec<F::Output>> + use<M, F>
    where
        M: FnOnce(Rc<RefCell<Router>>) -> F + Clone + Send + 'static,
        F: Future<Output: Send> + 'static,
    {
        let routers = self.routers;
        reactor::call_all(move || make(routers.get().expect("every reactor has a router")))
    }

    fn on_every_router<T: Send + 'static>(
        &self,
        action: impl FnOnce(&mut Router) -> T + Clone + Send + 'static,
    ) -> impl Future<Output = Vec<T>> {
        self.call_all(move |router| ready(action(&mut router.borrow_mut())))
    }
}

impl Blocks for Cache {
    fn volumes(&self) -> Vec<Arc<Volume>> {
        self.router.borrow().volumes().listed()
    }

    fn changed(&self) -> Listener {
        self.router.borrow().volumes().changed().listen()
    }

    fn is_available(&self, volume: VolumeId) -> bool {
        self.router.borrow().volumes().is_available(volume)
    }

    fn knows_all_volumes(&self) -> bool {
        self.router.borrow().volumes().knows_all()
    }

    fn is_read_only(&self, volume: VolumeId) -> bool {
        let router = self.router.borrow();
        let volumes = router.volumes();
        volumes.find_listed(volume).is_some_and(|index| volumes.store(index).is_read_only())
    }

    fn next_data(&self, volume: VolumeId, pages: Range<u64>) -> Option<u64> {
        let router = self.router.borrow();
        let volumes = router.volumes();
        let has_pages = |&index: &_| {
            !pages.is_empty() && pages.end <= volumes.volume(index).size() / PAGE_BYTES
        };
        match volumes.find_listed(volume).filter(has_pages) {
            Some(index) => volumes.store(index).next_data(pages),
            None => Some(pages.start),
        }
    }

    fn open_queue(&self) -> Box<dyn BlockQueue> {
        Box::new(Queue::new(self.router.clone()))
    }

    fn barrier(&self, volume: VolumeId) -> LocalFuture<()> {
        let everywhere =
            self.call_all(move |router| router.borrow_mut().barrier(volume, Scope::Changes));
        Box::pin(async { drop(everywhere.await) })
    }

    fn counters(&self, volume: VolumeId) -> LocalFuture<VolumeCounters> {
        let cache = self.clone();
        Box::pin(async move { cache.volume_statistics(volume).await.unwrap_or_default().counters })
    }

    fn note(&self, volume: VolumeId) -> LocalFuture<Result<Vec<u8>, BlockError>> {
        self.router.borrow_mut().with_store(volume, |store| store.note())
    }

    fn save_note(&self, volume: VolumeId, note: Vec<u8>) -> LocalFuture<Result<(), BlockError>> {
        self.router.borrow_mut().with_store(volume, |store| store.save_note(note))
    }
}

impl Poller for Cache {
    fn poll(&self) -> bool {
        self.router.borrow_mut().poll()
    }

    fn may_sleep(&self) -> bool {
        self.router.borrow().may_sleep()
    }
}

/// Drops all that one reactor has of a volume, for which no reactor has a request any more.
async fn remove_volume(router: Rc<RefCell<Router>>, volume: VolumeId) {
    let Some(index) = router.borrow_mut().volumes_mut().close(volume) else { return };
    Router::sweep(&router, [index].into()).await;
    let idle = router.borrow().volumes().idle(index);
    idle.until(|| router.borrow().volumes().is_idle(index)).await;
    router.borrow_mut().volumes_mut().remove(index);
}

fn sum<T: Default + std::ops::AddAssign>(parts: Vec<T>) -> T {
    let mut total = T::default();
    parts.into_iter().for_each(|part| total += part);
    total
}
