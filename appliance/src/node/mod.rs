//! The node: arrays, cache and protocols, wired together. It lives on the first reactor.
//!
//! Each part is given those that it uses, and they read bottom up: [`Arrays`], [`Exports`],
//! [`Reporter`], [`Volumes`], [`Provisioner`], [`Watchers`] and [`Lineup`]. Changes hold the
//! [`ChangeLock`]. Reading the status never waits for it.

mod arrays;
mod cache;
mod current;
mod drives;
mod exports;
mod lineup;
mod lock;
pub mod memory;
mod plan;
mod problems;
mod protocols;
mod report;
mod scrubs;
mod startup;
mod volumes;
mod watch;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use remora_cache::Cache;
use remora_loop as reactor;
use remora_pages::{PAGE_BYTES, page};
use remora_raid::{ArrayStatus, MemoryBudget, Options};

pub use cache::blocks;
pub use protocols::Ports;

use crate::config::{self, Config};
use crate::error::Result;
use crate::requests::Accepted;
use crate::status::{MemoryStatus, Status};
use arrays::Arrays;
use current::CurrentConfig;
use drives::Drives;
use exports::Exports;
use lineup::Lineup;
use lock::ChangeLock;
use memory::Reservation;
use plan::Provisioner;
use protocols::Targets;
use report::Reporter;
use startup::Running;
use volumes::Volumes;
use watch::{Watcher, Watchers};

/// Starts, reconfigures and stops the parts, in the order that they need.
pub struct Node {
    config: CurrentConfig,
    changes: ChangeLock,
    cores: Vec<usize>,
    memory: Rc<Reservation>,
    cache: Cache,
    arrays: Rc<Arrays>,
    drives: Drives,
    exports: Rc<Exports>,
    reporter: Reporter,
    volumes: Rc<Volumes>,
    provisioner: Rc<Provisioner>,
    watchers: Rc<Watchers>,
    lineup: Lineup,
    targets: Targets,
    listening: RefCell<protocols::Listening>,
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
        let (cores, running) = (config.cores(), startup::start_all(&config, &options).await?);
        let memory =
            Rc::new(Reservation::new(reserved_bytes, running.len(), options.memory.clone()));
        let (config, changes) = (CurrentConfig::new(config), ChangeLock::new());
        let arrays = Rc::new(Arrays::new(running, config.clone()));
        let exports = Rc::new(Exports::new(arrays.clone(), cache.clone(), config.clone()));
        let volumes = Rc::new(Volumes::new(
            arrays.clone(),
            exports.clone(),
            cache.clone(),
            config.clone(),
            changes.clone(),
            targets,
        ));
        let provisioner =
            Rc::new(Provisioner::new(arrays.clone(), exports.clone(), volumes.clone()));
        let watchers = Rc::new(Watchers::new(Watcher {
            config: config.clone(),
            changes: changes.clone(),
            cache: cache.clone(),
            exports: exports.clone(),
            provisioner: provisioner.clone(),
        }));
        let lineup = Lineup {
            config: config.clone(),
            changes: changes.clone(),
            options,
            memory: memory.clone(),
            arrays: arrays.clone(),
            exports: exports.clone(),
            provisioner: provisioner.clone(),
            watchers: watchers.clone(),
            targets,
        };
        Ok(Rc::new(Self {
            reporter: Reporter::new(exports.clone(), cache.clone(), targets),
            drives: Drives::new(arrays.clone()),
            provisioner,
            watchers,
            lineup,
            config,
            changes,
            cores,
            memory,
            cache,
            arrays,
            exports,
            volumes,
            targets,
            listening: RefCell::default(),
        }))
    }

    /// Provides the configuration's volumes, and lets hosts in.
    pub async fn open(self: Rc<Self>, ports: Ports) -> Result<()> {
        let config = self.config.get();
        self.exports.refresh().await;
        let lock = self.changes.lock().await;
        self.reconfigure(config.clone()).await?;
        drop(lock);
        self.arrays.all().for_each(|running| self.watchers.start(&running));
        self.listening.replace(ports.open(self.targets, &config).await?);
        Ok(())
    }

    /// Takes up all the changes in `config`, or none. The process `started` with another.
    pub async fn reload(&self, mut config: Config, started: &Config) -> Result<Accepted> {
        let _lock = self.changes.lock().await;
        // No host can miss an array that has never been served, such as one that was mistyped.
        let (unwanted, kept): (Vec<_>, Vec<_>) = self.arrays.all().partition(|it| {
            config.array(it.name()).is_none()
                && !it.array.is_serving()
                && it.array.exports().is_empty()
        });
        let running: Vec<_> = kept.iter().map(|it| it.settings.clone()).collect();
        config::check_reload(&mut config, started, &running)?;
        let outcome = async {
            let warnings = self.lineup.admit_listed(&config).await?;
            config.warnings.extend(warnings);
            self.reconfigure(Arc::new(config)).await
        };
        let outcome = outcome.await;
        let is_new =
            |it: &Rc<Running>| kept.iter().chain(&unwanted).all(|old| old.name() != it.name());
        let leaving = match outcome {
            Ok(_) => unwanted.clone(),
            Err(_) => self.arrays.all().filter(is_new).collect(),
        };
        for running in leaving {
            self.lineup.retire(&running).await;
        }
        outcome
    }

    /// Takes up a configuration's volumes, hosts, rate limits and schedules. The caller holds the
    /// lock on changes.
    async fn reconfigure(&self, config: Arc<Config>) -> Result<Accepted> {
        let mut warnings = config.warnings.clone();
        warnings.extend(shape_mismatches(&config, &self.arrays.statuses().await));
        warnings.extend(self.provisioner.provide(&config).await?);
        self.targets.set_access(config.hosts.as_deref()).await;
        self.arrays.all().for_each(|it| self.arrays.apply_settings(&config, it.name()));
        self.config.set(config);
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(Accepted { warnings })
    }

    /// Closes the ports, lets what hosts had submitted finish, and leaves the arrays clean.
    pub async fn stop(&self) {
        // It is never given back: nothing may change after this.
        std::mem::forget(self.changes.lock().await);
        self.watchers.stop_all();
        self.arrays.cancel_scheduled_scrubs();
        self.targets.stop().await;
        self.exports.withdraw_all().await;
        self.arrays.stop().await;
    }

    pub fn arrays(&self) -> &Arrays {
        &self.arrays
    }

    pub fn drives(&self) -> &Drives {
        &self.drives
    }

    pub fn lineup(&self) -> &Lineup {
        &self.lineup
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
        let config = self.config.get();
        problems.extend(shape_mismatches(&config, &arrays).into_iter().map(problems::of_shape));
        let uncreated = self.arrays.names().uncreated;
        problems
            .extend(uncreated.iter().filter_map(|it| config.array(it)).map(problems::of_uncreated));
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
                reserved_bytes: self.memory.bytes(),
                overdraft_bytes: page::overdraft() as u64 * PAGE_BYTES,
            },
            nvme,
            iscsi,
        }
    }
}

/// An array of which no label has been read has no shape yet.
fn shape_mismatches(config: &Config, arrays: &[ArrayStatus]) -> Vec<String> {
    let known = arrays.iter().filter(|array| array.width > 0);
    known.flat_map(|it| config.shape_mismatches(&it.name, it.parity, it.width)).collect()
}
