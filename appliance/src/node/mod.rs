//! The node: arrays, cache and protocols, wired together. It lives on the first reactor.
//!
//! Each part is given those that it uses, and they read bottom up: [`Arrays`], [`Exports`],
//! [`Reporter`], [`Volumes`] and [`Provisioner`]. Changes hold the [`ChangeLock`]. Reading the
//! status never waits for it.

mod arrays;
mod cache;
mod current;
mod exports;
mod lock;
pub mod memory;
mod plan;
mod problems;
mod protocols;
mod report;
mod scrubs;
mod startup;
mod volumes;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use remora_cache::Cache;
use remora_loop::{self as reactor, Task};
use remora_pages::{PAGE_BYTES, page};
use remora_raid::{Array, MemoryBudget, Options};

pub use cache::blocks;
pub use protocols::Ports;

use crate::config::Config;
use crate::error::Result;
use crate::requests::Accepted;
use crate::status::{MemoryStatus, Status};
use arrays::Arrays;
use current::CurrentConfig;
use exports::Exports;
use lock::ChangeLock;
use plan::Provisioner;
use protocols::Targets;
use report::Reporter;
use volumes::Volumes;

/// Starts, reconfigures and stops the parts, in the order that they need.
pub struct Node {
    config: CurrentConfig,
    changes: ChangeLock,
    cores: Vec<usize>,
    reserved_bytes: u64,
    cache: Cache,
    arrays: Rc<Arrays>,
    exports: Rc<Exports>,
    reporter: Reporter,
    volumes: Rc<Volumes>,
    provisioner: Provisioner,
    targets: Targets,
    listening: RefCell<protocols::Listening>,
    watchers: RefCell<Vec<Task<()>>>,
}

impl Node {
    /// Starts the cache and the arrays. From then on the node must be [stopped](Self::stop), even
    /// if it cannot be [opened](Self::open).
    pub async fn start(
        config: Arc<Config>,
        reserved_bytes: u64,
        mut options: Options,
    ) -> Result<Rc<Self>> {
        let cache = Cache::start_with(cache::config(&config)).await;
        let targets = Targets::install(cache.handle()).await;
        options.memory = memory::left_for_tables(reserved_bytes).map(MemoryBudget::new);
        let cores = config.cores();
        let (config, changes) = (CurrentConfig::new(config), ChangeLock::new());
        let arrays = Rc::new(Arrays::start(config.clone(), options).await?);
        let exports = Rc::new(Exports::new(arrays.clone(), cache.clone(), config.clone()));
        let volumes = Rc::new(Volumes::new(
            arrays.clone(),
            exports.clone(),
            cache.clone(),
            config.clone(),
            changes.clone(),
            targets,
        ));
        Ok(Rc::new(Self {
            reporter: Reporter::new(exports.clone(), cache.clone(), targets),
            provisioner: Provisioner::new(arrays.clone(), exports.clone(), volumes.clone()),
            config,
            changes,
            cores,
            reserved_bytes,
            cache,
            arrays,
            exports,
            volumes,
            targets,
            listening: RefCell::default(),
            watchers: RefCell::default(),
        }))
    }

    /// Provides the configuration's volumes, and lets hosts in.
    pub async fn open(self: Rc<Self>, ports: Ports) -> Result<()> {
        let config = self.config.get();
        self.exports.refresh().await;
        self.reconfigure(config.clone()).await?;
        let watch = |(_, array): (_, &Array)| {
            let outages = exports::follow_outages(array.clone(), self.cache.clone());
            [reactor::spawn(self.clone().watch(array.clone())), reactor::spawn(outages)]
        };
        self.watchers.replace(self.arrays.iter().flat_map(watch).collect());
        self.listening.replace(ports.open(self.targets, &config).await?);
        Ok(())
    }

    /// Takes up a configuration's volumes, hosts, rate limits and schedules.
    pub async fn reconfigure(&self, config: Arc<Config>) -> Result<Accepted> {
        let _lock = self.changes.lock().await;
        let mut warnings = config.warnings.clone();
        warnings.extend(self.provisioner.provide(&config).await?);
        self.targets.set_access(config.hosts.as_deref()).await;
        self.arrays.apply_settings(&config);
        self.config.set(config);
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(Accepted { warnings })
    }

    /// Serves the volumes of an array that comes back after it had failed, and makes those that
    /// had to wait.
    async fn watch(self: Rc<Self>, array: Array) {
        let mut was_serving = false;
        loop {
            let changed = array.changed();
            let lock = self.changes.lock().await;
            let is_serving = array.is_serving();
            self.exports.refresh().await;
            if is_serving && (!was_serving || self.provisioner.has_deferred_volumes()) {
                self.provisioner.retry(&self.config.get()).await;
            }
            was_serving = is_serving;
            drop(lock);
            changed.await;
        }
    }

    /// Closes the ports, lets what hosts had submitted finish, and leaves the arrays clean.
    pub async fn stop(&self) {
        // It is never given back: nothing may change after this.
        std::mem::forget(self.changes.lock().await);
        self.watchers.take();
        self.arrays.cancel_scheduled_scrubs();
        self.targets.stop().await;
        self.exports.withdraw_all().await;
        self.arrays.stop().await;
    }

    pub fn arrays(&self) -> &Arrays {
        &self.arrays
    }

    pub fn volumes(&self) -> &Volumes {
        &self.volumes
    }

    pub fn reporter(&self) -> &Reporter {
        &self.reporter
    }

    pub async fn status(&self) -> Status {
        let arrays = self.arrays.statuses().await;
        let reactors = report::reactors(&self.cores).await;
        let (volumes, cache) = (self.reporter.volumes().await, self.cache.statistics().await);
        let mut problems: Vec<_> = arrays.iter().flat_map(problems::of_array).collect();
        problems.extend(self.exports.problems().into_iter().chain(self.provisioner.problem()));
        let protocols::Listening { nvme, iscsi } = self.listening.borrow().clone();
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: reactor::now().since_start().as_secs_f64(),
            problems,
            arrays,
            volumes,
            cache,
            reactors,
            memory: MemoryStatus {
                reserved_bytes: self.reserved_bytes,
                overdraft_bytes: page::overdraft() as u64 * PAGE_BYTES,
            },
            nvme,
            iscsi,
        }
    }
}
