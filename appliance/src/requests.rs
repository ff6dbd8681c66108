//! The bodies of the API's requests, and the answers that are not part of the status.
//! docs/api.md describes them.

use serde::{Deserialize, Serialize};

use crate::config;

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewVolume {
    pub array: Option<String>,
    pub size_bytes: u64,
    pub block_size: Option<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewSize {
    pub size_bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Hint {
    pub ranges: Vec<Range>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Range {
    pub offset: u64,
    pub length: u64,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AddDrive {
    pub array: Option<String>,
    pub drive: String,
    #[serde(default)]
    pub force: bool,
}

/// For failing or removing it.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WhichDrive {
    pub array: Option<String>,
    pub drive: String,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReplaceDrive {
    pub array: Option<String>,
    pub old: String,
    pub new: String,
    #[serde(default)]
    pub force: bool,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GrowArray {
    pub array: Option<String>,
    #[serde(default)]
    pub drives: Vec<String>,
    #[serde(default)]
    pub force: bool,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CreateArray {
    pub array: String,
    #[serde(default)]
    pub force: bool,
    pub configured_as: Option<ArrayEntry>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DestroyArray {
    pub array: String,
    pub configured_as: Option<ArrayEntry>,
}

/// An array as the caller's file has it. The appliance may have read another file, or an older one,
/// and must not then format the drives of a namesake.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ArrayEntry {
    pub drives: Vec<String>,
    pub spares: Vec<String>,
    pub chunk_bytes: u64,
    pub parity: usize,
    pub width: Option<usize>,
}

impl ArrayEntry {
    pub fn of(array: &config::Array) -> Self {
        let remora_raid::ArraySpec { drives, spares, chunk_bytes, .. } = array.spec();
        let remora_raid::StripeShape { parity, width, .. } = array.shape();
        Self { drives, spares, chunk_bytes, parity, width }
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scrub {
    pub array: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RateLimit {
    pub array: Option<String>,
    pub bytes_per_second: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ArrayNames {
    pub running: Vec<String>,
    /// In the configuration, but with blank drives.
    pub uncreated: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Deleted {
    /// False if there was no such volume.
    pub deleted: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Hinted {
    pub bytes: u64,
}

/// The answer of a reload, and of `remora check`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Accepted {
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct VolumeWorkload {
    pub name: String,
    #[serde(flatten)]
    pub workload: remora_cache::Workload,
}
