//! The shipped policies, run over a trace with no reactor, no data and no time.

use std::sync::Arc;
use std::time::Duration;

use remora_block::{ByteRange, Retention, Volume, VolumeId};
use remora_loop::ReactorId;
use remora_pages::PAGE_BYTES;
use uuid::Uuid;

use crate::config::Settings;
use crate::contents::outbox::Action;
use crate::contents::read::Read;
use crate::directory::track::{TRACK_PAGES, VolumeIndex};
use crate::released::Config;
use crate::shard::Shard;
use crate::statistics::{Statistics, Workload};
use crate::utility::aggregator::Aggregator;

/// Every device of a trace is taken to be this big. What lies beyond is ignored.
const DEVICE_BYTES: u64 = 1 << 60;

/// A request is cut off at this length, so that one wild line cannot take for ever.
const MAX_REQUEST_BYTES: u64 = 1 << 30;

/// How the devices of a trace are laid out and dealt to shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// How many shards share the cache.
    pub shards: usize,
    /// The tracks of 32 KiB in a stripe: the SARC paper's g.
    pub stripe_tracks: u32,
    /// The stripes in an extent.
    pub extent_stripes: u32,
}

impl Default for Layout {
    /// One shard, and the paper's stripes of six tracks in extents of 6 MiB.
    fn default() -> Self {
        Self { shards: 1, stripe_tracks: 6, extent_stripes: 32 }
    }
}

/// A cache that stages at once, for measuring miss ratios.
///
/// ```
/// use remora_cache::{Config, Layout, Policy, Replay};
/// use remora_block::ByteRange;
///
/// let mut replay = Replay::new(Config::new(16 << 20, Policy::Sarc), Layout::default());
/// for request in 0..1000 {
///     replay.read(0, ByteRange::new(request * 65536, 65536));
/// }
/// assert_eq!(replay.statistics().read_misses, 2);
/// ```
pub struct Replay {
    shards: Vec<Shard>,
    layout: Layout,
    volumes: Vec<Arc<Volume>>,
    reads: Statistics,
}

impl Replay {
    /// As [`Replay::with_settings`].
    pub fn new(config: Config, layout: Layout) -> Self {
        Self::with_settings(config.into(), layout)
    }

    /// An empty cache. A count of zero in `layout` is taken for one.
    pub fn with_settings(settings: Settings, layout: Layout) -> Self {
        let aggregator = Arc::new(Aggregator::new(layout.shards.max(1)));
        let shard = |id| Shard::new(settings, ReactorId(id), aggregator.clone());
        let shards = (0..aggregator.shards()).map(shard).collect();
        Self { shards, layout, volumes: Vec::new(), reads: Statistics::default() }
    }

    /// Reads from a device, and returns whether that was a hit. Number devices from 0 up.
    pub fn read(&mut self, device: u16, range: ByteRange) -> bool {
        let (index, range) = self.locate(device, range, MAX_REQUEST_BYTES);
        let mut hit = true;
        for piece in range.split(self.volumes[index.get()].extent_bytes) {
            let owner = self.owner(index, piece);
            let read = Read::new(index, piece, range, Retention::Normal);
            hit &= self.shards[owner].read(&read).hit;
            self.run_actions(owner);
        }
        *if hit { &mut self.reads.read_hits } else { &mut self.reads.read_misses } += 1;
        hit
    }

    /// Writes to a device. The pages that it covers whole are cached.
    pub fn write(&mut self, device: u16, range: ByteRange) {
        let (index, range) = self.locate(device, range, MAX_REQUEST_BYTES);
        for piece in range.split(self.volumes[index.get()].extent_bytes) {
            let owner = self.owner(index, piece);
            let whole = piece.offset.div_ceil(PAGE_BYTES)..piece.end() / PAGE_BYTES;
            self.shards[owner].write(index, whole, Retention::Normal);
        }
    }

    /// Discloses that `host` will read `range`, after what it has disclosed before.
    pub fn hint(&mut self, host: u64, device: u16, range: ByteRange) {
        let (index, range) = self.locate(device, range, DEVICE_BYTES);
        let owners = range.split(self.volumes[index.get()].extent_bytes).take(self.shards.len());
        for piece in owners {
            let owner = self.owner(index, piece);
            self.shards[owner].hint(host, index, range.pages(), Duration::ZERO);
            self.run_actions(owner);
        }
    }

    /// The figures so far. `staging.bytes()` is what was read from the drives.
    pub fn statistics(&self) -> Statistics {
        let mut total = self.reads;
        self.shards.iter().for_each(|shard| total += shard.statistics());
        total
    }

    /// What the cache has learnt of a device.
    pub fn workload(&self, device: u16) -> Workload {
        let mut total = Workload::default();
        if usize::from(device) < self.volumes.len() {
            self.shards.iter().for_each(|shard| total += shard.workload(VolumeIndex(device)));
        }
        total
    }

    fn locate(
        &mut self,
        device: u16,
        range: ByteRange,
        most_bytes: u64,
    ) -> (VolumeIndex, ByteRange) {
        while let Ok(next) = u16::try_from(self.volumes.len())
            && next <= device
        {
            self.add_device(VolumeIndex(next));
        }
        let offset = range.offset.min(DEVICE_BYTES);
        let length = range.length.min(most_bytes).min(DEVICE_BYTES - offset);
        (VolumeIndex(device), ByteRange::new(offset, length))
    }

    fn add_device(&mut self, index: VolumeIndex) {
        let stripe_bytes = u64::from(self.layout.stripe_tracks.max(1)) * TRACK_PAGES * PAGE_BYTES;
        let volume = Arc::new(Volume {
            id: VolumeId(index.0.into()),
            name: String::new(),
            uuid: Uuid::from_bytes([index.0.to_le_bytes()[0]; 16]),
            block_size: 512,
            stripe_bytes,
            extent_bytes: stripe_bytes.saturating_mul(self.layout.extent_stripes.max(1).into()),
            size_bytes: DEVICE_BYTES.into(),
        });
        self.shards.iter_mut().for_each(|shard| shard.attach(index, volume.clone()));
        self.volumes.push(volume);
    }

    fn owner(&self, index: VolumeIndex, piece: ByteRange) -> usize {
        self.volumes[index.get()].owner(piece.offset, self.shards.len()).0
    }

    /// Does at once all that a shard asks for.
    fn run_actions(&mut self, shard: usize) {
        while self.shards[shard].has_hints() && self.shards[shard].advance_hints(u64::MAX) {}
        while let Some(action) = self.shards[shard].next_action() {
            if let Action::Send(ReactorId(other), index, message) = action {
                self.shards[other].receive(index, message);
                self.run_actions(other);
            }
        }
    }
}
