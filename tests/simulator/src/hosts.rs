//! Hosts: requests of every shape, from every reactor, with each answer checked.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join;
use remora_block::{BlockError, Blocks, ByteRange, MAX_TRANSFER_BYTES, SECTOR_SIZE, Volume};
use remora_loop::{self as reactor, ReactorId};
use remora_pages::PAGE_BYTES;

use crate::model::Model;
use crate::rig::{Disk, Node, Stamp};
use crate::shape::{MAIN_VOLUME, PADDING};
use crate::world::World;

/// When Linux gives up on a request, however often it has been tried.
const HOST_TIMEOUT: Duration = Duration::from_secs(30);
/// The protocols hold a request that finds its array down, and try it again.
const RETRY_PAUSE: Duration = Duration::from_millis(300);
const SECTOR: u64 = SECTOR_SIZE as u64;

thread_local! {
    /// Calls between reactors carry only what is `Send`. In a simulation all share this thread.
    static WORLD: RefCell<Option<Rc<World>>> = const { RefCell::new(None) };
}

pub(crate) struct Host {
    world: Rc<World>,
    disk: Disk,
    /// Where its last request ended.
    cursor: u64,
}

impl Host {
    pub(crate) fn new(world: &Rc<World>, volume: Arc<Volume>) -> Self {
        Self { world: world.clone(), disk: Disk::new(volume), cursor: 0 }
    }

    fn model<T>(&self, action: impl FnOnce(&mut Model) -> T) -> T {
        action(self.world.models.borrow_mut().entry(self.disk.volume.uuid).or_default())
    }

    async fn read(&mut self, range: ByteRange) -> Result<(), BlockError> {
        self.request("read", range, async |host| host.try_read(range).await).await
    }

    async fn write(&mut self, range: ByteRange, stamp: Stamp) -> Result<(), BlockError> {
        self.request("write", range, async |host| host.try_write(range, stamp).await).await
    }

    async fn try_read(&mut self, range: ByteRange) -> Result<(), BlockError> {
        let began = self.model(Model::begin_read);
        let found = self.disk.read(range).await;
        let sectors = found.as_deref().unwrap_or_default();
        self.world.count("sectors checked", sectors.len() as u64);
        if let Err(what) = self.model(|model| model.end_read(began, range, sectors)) {
            self.world.violate(format!("volume {}: {what}", self.disk.volume.name));
        }
        found.map(drop)
    }

    async fn try_write(&mut self, range: ByteRange, stamp: Stamp) -> Result<(), BlockError> {
        self.world
            .tell(format_args!("  writing {stamp:?} to {} at {range:?}", self.disk.volume.name));
        let began = self.model(|model| model.begin_write(range, stamp));
        let result = self.disk.write(range, stamp).await;
        self.world.tell(format_args!("  wrote {stamp:?}: {result:?}"));
        self.model(|model| model.end_write(began, result.is_ok()));
        self.world.count("writes", 1);
        result
    }

    /// An outage may make a request wait, but not fail, and not for longer than Linux would.
    async fn request(
        &mut self,
        what: &str,
        range: ByteRange,
        attempt: impl AsyncFn(&mut Self) -> Result<(), BlockError>,
    ) -> Result<(), BlockError> {
        let (world, began) = (self.world.clone(), reactor::now());
        let (mut tried, held_requests) = (began, &world.outage.held_requests);
        let attempts = async {
            loop {
                match attempt(self).await {
                    Err(BlockError::Unavailable) if world.outage.excuses(tried) => {
                        held_requests.update(|held| held + usize::from(tried == began));
                        reactor::sleep(RETRY_PAUSE).await;
                        tried = reactor::now();
                    }
                    result => return result,
                }
            }
        };
        let Some(result) = reactor::timeout(HOST_TIMEOUT, attempts).await else {
            world.violate(format!("a {what} has not ended after {HOST_TIMEOUT:?}"));
            return Err(BlockError::Unavailable);
        };
        held_requests.update(|held| held - usize::from(tried > began));
        let name = &self.disk.volume.name;
        match result {
            Ok(()) => world.count("requests that rode out a halt", (tried > began).into()),
            Err(BlockError::Medium) if what == "read" && world.budget.is_exceeded() => {
                world.count("reads failed past the budget", 1);
            }
            Err(error) => world.violate(format!("a {what} of {name} at {range:?} failed: {error}")),
        }
        result
    }

    fn pick_range(&self) -> ByteRange {
        let (world, volume) = (&self.world, &self.disk.volume);
        let (unit, most) = world.pick_from(&[
            (SECTOR, 12),
            (SECTOR, 200),
            (PAGE_BYTES, 1),
            (PAGE_BYTES, 1),
            (PAGE_BYTES, 6),
            (volume.stripe_bytes, 3),
        ]);
        let offset = match world.pick(..4) {
            0 => self.cursor % volume.size(),
            // A hot spot, where requests overlap.
            1 => world.pick(..volume.size().min(volume.stripe_bytes * 2)) / unit * unit,
            _ => world.pick(..volume.size()) / unit * unit,
        };
        ByteRange::new(offset, (unit * world.pick(1..=most)).min(volume.size() - offset))
    }

    pub(crate) async fn work(&mut self, requests: u64) {
        for _ in 0..requests {
            let range = self.pick_range();
            self.cursor = range.end();
            let _judged = match self.world.pick(..10) {
                0..3 => self.read(range).await,
                3 => self.write(range, Stamp::ZERO).await,
                _ => self.write(range, self.world.new_stamp()).await,
            };
        }
    }

    /// Writes every sector.
    pub(crate) async fn fill(&mut self) {
        let volume = self.disk.volume.clone();
        for range in ByteRange::new(0, volume.size()).split(4 * volume.stripe_bytes) {
            let _judged = self.write(range, self.world.new_stamp()).await;
        }
    }

    /// Discards every sector.
    pub(crate) async fn discard_all(&mut self) {
        let _judged = self.write(ByteRange::new(0, self.disk.volume.size()), Stamp::ZERO).await;
    }

    /// Reads every sector, and gives the pages that are lost.
    async fn audit(&mut self) -> Vec<ByteRange> {
        let mut lost = Vec::new();
        for range in ByteRange::new(0, self.disk.volume.size()).split(MAX_TRANSFER_BYTES / 4) {
            if self.read(range).await == Err(BlockError::Medium) {
                for page in range.split(PAGE_BYTES) {
                    lost.extend((self.read(page).await == Err(BlockError::Medium)).then_some(page));
                }
            }
        }
        lost
    }
}

/// Runs some hosts on the main volume, until each has made its requests.
pub(crate) async fn load(world: &Rc<World>, node: &Node) {
    let Some(volume) = node.volume(MAIN_VOLUME) else { return };
    let start = |_| {
        let (volume, requests) = (volume.clone(), world.pick(..30));
        reactor::call(ReactorId(world.pick_index(reactor::count())), move || async move {
            let world = WORLD.with_borrow(Option::clone).expect("it was set below");
            Host::new(&world, volume).work(requests).await;
        })
    };
    WORLD.set(Some(world.clone()));
    for host in (0..world.pick(1..7)).map(start).collect::<Vec<_>>() {
        host.await;
    }
}

/// Does `work` while more hosts load the main volume.
pub(crate) async fn during(world: &Rc<World>, node: &Node, work: impl Future<Output = ()>) {
    join(load(world, node), work).await;
}

fn volumes_in_use(node: &Node) -> impl Iterator<Item = Arc<Volume>> {
    node.cache.volumes().into_iter().filter(|volume| !volume.name.starts_with(PADDING))
}

/// Checks every sector of every volume.
pub(crate) async fn audit(world: &Rc<World>, node: &Node) {
    for volume in volumes_in_use(node) {
        Host::new(world, volume).audit().await;
    }
    world.note("audits of every sector");
}

/// Whatever was lost past the budget must be usable again once a host has rewritten it.
pub(crate) async fn rewrite_what_is_lost(world: &Rc<World>, node: &Node) {
    for volume in volumes_in_use(node) {
        let mut host = Host::new(world, volume);
        let lost = host.audit().await;
        let unit = world.pick_from(&[SECTOR, PAGE_BYTES]);
        for piece in lost.iter().flat_map(|page| page.split(unit)) {
            let _judged = host.write(piece, world.new_stamp()).await;
        }
        world.count("lost pages rewritten", lost.len() as u64);
        if !lost.is_empty() && !host.audit().await.is_empty() {
            world.violate("pages cannot be read although all that were lost have been rewritten");
        }
    }
}
