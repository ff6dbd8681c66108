//! The `control` section: how operators reach the appliance, and how it reaches them.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::address;
use super::yaml::At;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Control {
    pub socket: PathBuf,
    #[serde(deserialize_with = "address::optional_listener")]
    pub metrics: Option<At<SocketAddr>>,
    pub notify: Option<At<PathBuf>>,
    pub history: Option<At<PathBuf>>,
}

impl Default for Control {
    fn default() -> Self {
        Self { socket: "remora.sock".into(), metrics: None, notify: None, history: None }
    }
}

impl Control {
    pub(super) fn resolve_paths(&mut self, folder: &Path) {
        let optional = self.notify.iter_mut().chain(&mut self.history).map(|it| &mut it.value);
        for path in optional.chain([&mut self.socket]) {
            *path = folder.join(&path);
        }
    }

    /// What a reload cannot change.
    pub(super) fn fixed_part(&self) -> impl PartialEq {
        (&self.socket, &self.metrics, &self.history)
    }
}
