//! Gathering the figures of volumes and reactors, from every reactor.

use std::future::ready;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use remora_cache::{Cache, Histogram};
use remora_loop as reactor;

use super::exports::{Exports, Served};
use super::protocols::Targets;
use crate::error::Result;
use crate::requests::VolumeWorkload;
use crate::status::{Latency, ReactorStatus, Traffic, VolumeStatus};

/// Few enough that hosts never wait long for a reactor, and enough to share each trip between them.
const VOLUMES_PER_ROUND: usize = 64;

/// `cores` has the core of each reactor.
pub async fn reactors(cores: &[usize]) -> Vec<ReactorStatus> {
    let busy = reactor::call_all(|| ready(reactor::busy_time().as_secs_f64())).await;
    cores
        .iter()
        .zip(busy)
        .map(|(&core, busy_seconds)| ReactorStatus { core, busy_seconds })
        .collect()
}

/// Describes the volumes that are served. It changes nothing, and never waits for a change.
#[derive(Clone)]
pub struct Reporter {
    exports: Rc<Exports>,
    cache: Cache,
    targets: Targets,
}

impl Reporter {
    pub(super) fn new(exports: Rc<Exports>, cache: Cache, targets: Targets) -> Self {
        Self { exports, cache, targets }
    }

    pub async fn volumes(&self) -> Vec<VolumeStatus> {
        let mut hosts = self.targets.attached_hosts().await;
        let describe = |served: Served| {
            let hosts = hosts.remove(&served.volume.id).unwrap_or_default();
            self.describe(served, hosts)
        };
        let mut waiting = self.exports.all().into_iter().map(describe).peekable();
        let mut volumes = Vec::new();
        while waiting.peek().is_some() {
            volumes.extend(join_all(waiting.by_ref().take(VOLUMES_PER_ROUND)).await);
        }
        volumes
    }

    pub async fn volume(&self, name: &str) -> Result<VolumeStatus> {
        let served = self.exports.get(name)?;
        let hosts = self.targets.attached_hosts().await.remove(&served.volume.id);
        Ok(self.describe(served, hosts.unwrap_or_default()).await)
    }

    pub async fn workload(&self) -> Vec<VolumeWorkload> {
        let mut volumes = Vec::new();
        for Served { volume, .. } in self.exports.all() {
            let workload = self.cache.workload(volume.id).await.unwrap_or_default();
            volumes.push(VolumeWorkload { name: volume.name.clone(), workload });
        }
        volumes
    }

    async fn describe(&self, Served { array, volume }: Served, hosts: Vec<String>) -> VolumeStatus {
        let figures = self.cache.volume_statistics(volume.id).await.unwrap_or_default();
        let counters = figures.counters;
        VolumeStatus {
            name: volume.name.clone(),
            array,
            uuid: volume.uuid,
            size_bytes: volume.size(),
            block_size: volume.block_size,
            nqn: remora_nvmf::subsystem_nqn(&volume),
            iqn: remora_iscsi::target_name(&volume),
            hosts,
            reads: traffic(counters.reads, counters.bytes_read, &figures.read_latency),
            writes: traffic(counters.writes, counters.bytes_written, &figures.write_latency),
            read_misses: figures.read_misses,
            medium_errors: counters.medium_errors,
        }
    }
}

fn traffic(count: u64, bytes: u64, times: &Histogram) -> Traffic {
    let (mut bounds, counts): (Vec<_>, Vec<_>) = times.buckets().unzip();
    bounds.retain(|&bound| bound != Duration::MAX);
    Traffic { count, bytes, latency: Latency::new(bounds, counts, times.sum()) }
}
