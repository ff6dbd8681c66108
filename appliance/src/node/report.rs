//! Gathering the status from the reactors.

use std::future::ready;
use std::time::Duration;

use futures_util::future::join_all;
use remora_cache::Histogram;
use remora_loop as reactor;
use remora_pages::{PAGE_BYTES, page};

use super::exports::Served;
use super::{Node, problems, protocols};
use crate::control::requests::VolumeWorkload;
use crate::error::Result;
use crate::status::{Latency, MemoryStatus, ReactorStatus, Status, Traffic, VolumeStatus};

/// Few enough that hosts never wait long for a reactor, and enough to share each trip between them.
const VOLUMES_PER_ROUND: usize = 64;

impl Node {
    pub async fn status(&self) -> Status {
        let arrays = self.array_statuses().await;
        let busy = reactor::call_all(|| ready(reactor::busy_time().as_secs_f64())).await;
        let reactors = self.cores.iter().zip(busy);
        let (volumes, cache) = (self.volumes().await, self.cache.statistics().await);
        let mut problems: Vec<_> = arrays.iter().flat_map(problems::of_array).collect();
        problems.extend(self.clashes.borrow().iter().chain(&*self.unprovided.borrow()).cloned());
        let protocols::Listening { nvme, iscsi } = self.listening.borrow().clone();
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: reactor::now().since_start().as_secs_f64(),
            problems,
            arrays,
            volumes,
            cache,
            reactors: reactors
                .map(|(&core, busy_seconds)| ReactorStatus { core, busy_seconds })
                .collect(),
            memory: MemoryStatus {
                reserved_bytes: self.reserved_bytes,
                overdraft_bytes: page::overdraft() as u64 * PAGE_BYTES,
            },
            nvme,
            iscsi,
        }
    }

    pub async fn volumes(&self) -> Vec<VolumeStatus> {
        let mut hosts = protocols::attached_hosts().await;
        let describe = |served: Served| {
            let hosts = hosts.remove(&served.volume.id).unwrap_or_default();
            self.describe(served, hosts)
        };
        let mut waiting = self.all_served().into_iter().map(describe).peekable();
        let mut volumes = Vec::new();
        while waiting.peek().is_some() {
            volumes.extend(join_all(waiting.by_ref().take(VOLUMES_PER_ROUND)).await);
        }
        volumes
    }

    pub async fn volume(&self, name: &str) -> Result<VolumeStatus> {
        let served = self.served(name)?;
        let hosts = protocols::attached_hosts().await.remove(&served.volume.id);
        Ok(self.describe(served, hosts.unwrap_or_default()).await)
    }

    pub async fn workload(&self) -> Vec<VolumeWorkload> {
        let mut volumes = Vec::new();
        for Served { volume, .. } in self.all_served() {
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
