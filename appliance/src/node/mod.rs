//! The node: arrays, cache and protocols, wired together. It lives on the first reactor.
//!
//! Changes take turns, so each sees the outcome of the one before. Reading the status never waits
//! for a turn.

mod arrays;
mod exports;
pub mod memory;
mod plan;
mod problems;
mod protocols;
mod report;
mod scrubs;
mod startup;
mod volumes;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;
use remora_block::Blocks;
use remora_cache::Cache;
use remora_loop::sync::{Permit, Semaphore};
use remora_loop::{self as reactor, Task};
use remora_raid::{Array, MemoryBudget, Options};

pub use protocols::Ports;

use crate::Config;
use crate::control::requests::Accepted;
use crate::error::Result;
use crate::status::Problem;

pub struct Node {
    /// As of the last reload.
    config: RefCell<Arc<Config>>,
    cores: Vec<usize>,
    reserved_bytes: u64,
    arrays: Vec<(String, Array)>,
    cache: Cache,
    served: RefCell<BTreeMap<String, exports::Served>>,
    /// Volumes that are not served, because another has their name.
    clashes: RefCell<Vec<Problem>>,
    /// Why the configuration's volumes could not be provided when an array came back.
    unprovided: RefCell<Option<Problem>>,
    /// Some of them are waiting for a deletion to end, or for their array to come back.
    has_deferred_volumes: Cell<bool>,
    listening: RefCell<protocols::Listening>,
    turn: Semaphore,
    watchers: RefCell<Vec<Task<()>>>,
    scrub_timers: RefCell<Vec<Task<()>>>,
}

/// This reactor's way to the volumes.
///
/// # Panics
/// Unless it is called on a reactor of a running [`Appliance`](crate::Appliance).
pub fn blocks() -> Rc<dyn Blocks> {
    Rc::new(Cache::local())
}

fn cache_config(config: &Config) -> remora_cache::Config {
    remora_cache::Config::new(config.cache.size.0, config.cache.policy)
}

impl Node {
    /// Even after an error there may be a node on this reactor, which should be stopped.
    pub async fn start(
        config: Arc<Config>,
        ports: Ports,
        reserved_bytes: u64,
        mut options: Options,
    ) -> Result<()> {
        let cache = Cache::start(cache_config(&config)).await;
        protocols::install().await;
        options.memory = memory::left_for_tables(reserved_bytes).map(MemoryBudget::new);
        let node = Rc::new(Self {
            arrays: startup::start_all(&config, options).await?,
            config: RefCell::new(config.clone()),
            cores: config.cores(),
            reserved_bytes,
            cache,
            served: RefCell::default(),
            clashes: RefCell::default(),
            unprovided: RefCell::default(),
            has_deferred_volumes: Cell::new(false),
            listening: RefCell::default(),
            turn: Semaphore::new(1),
            watchers: RefCell::default(),
            scrub_timers: RefCell::default(),
        });
        reactor::set_local(node.clone());
        node.export_volumes().await;
        node.reconfigure(config.clone()).await?;
        let watch = |number: usize| {
            let outages = exports::follow_outages(node.arrays[number].1.clone());
            [reactor::spawn(node.clone().watch(number)), reactor::spawn(outages)]
        };
        node.watchers.replace((0..node.arrays.len()).flat_map(watch).collect());
        node.listening.replace(ports.open(&config).await?);
        Ok(())
    }

    /// Takes up a configuration's volumes, hosts, rate limits and schedules.
    pub async fn reconfigure(self: &Rc<Self>, config: Arc<Config>) -> Result<Accepted> {
        let _turn = self.take_turn().await;
        let mut warnings = config.warnings.clone();
        warnings.extend(self.provide_volumes(&config).await?);
        self.unprovided.take();
        protocols::set_access(config.hosts.as_deref()).await;
        self.apply_array_settings(&config);
        self.config.replace(config);
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(Accepted { warnings })
    }

    /// Serves the volumes of an array that comes back after it had failed, and makes those that
    /// had to wait.
    async fn watch(self: Rc<Self>, number: usize) {
        let array = &self.arrays[number].1;
        let mut was_serving = false;
        loop {
            let changed = array.changed();
            let turn = self.take_turn().await;
            let is_serving = array.is_serving();
            self.export_volumes().await;
            if is_serving && (!was_serving || self.has_deferred_volumes.get()) {
                let provided = self.provide_volumes(&self.config()).await;
                self.unprovided.replace(provided.err().map(|error| Problem {
                    what: error.message,
                    next: "Mend the configuration, then run `remora reload`.".into(),
                }));
            }
            was_serving = is_serving;
            drop(turn);
            changed.await;
        }
    }

    /// Closes the ports, lets what hosts had submitted finish, and leaves the arrays clean.
    pub async fn stop(&self) {
        // It is never given back: nothing may change after this.
        std::mem::forget(self.take_turn().await);
        self.watchers.take();
        self.scrub_timers.take();
        protocols::stop().await;
        join_all(self.all_served().iter().map(|served| self.withdraw(&served.volume))).await;
        startup::stop_all(&self.arrays).await;
    }

    fn config(&self) -> Arc<Config> {
        self.config.borrow().clone()
    }

    async fn take_turn(&self) -> Permit {
        self.turn.acquire(1).await
    }
}
