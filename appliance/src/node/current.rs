//! The configuration that is in force.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use crate::config::Config;

/// The configuration as of the last reload. Clones share it.
#[derive(Clone)]
pub struct CurrentConfig(Rc<RefCell<Arc<Config>>>);

impl CurrentConfig {
    pub fn new(config: Arc<Config>) -> Self {
        Self(Rc::new(RefCell::new(config)))
    }

    pub fn get(&self) -> Arc<Config> {
        self.0.borrow().clone()
    }

    pub fn set(&self, config: Arc<Config>) {
        self.0.replace(config);
    }
}
