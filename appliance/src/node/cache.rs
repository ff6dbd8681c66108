//! What the cache is given, and the way to it for code that holds no handle.

use std::rc::Rc;

use remora_block::Blocks;
use remora_cache::Cache;

use crate::config::Config;

pub fn config(config: &Config) -> remora_cache::Settings {
    remora_cache::Settings::new(config.cache.size.0, config.cache.policy)
}

/// This reactor's way to the volumes.
///
/// # Panics
/// Unless it is called on a reactor of a running [`Appliance`](crate::Appliance).
pub fn blocks() -> Rc<dyn Blocks> {
    Rc::new(Cache::local())
}
