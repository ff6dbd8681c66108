//! The sections that are plain values: reactors, arrays, cache, volumes and protocols.

use std::net::SocketAddr;

use remora_cache::PolicyKind;
use remora_drives::Size;
use remora_raid::{ArraySpec, StripeShape};
use serde::Deserialize;

use super::address::{self, Advertised};
use super::drive_names::is_memory;
use super::schedule::Schedule;
use super::yaml::At;

pub const DEFAULT_BLOCK_SIZE: u32 = 512;

#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Reactors {
    pub cores: Option<At<Vec<At<usize>>>>,
    pub idle: Idle,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Idle {
    #[default]
    Sleep,
    Spin,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Array {
    pub name: At<String>,
    pub drives: Vec<At<String>>,
    #[serde(default)]
    pub spares: Vec<At<String>>,
    pub chunk: Option<At<Size>>,
    pub parity: Option<At<usize>>,
    pub width: Option<At<usize>>,
    /// Bytes a second.
    pub rate_limit: Option<At<Size>>,
    pub scrub: Option<Schedule>,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Cache {
    pub size: At<Size>,
    pub policy: PolicyKind,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Volume {
    pub name: At<String>,
    pub array: Option<At<String>>,
    pub size: At<Size>,
    pub block_size: Option<At<u32>>,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Protocol {
    #[serde(deserialize_with = "address::listeners")]
    pub listen: Vec<At<SocketAddr>>,
    pub advertise: Option<Advertised>,
}

impl Default for Cache {
    fn default() -> Self {
        Self { size: At { value: Size(256 << 20), line: 0 }, policy: PolicyKind::default() }
    }
}

impl Array {
    pub fn spec(&self) -> ArraySpec {
        let plain = |names: &[At<String>]| names.iter().map(|name| name.value.clone()).collect();
        ArraySpec {
            name: self.name.value.clone(),
            drives: plain(&self.drives),
            spares: plain(&self.spares),
            chunk_bytes: self.chunk.as_ref().map_or(32 << 10, |chunk| chunk.0),
        }
    }

    pub fn shape(&self) -> StripeShape {
        let mut shape = StripeShape::default();
        shape.parity = self.parity.as_ref().map_or(shape.parity, |parity| parity.value);
        shape.width = self.width.as_ref().map(|width| width.value);
        shape
    }

    pub fn drives_and_spares(&self) -> impl Iterator<Item = &At<String>> {
        self.drives.iter().chain(&self.spares)
    }

    /// Whether it starts blank each time, and so needs no `create`.
    pub fn is_in_memory(&self) -> bool {
        self.drives_and_spares().all(|drive| is_memory(drive))
    }
}

/// Half of the allowed cores, and at most 8. They are the last, since Linux is busiest on the first.
pub(crate) fn default_cores() -> Vec<usize> {
    let mut cores = remora_loop::allowed_cores();
    cores.split_off(cores.len().saturating_sub((cores.len() / 2).clamp(1, 8)))
}
