//! An array and a cache on simulated drives, and a host's view of their volumes.

use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use remora_block::{
    BlockError, BlockQueue, Blocks, ByteRange, Operation, Request, Retention, SECTOR_SIZE, Volume,
};
use remora_cache::{Cache, Config, Policy};
use remora_drives::sim::{SimDrive, SimDrives};
use remora_loop::{self as reactor, Simulation};
use remora_pages::{PAGE_BYTES, Page, PageMut};
use remora_raid::simulation::{Atlas, Geometry, Place};
use remora_raid::{Array, ArrayError, ArraySpec, ArrayStatus, Options};

/// Simulated drives with an array on them. Clones are the same drives.
#[derive(Clone)]
pub struct Rig {
    /// The drives: `d0`, `d1` and so on, and then the spares `s0`, `s1` and so on.
    pub drives: SimDrives,
    /// The array's configuration.
    pub spec: ArraySpec,
    /// Where things lie.
    pub atlas: Rc<Atlas>,
}

impl Rig {
    /// Creates an array of this geometry.
    pub fn new(seed: u64, geometry: Geometry, spares: usize, sector_size: u32) -> Self {
        Self::laid_out(seed, Atlas::new(geometry), spares, sector_size)
    }

    /// Creates an array that is laid out just so.
    pub fn laid_out(seed: u64, atlas: Atlas, spares: usize, sector_size: u32) -> Self {
        let sizes = vec![atlas.drive_pages(); atlas.pages_by_role().len() + spares];
        Self::on_drives(seed, atlas, &sizes, sector_size)
    }

    /// Likewise, on drives of so many pages. Those that it has no role for are spares.
    pub fn on_drives(seed: u64, atlas: Atlas, sizes: &[u64], sector_size: u32) -> Self {
        let (geometry, members) = (atlas.geometry(), atlas.pages_by_role().len());
        let names = |prefix, count| (0..count).map(|number| format!("{prefix}{number}")).collect();
        let chunk_bytes = geometry.chunk_pages as u64 * PAGE_BYTES;
        let spec = ArraySpec {
            name: "main".into(),
            drives: names("d", members),
            spares: names("s", sizes.len() - members),
            chunk_bytes,
        };
        let rig = Self { drives: SimDrives::new(seed), spec, atlas: Rc::new(atlas) };
        for (name, &pages) in rig.names().zip(sizes) {
            rig.drives.add(name, pages, sector_size);
        }
        let Self { drives, spec, atlas } = rig.clone();
        let created =
            Simulation::new(1, seed).block_on(async move { atlas.create(&drives, &spec).await });
        created.expect("new drives can be formatted");
        rig
    }

    /// Creates the array that `remora create` would, with 32 KiB chunks.
    pub fn planned(drives: usize, drive_bytes: u64, spares: usize) -> Self {
        let atlas =
            Atlas::planned(drives, drive_bytes / PAGE_BYTES, 32 << 10).expect("a possible array");
        Self::laid_out(1, atlas, spares, 512)
    }

    /// The names of the members and spares that it was created with.
    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.spec.drives.iter().chain(&self.spec.spares)
    }

    /// The drive that has this name.
    pub fn drive(&self, name: &str) -> SimDrive {
        self.drives.get(name).expect("there is a drive of that name")
    }

    /// Flips a bit at a place, as long as the members have the roles that they were created with.
    pub fn rot(&self, (role, page): Place) {
        self.drive(&self.spec.drives[role]).rot(page);
    }

    /// The sum of some count over those drives.
    pub fn total(&self, count: impl Fn(remora_drives::sim::Counts) -> u64) -> u64 {
        self.names().map(|name| count(self.drive(name).counts())).sum()
    }

    /// Starts the array, and a cache of this size over it.
    pub async fn start(&self, options: Options, cache_bytes: u64) -> Result<Node, ArrayError> {
        let array = Array::start(Rc::new(self.drives.clone()), self.spec.clone(), options).await?;
        let node =
            Node { array, cache: Cache::start(Config::new(cache_bytes, Policy::Sarc)).await };
        node.attach_volumes().await;
        Ok(node)
    }
}

/// A running appliance, without its protocols.
pub struct Node {
    /// Its array.
    pub array: Array,
    /// Its cache.
    pub cache: Cache,
}

impl Node {
    /// Serves the array's volumes that the cache does not have yet.
    pub async fn attach_volumes(&self) {
        for export in self.array.exports() {
            if self.cache.volumes().iter().all(|volume| volume.id != export.volume.id) {
                self.cache.attach(export).await;
            }
        }
    }

    /// The volume that has this name.
    pub fn volume(&self, name: &str) -> Option<Arc<Volume>> {
        self.cache.volumes().into_iter().find(|volume| volume.name == name)
    }

    /// Waits until the array's status passes `test`, and gives it.
    pub async fn until(&self, test: impl Fn(&ArrayStatus) -> bool) -> ArrayStatus {
        let began = reactor::now();
        loop {
            let (changed, status) = (self.array.changed(), self.array.status().await);
            if test(&status) {
                return status;
            }
            assert!(began.elapsed() < Duration::from_secs(600), "the array is stuck: {status:#?}");
            reactor::timeout(Duration::from_millis(500), changed).await;
        }
    }
}

/// A host's connection to a volume, on the reactor where it was made.
pub struct Disk {
    /// The volume.
    pub volume: Arc<Volume>,
    queue: Box<dyn BlockQueue>,
}

impl Disk {
    /// Connects.
    pub fn new(volume: Arc<Volume>) -> Self {
        Self { volume, queue: Cache::local().open_queue() }
    }

    async fn request(
        &mut self,
        operation: Operation,
        range: ByteRange,
        pages: Vec<Page>,
    ) -> Result<Vec<Page>, BlockError> {
        self.queue.submit(Request { tag: 0, volume: self.volume.id, range, operation, pages });
        let completion = poll_fn(|context| self.queue.poll_completion(context)).await;
        completion.result.map(|_| completion.pages)
    }

    /// The stamp of each sector, or `None` for one that nobody wrote that way.
    pub async fn read(&mut self, range: ByteRange) -> Result<Vec<Option<Stamp>>, BlockError> {
        let pages = self.request(Operation::Read(Retention::Normal), range, Vec::new()).await?;
        let sectors =
            pages.iter().zip(range.spans()).flat_map(|(page, span)| page[span].as_chunks().0);
        Ok(sectors.zip(sectors_of(range)).map(|(bytes, sector)| Stamp::of(bytes, sector)).collect())
    }

    /// Writes `stamp` to each sector. [`Stamp::ZERO`] discards them.
    pub async fn write(&mut self, range: ByteRange, stamp: Stamp) -> Result<(), BlockError> {
        if stamp == Stamp::ZERO {
            return self.request(Operation::Zero, range, Vec::new()).await.map(drop);
        }
        // What lies outside the range is left as it was found, as a protocol leaves it.
        let mut pages: Vec<PageMut> = range.pages().map(|_| PageMut::recycled()).collect();
        let sectors = pages
            .iter_mut()
            .zip(range.spans())
            .flat_map(|(page, span)| page[span].as_chunks_mut().0);
        sectors.zip(sectors_of(range)).for_each(|(bytes, sector)| *bytes = stamp.bytes(sector));
        let pages = pages.into_iter().map(PageMut::freeze).collect();
        self.request(Operation::Write(Retention::Normal), range, pages).await.map(drop)
    }
}

/// The numbers of the sectors in a range.
pub fn sectors_of(range: ByteRange) -> std::ops::Range<u64> {
    range.offset / SECTOR_SIZE as u64..range.end() / SECTOR_SIZE as u64
}

/// Names a write. It and a sector's number decide every byte of that sector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp(pub u64);

impl Stamp {
    /// All zeros.
    pub const ZERO: Self = Self(0);

    fn bytes(self, sector: u64) -> [u8; SECTOR_SIZE] {
        let mut bytes = [0; SECTOR_SIZE];
        if self != Self::ZERO {
            let step = (self.0 << 32 ^ sector).wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
            let mut word = self.0;
            for place in bytes.as_chunks_mut().0 {
                *place = word.to_le_bytes();
                word = word.wrapping_add(step);
            }
        }
        bytes
    }

    fn of(bytes: &[u8; SECTOR_SIZE], sector: u64) -> Option<Self> {
        let stamp = Self(u64::from_le_bytes(bytes.as_chunks().0[0]));
        (stamp.bytes(sector) == *bytes).then_some(stamp)
    }
}
