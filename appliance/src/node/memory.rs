//! The memory for data, which is set aside at the start and when an array is added.

use std::cell::Cell;
use std::fs;
use std::path::Path;

use remora_drives::Size;
use remora_loop as reactor;
use remora_pages::{PAGE_BYTES, PAGE_SIZE, page};
use remora_raid::MemoryBudget;
use rustix::process::{Resource, getrlimit};

use super::{cache, protocols};
use crate::config::Config;
use crate::error::{Code, Result, failed_to};

/// The pages that a configuration needs. Refuses one that the kernel would kill us for.
pub fn pages_needed(config: &Config) -> Result<usize> {
    let reactors = config.cores().len();
    let for_arrays = config.arrays.len() * remora_raid::pages_needed(reactors);
    let for_protocols = reactors * protocols::pages_per_reactor(config);
    let for_cache = cache::config(config).page_budget(reactors);
    let pages = for_cache.saturating_add(for_arrays + for_protocols);
    let needed = Size((pages as u64).saturating_mul(PAGE_BYTES));
    match limit_bytes().map(Size) {
        Some(limit) if needed > limit => {
            let why = format!(
                "the cache and the buffers need {needed} of memory, and this process can have \
                 {limit}: lower `cache.size`"
            );
            Err(config.blame(&config.cache.size, Code::Invalid.because(why)))
        }
        _ => Ok(pages),
    }
}

/// Sets the pages aside, and returns their bytes.
pub fn reserve(config: &Config) -> Result<u64> {
    let pages = pages_needed(config)?;
    let bytes = pages as u64 * PAGE_BYTES;
    page::reserve(pages).map_err(failed_to(format!("reserve {} of memory", Size(bytes))))?;
    Ok(bytes)
}

/// The pages that are set aside. None is ever given back.
pub struct Reservation {
    bytes: Cell<u64>,
    /// How many arrays they are enough for.
    arrays: Cell<usize>,
    /// What they leave for the tables, if there is a limit.
    tables: Option<MemoryBudget>,
}

impl Reservation {
    pub fn new(bytes: u64, arrays: usize, tables: Option<MemoryBudget>) -> Self {
        Self { bytes: bytes.into(), arrays: arrays.into(), tables }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.get()
    }

    /// Sets aside what is lacking for so many arrays. The caller holds the lock on changes.
    pub async fn provide_for(&self, arrays: usize) -> Result<()> {
        let Some(more @ 1..) = arrays.checked_sub(self.arrays.get()) else { return Ok(()) };
        let more_pages = more * remora_raid::pages_needed(reactor::count());
        let bytes = self.bytes() + more_pages as u64 * PAGE_BYTES;
        if let Some(limit) = limit_bytes().filter(|&limit| bytes > limit) {
            return Err(Code::Invalid.because(format!(
                "with one more array the cache and the buffers need {} of memory, and this process \
                 can have {}",
                Size(bytes),
                Size(limit)
            )));
        }
        if self.tables.as_ref().is_some_and(|tables| !tables.give_up(bytes - self.bytes())) {
            return Err(Code::Invalid.because(
                "the maps of the other arrays leave no memory for the buffers of one more",
            ));
        }
        let pages = page::committed().len() / PAGE_SIZE + more_pages;
        let reserved = reactor::unblock(move || page::reserve(pages)).await;
        reserved.map_err(failed_to(format!("reserve {} of memory", Size(bytes))))?;
        self.bytes.set(bytes);
        self.arrays.set(arrays);
        Ok(())
    }
}

/// What the arrays' maps, directories and checksums may take, beside the pages.
pub fn left_for_tables(reserved_bytes: u64) -> Option<u64> {
    limit_bytes().map(|limit| limit.saturating_sub(reserved_bytes))
}

/// The most memory that this process could have.
pub fn limit_bytes() -> Option<u64> {
    let own_limits = [Resource::Data, Resource::As].map(|resource| getrlimit(resource).current);
    [installed_bytes(), cgroup_limit()].into_iter().chain(own_limits).flatten().min()
}

fn installed_bytes() -> Option<u64> {
    let text = fs::read_to_string("/proc/meminfo").ok()?;
    let total = text.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    Some(total.trim_end_matches("kB").trim().parse::<u64>().ok()? << 10)
}

/// The tightest `memory.max` of our control group and those above it.
fn cgroup_limit() -> Option<u64> {
    let text = fs::read_to_string("/proc/self/cgroup").ok()?;
    let group = text.lines().find_map(|line| line.strip_prefix("0::/"))?;
    let limit = |group: &Path| {
        let file = Path::new("/sys/fs/cgroup").join(group).join("memory.max");
        fs::read_to_string(file).ok()?.trim().parse().ok()
    };
    Path::new(group).ancestors().filter_map(limit).min()
}
