//! Times 4 KiB hits on one reactor, in full caches of the sizes given in MiB.
//!
//! The sizes are measured in alternating rounds. The memory for all of them must be free.

use std::future::{poll_fn, ready};
use std::hint::black_box;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use remora_block::{
    Allocation, BlockError, Blocks, ByteRange, Export, Operation, Request, Retention, Store,
    Volume, VolumeId,
};
use remora_cache::{Cache, PolicyKind, Settings};
use remora_loop::{LocalFuture, Simulation};
use remora_pages::{PAGE_BYTES, PAGE_SIZE, PageMut, Pages, page};

const ROUNDS: usize = 9;
const HITS: u32 = 1 << 20;
const DEPTH: u32 = 32;

/// A store whose every page is a new one, and that keeps nothing.
struct Source;

impl Store for Source {
    fn read(&self, pages: Range<u64>) -> LocalFuture<Result<Pages, BlockError>> {
        Box::pin(ready(Ok(pages.map(|_| PageMut::recycled().freeze()).collect())))
    }

    fn write(&self, _: ByteRange, _: Pages) -> LocalFuture<Result<(), BlockError>> {
        refuse()
    }

    fn zero(&self, _: ByteRange) -> LocalFuture<Result<(), BlockError>> {
        refuse()
    }

    fn allocation(&self, range: ByteRange) -> Result<Allocation, BlockError> {
        Ok(Allocation { mapped: true, bytes: range.length })
    }

    fn note(&self) -> LocalFuture<Result<Vec<u8>, BlockError>> {
        refuse()
    }

    fn save_note(&self, _: Vec<u8>) -> LocalFuture<Result<(), BlockError>> {
        refuse()
    }
}

fn refuse<T: 'static>() -> LocalFuture<Result<T, BlockError>> {
    Box::pin(ready(Err(BlockError::Unavailable)))
}

/// Starts a cache, and fills it with a volume of its own size.
async fn fill(config: Settings) -> Arc<Volume> {
    let volume = Arc::new(Volume {
        id: VolumeId::unique(),
        name: "hot".into(),
        uuid: uuid::Uuid::nil(),
        block_size: 4096,
        stripe_bytes: 128 << 10,
        extent_bytes: 4 << 20,
        size_bytes: config.size_bytes.into(),
    });
    let cache = Cache::start_with(config).await;
    cache.attach(Export { volume: volume.clone(), store: Arc::new(Source) }).await;
    let (mut queue, operation) = (cache.open_queue(), Operation::Read(Retention::Normal));
    for range in ByteRange::new(0, config.size_bytes).split(1 << 20) {
        queue.submit(Request { tag: 0, volume: volume.id, range, operation, pages: Vec::new() });
        poll_fn(|context| queue.poll_completion(context)).await.result.expect("a read");
    }
    volume
}

/// The nanoseconds that a hit takes, in batches as a connection makes them.
async fn time_hits(volume: Arc<Volume>, copy: bool) -> f64 {
    let (cache, mut random) = (Cache::local(), fastrand::Rng::new());
    let (mut queue, operation) = (cache.open_queue(), Operation::Read(Retention::Normal));
    let (mut vectors, mut socket) = (vec![Vec::new(); DEPTH as usize], [0; PAGE_SIZE]);
    let (misses, start) = (cache.statistics().await.read_misses, Instant::now());
    for _ in 0..HITS / DEPTH {
        for pages in vectors.drain(..) {
            let number = random.u64(..volume.size() / PAGE_BYTES);
            let range = ByteRange::of_pages(number..number + 1);
            queue.submit(Request { tag: 0, volume: volume.id, range, operation, pages });
        }
        for _ in 0..DEPTH {
            let mut pages = poll_fn(|context| queue.poll_completion(context)).await.pages;
            if copy {
                black_box(&mut socket).copy_from_slice(&*pages[0]);
            }
            pages.clear();
            vectors.push(pages);
        }
    }
    let time = start.elapsed();
    assert_eq!(cache.statistics().await.read_misses, misses, "these were not all hits");
    time.as_secs_f64() * 1e9 / f64::from(HITS)
}

/// Reads `SIZE` or `SIZE:POLICY`.
fn parse(argument: &str) -> Result<Settings, Box<dyn std::error::Error>> {
    let (mebibytes, policy) =
        argument.split_once(':').unwrap_or((argument, PolicyKind::Sarc.name()));
    Ok(Settings::new(
        u64::from(mebibytes.parse::<std::num::NonZeroU32>()?.get()) << 20,
        policy.parse()?,
    ))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let configs = std::env::args().skip(1).map(|argument| parse(&argument));
    let configs = configs.collect::<Result<Vec<_>, _>>()?;
    if configs.is_empty() {
        return Err("usage: hit_cost MIB[:POLICY]...".into());
    }
    page::reserve(configs.iter().map(|config| config.page_budget(1)).sum())?;
    let start = |&config| {
        let mut reactor = Simulation::new(1, 0);
        (reactor.block_on(fill(config)), reactor)
    };
    let mut caches: Vec<_> = configs.iter().map(start).collect();
    for (copy, what) in [(false, "by reference"), (true, "copied out")] {
        let mut times = vec![Vec::new(); caches.len()];
        for _ in 0..ROUNDS {
            for ((volume, reactor), times) in caches.iter_mut().zip(&mut times) {
                times.push(reactor.block_on(time_hits(volume.clone(), copy)));
            }
        }
        times.iter_mut().for_each(|times| times.sort_by(f64::total_cmp));
        for (config, own) in configs.iter().zip(&times) {
            let (size, median) = (config.size_bytes >> 20, own[ROUNDS / 2]);
            let ratio = median / times[0][ROUNDS / 2];
            let spread = format!("{:.0} to {:.0}", own[0], own[ROUNDS - 1]);
            println!(
                "{size:6} MiB {:14} {what:12} {median:6.1} ns ({spread}), {ratio:.2} of the first",
                config.policy
            );
        }
    }
    Ok(())
}
