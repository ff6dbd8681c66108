//! Which of the arrays' volumes the cache serves, and under which names.

use std::cell::RefCell;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;
use remora_block::{Export, Volume};
use remora_cache::Cache;
use remora_raid::Array;

use super::arrays::Arrays;
use super::current::CurrentConfig;
use crate::error::{Code, Result};
use crate::status::Problem;

/// A volume that hosts can reach.
#[derive(Clone)]
pub struct Served {
    pub array: String,
    pub volume: Arc<Volume>,
}

/// Tells the cache each time that an array goes down or comes back. Hosts' commands are held
/// meanwhile, so this cannot wait for the lock on changes.
pub async fn follow_outages(array: Array, cache: Cache) {
    let volumes = || array.exports().iter().map(|it| it.volume.id).collect::<Vec<_>>();
    let until_serving = async |is_serving| {
        while array.is_serving() != is_serving {
            array.changed().await;
        }
    };
    loop {
        until_serving(false).await;
        let down = volumes();
        cache.set_knows_all_volumes(false).await;
        cache.set_available(down.clone(), false).await;
        // Another node may take the array over.
        cache.forget(down).await;
        until_serving(true).await;
        cache.set_available(volumes(), true).await;
    }
}

fn clash(name: &str, array: &str, holder: &str) -> Problem {
    Problem {
        what: format!(
            "{name} on array {array} is not served: its name is taken by array {holder}."
        ),
        next: format!(
            "Serve the arrays on different nodes, or delete the one on {holder}. A restart may \
             choose the other, unless the configuration lists {name} with its `array`."
        ),
    }
}

pub struct Exports {
    arrays: Rc<Arrays>,
    cache: Cache,
    config: CurrentConfig,
    served: RefCell<BTreeMap<String, Served>>,
    /// Volumes that are not served, because another has their name.
    clashes: RefCell<Vec<Problem>>,
}

impl Exports {
    /// It serves nothing until it is [refreshed](Self::refresh).
    pub fn new(arrays: Rc<Arrays>, cache: Cache, config: CurrentConfig) -> Self {
        Self { arrays, cache, config, served: RefCell::default(), clashes: RefCell::default() }
    }

    /// While an array is down, nobody can say that a volume does not exist.
    pub fn get(&self, name: &str) -> Result<Served> {
        self.served.borrow().get(name).cloned().ok_or_else(|| match self.arrays.failed().next() {
            Some(array) => Code::Unavailable
                .because(format!("{name} may be on array {array}, which has failed")),
            None => Code::NotFound
                .because(format!("there is no volume {name}: see `remora volume list`")),
        })
    }

    /// Brings the cache's volumes in line with the arrays'.
    pub async fn refresh(&self) {
        let all_serve = || self.arrays.failed().next().is_none();
        let all_served = all_serve();
        let all = self.arrays.all().flat_map(|it| it.array.exports());
        let existing: BTreeSet<_> = all.map(|export| export.volume.id).collect();
        for Served { volume, .. } in self.all() {
            if !existing.contains(&volume.id) {
                self.withdraw(&volume).await;
            }
        }
        join_all(self.admit_new_volumes().into_iter().map(|export| self.cache.attach(export)))
            .await;
        // Only now may a host be told for good that its volume does not exist.
        self.cache.set_knows_all_volumes(all_served && all_serve()).await;
    }

    pub async fn withdraw(&self, volume: &Volume) {
        self.served.borrow_mut().remove(&volume.name);
        self.cache.detach(volume.id).await;
    }

    pub async fn withdraw_all(&self) {
        join_all(self.all().iter().map(|served| self.withdraw(&served.volume))).await;
    }

    /// In order of name.
    pub fn all(&self) -> Vec<Served> {
        self.served.borrow().values().cloned().collect()
    }

    pub fn count(&self) -> usize {
        self.served.borrow().len()
    }

    pub fn problems(&self) -> Vec<Problem> {
        self.clashes.borrow().clone()
    }

    fn admit_new_volumes(&self) -> Vec<Export> {
        let (config, mut clashes) = (self.config.get(), Vec::new());
        let homes: BTreeMap<&str, &str> = (config.volumes.iter())
            .map(|volume| (volume.name.as_str(), config.array_of(volume).name.as_str()))
            .collect();
        let mut exports = Vec::new();
        for running in self.arrays.all() {
            let array = running.name();
            for export in running.array.exports() {
                let name = &export.volume.name;
                // Access goes by name, so a namesake on another array must never stand in.
                let home = homes.get(name.as_str()).filter(|&&home| home != array);
                let is_usurper = home.is_some_and(|home| self.may_hold(home, name));
                match self.served.borrow_mut().entry(name.clone()) {
                    Entry::Occupied(served) if served.get().volume.id == export.volume.id => {}
                    Entry::Vacant(place) if !is_usurper => {
                        place.insert(Served { array: array.into(), volume: export.volume.clone() });
                        exports.push(export);
                    }
                    taken => {
                        let holder = match taken {
                            Entry::Occupied(served) => served.get().array.clone(),
                            Entry::Vacant(_) => home.copied().unwrap_or_default().to_owned(),
                        };
                        clashes.push(clash(name, array, &holder));
                    }
                }
            }
        }
        self.clashes.replace(clashes);
        exports
    }

    fn may_hold(&self, array: &str, volume: &str) -> bool {
        self.arrays.find(array).is_some_and(|running| {
            let array = &running.array;
            !array.is_serving() || array.exports().iter().any(|export| export.volume.name == volume)
        })
    }
}
