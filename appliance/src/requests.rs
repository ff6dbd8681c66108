//! The bodies of the API's requests, and the answers that are not part of the status.
//! docs/api.md describes them.

use serde::{Deserialize, Serialize};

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

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FailDrive {
    pub array: Option<String>,
    pub drive: String,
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
