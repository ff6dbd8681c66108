//! What `GET /v1/status` answers. Metrics, `remora status` and `remora top` are all made from it.

use std::net::SocketAddr;
use std::time::Duration;

pub use remora_cache::Statistics as CacheStatus;
pub use remora_raid::ArrayStatus;
use remora_raid::{DriveState, DriveStatus, ReshapeKind};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// The whole appliance. Counts are since it started.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// The release that is running.
    pub version: String,
    /// For how long it has.
    pub uptime_seconds: f64,
    /// What needs an operator. Empty when all is well.
    pub problems: Vec<Problem>,
    /// The arrays, in the configuration's order.
    pub arrays: Vec<ArrayStatus>,
    /// The volumes, in order of name.
    pub volumes: Vec<VolumeStatus>,
    /// The cache.
    pub cache: CacheStatus,
    /// The reactors.
    pub reactors: Vec<ReactorStatus>,
    /// The memory for data.
    pub memory: MemoryStatus,
    /// NVMe/TCP.
    pub nvme: ProtocolStatus,
    /// iSCSI.
    pub iscsi: ProtocolStatus,
}

/// Something that needs an operator.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    /// What is wrong.
    pub what: String,
    /// What to do about it.
    pub next: String,
}

/// One volume.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VolumeStatus {
    /// Unique on the node.
    pub name: String,
    /// The array that holds it.
    pub array: String,
    /// It never changes, and tells this volume from an earlier one of the same name.
    pub uuid: Uuid,
    /// Its size.
    pub size_bytes: u64,
    /// 512 or 4096.
    pub block_size: u32,
    /// The name of its NVMe subsystem.
    pub nqn: String,
    /// The name of its iSCSI target.
    pub iqn: String,
    /// The NQNs and IQNs of the hosts that have it attached.
    pub hosts: Vec<String>,
    /// Hosts' reads.
    pub reads: Traffic,
    /// Hosts' writes.
    pub writes: Traffic,
    /// Reads that had to start a drive read for themselves.
    pub read_misses: u64,
    /// Requests that met data damaged beyond repair.
    pub medium_errors: u64,
}

/// Reads, or writes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Traffic {
    /// How many there were.
    pub count: u64,
    /// What they carried.
    pub bytes: u64,
    /// How long they took, from the protocol's handing them to the cache.
    pub latency: Latency,
}

/// A histogram of times.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Latency {
    /// How many there are.
    pub count: u64,
    /// Their sum.
    pub sum_seconds: f64,
    /// Rising bounds in seconds, each with the number of times that did not exceed it.
    pub buckets: Vec<(f64, u64)>,
}

impl Latency {
    /// From each bucket's own count. Times beyond the last bound are in a bucket without one.
    pub(crate) fn new(
        bounds: impl IntoIterator<Item = Duration>,
        counts: impl IntoIterator<Item = u64> + Clone,
        sum: Duration,
    ) -> Self {
        let totals = counts.clone().into_iter().scan(0, |total, count| {
            *total += count;
            Some(*total)
        });
        let buckets = bounds.into_iter().map(|bound| bound.as_secs_f64()).zip(totals).collect();
        Self { count: counts.into_iter().sum(), sum_seconds: sum.as_secs_f64(), buckets }
    }
}

/// One reactor.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ReactorStatus {
    /// The core that it is pinned to.
    pub core: usize,
    /// Its time spent on work, as against polling for some or sleeping.
    pub busy_seconds: f64,
}

/// The pages that cache, journals and connections share.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct MemoryStatus {
    /// What was set aside at the start.
    pub reserved_bytes: u64,
    /// What had to be added since. It is meant to stay at zero.
    pub overdraft_bytes: u64,
}

/// One protocol.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ProtocolStatus {
    /// Where it listens. Empty if it is off.
    pub listen: Vec<SocketAddr>,
}

/// A state's name, as it is in JSON.
pub(crate) fn word(state: impl Serialize) -> String {
    serde_json::to_value(state).ok().and_then(|it| it.as_str().map(Into::into)).unwrap_or_default()
}

/// Whether an operator may mean this drive by `handle`, which is a name or an identifier.
pub(crate) fn is_called(drive: &DriveStatus, handle: &str) -> bool {
    drive.name == handle || drive.id.to_string() == handle
}

/// Whether it is a member or a spare, and not out.
pub(crate) fn is_in_array(drive: &DriveStatus) -> bool {
    !matches!(drive.state, DriveState::Absent | DriveState::Failed)
}

/// How many more members an array that serves can lose.
pub(crate) fn redundancy(array: &ArrayStatus) -> usize {
    array.parity.saturating_sub(array.missing_members)
}

/// As in "the … of array main".
pub(crate) fn reshape_name(kind: ReshapeKind) -> &'static str {
    match kind {
        ReshapeKind::Grow => "growth",
        ReshapeKind::Replace => "drive replacement",
        ReshapeKind::Remove => "drive removal",
        _ => "reshape",
    }
}
