//! Following each array as it fails, comes back and changes its volumes.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use remora_cache::Cache;
use remora_loop::{self as reactor, Task};
use remora_raid::Array;

use super::current::CurrentConfig;
use super::exports::{self, Exports};
use super::lock::ChangeLock;
use super::plan::Provisioner;
use super::startup::Running;

/// What one array's watcher works with.
#[derive(Clone)]
pub struct Watcher {
    pub config: CurrentConfig,
    pub changes: ChangeLock,
    pub cache: Cache,
    pub exports: Rc<Exports>,
    pub provisioner: Rc<Provisioner>,
}

pub struct Watchers {
    watcher: Watcher,
    tasks: RefCell<BTreeMap<String, [Task<()>; 2]>>,
}

impl Watchers {
    pub fn new(watcher: Watcher) -> Self {
        Self { watcher, tasks: RefCell::default() }
    }

    pub fn start(&self, running: &Running) {
        let (watcher, array) = (self.watcher.clone(), &running.array);
        let outages = reactor::spawn(exports::follow_outages(array.clone(), watcher.cache.clone()));
        let tasks = [reactor::spawn(watcher.watch(array.clone())), outages];
        self.tasks.borrow_mut().insert(running.name().into(), tasks);
    }

    /// The caller holds the lock on changes, so none is cut short.
    pub fn stop(&self, name: &str) {
        self.tasks.borrow_mut().remove(name);
    }

    /// Likewise.
    pub fn stop_all(&self) {
        self.tasks.take();
    }
}

impl Watcher {
    /// Serves the volumes of an array that comes back after it had failed, and makes those that
    /// had to wait.
    async fn watch(self, array: Array) {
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
}
