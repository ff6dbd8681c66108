//! What an array says of itself. The field names are those of `remora status --json`.

use std::ops::Add;

use remora_drives::{Drive, Health, QueueCounters};
use remora_pages::PAGE_BYTES;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// An array's state at one moment.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ArrayStatus {
    /// Its name.
    pub name: String,
    /// How it is doing.
    pub state: ArrayState,
    /// Why it is degraded or has failed.
    pub reason: Option<String>,
    /// It was started to be read, and writes nothing to its drives.
    pub read_only: bool,
    /// Why a read-only array may give older data than hosts last wrote.
    pub may_be_older: Option<String>,
    /// What hosts cannot read until they rewrite it, by volume and offset.
    pub lost: Vec<LostRange>,
    /// An earlier release found lost pages, and the scrub under way is to name them.
    pub has_unlisted_losses: bool,
    /// Where the members that a failed array is waiting for were last seen.
    pub needed_drives: Vec<String>,
    /// Drives in the configuration that are not the array's, and that it leaves alone.
    pub unused_drives: Vec<String>,
    /// The version of the format on its drives.
    pub format: u32,
    /// How many members it has when it is healthy.
    pub members: usize,
    /// How many of those are missing, or are still being rebuilt.
    pub missing_members: usize,
    /// How many chunks a stripe has, parity included.
    pub width: usize,
    /// How many members it can lose when it is healthy.
    pub parity: usize,
    /// What a stripe has on each member.
    pub chunk_bytes: u64,
    /// The data in a stripe.
    pub stripe_bytes: u64,
    /// The unit in which volumes take space.
    pub extent_bytes: u64,
    /// What volumes can add up to.
    pub capacity_bytes: u64,
    /// What is left of that.
    pub free_bytes: u64,
    /// What volumes that are being deleted are about to add to that.
    pub freeing_bytes: u64,
    /// The stripes that hold data.
    pub mapped_bytes: u64,
    /// The memory that its map and directories take.
    pub map_memory_bytes: u64,
    /// A write to a new place was refused, since the map could have no more memory.
    pub is_out_of_map_memory: bool,
    /// What hosts have written since it last started.
    pub host_bytes_written: u64,
    /// What it has written to its drives in that time, for whatever reason.
    pub drive_bytes_written: u64,
    /// The share of the fullest journal lane that is in use, from 0 to 1.
    pub journal_fill: f64,
    /// Members in the order of their roles, then spares and drives that are out.
    pub drives: Vec<DriveStatus>,
    /// The rebuild under way.
    pub rebuild: Option<Progress>,
    /// The scrub under way.
    pub scrub: Option<Progress>,
    /// The grow, replacement or removal under way.
    pub reshape: Option<ReshapeStatus>,
    /// How the last scrub ended.
    pub last_scrub: Option<ScrubResult>,
    /// What was found wrong since the process started.
    pub repairs: Repairs,
}

/// A part of a volume that cannot be read.
///
/// Where there are hundreds, neighbours are merged, and a range may then hold readable pages too.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LostRange {
    /// The volume's name.
    pub volume: String,
    /// Where the range starts in it.
    pub offset_bytes: u64,
    /// How long the range is.
    pub length_bytes: u64,
}

/// How an array is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ArrayState {
    /// It can lose as many drives as it has parities.
    Healthy,
    /// A member is missing, and there is no spare.
    Degraded,
    /// A drive is taking a missing member's place.
    Rebuilding,
    /// It serves nothing, and comes back by itself once it can.
    #[default]
    Failed,
}

/// One of an array's drives.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct DriveStatus {
    /// Where it is, or was last seen.
    pub name: String,
    /// The random identifier in its label.
    pub id: Uuid,
    /// What it is to the array.
    pub state: DriveState,
    /// Its place among the members.
    pub role: Option<usize>,
    /// Why it is out, or falls short as a spare.
    pub reason: Option<String>,
    /// It is out, and the array has been given no drive in its stead.
    pub needs_replacing: bool,
    /// It has come back, and its rebuild is only of what it missed.
    pub is_catching_up: bool,
    /// It is being replaced or removed.
    pub is_leaving: bool,
    /// Its size, while it is open.
    pub size_bytes: Option<u64>,
    /// How it is reached.
    pub access: Option<String>,
    /// Its model.
    pub model: Option<String>,
    /// Its serial number.
    pub serial: Option<String>,
    /// What its SMART log says.
    pub health: Option<Health>,
    /// Read commands since it joined, or since the array last started. So are the counts below.
    pub reads: u64,
    /// Write commands.
    pub writes: u64,
    /// Flush commands.
    pub flushes: u64,
    /// Bytes read.
    pub bytes_read: u64,
    /// Bytes written.
    pub bytes_written: u64,
    /// Commands that failed.
    pub errors: u64,
    /// Pages of data or parity that it had wrong, and that were repaired.
    pub repaired_pages: u64,
    /// The time that all commands took.
    pub latency_seconds: f64,
    /// How many commands fell between each two of [`remora_drives::LATENCY_BOUNDS`], and beyond.
    pub latency_buckets: Vec<u64>,
}

/// What a drive is to its array.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DriveState {
    /// A member.
    Active,
    /// Becoming a member.
    Rebuilding,
    /// Ready to become one.
    Spare,
    /// Not found. It rejoins by itself.
    #[default]
    Absent,
    /// Out until an operator adds it again.
    Failed,
}

/// How an array's layout is being changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ReshapeKind {
    /// It is taking in more room.
    Grow,
    /// One drive is being copied to another.
    Replace,
    /// A drive is being emptied onto the others.
    Remove,
}

/// A change of an array's layout that is under way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReshapeStatus {
    /// What it is for.
    pub kind: ReshapeKind,
    /// How far its present pass over the data has come.
    #[serde(flatten)]
    pub progress: Progress,
    /// How many passes are left, with that one. A removal may take three.
    pub passes_left: usize,
    /// What volumes can add up to when it has ended.
    pub capacity_bytes: u64,
    /// It stands still until a rebuild ends, or a drive that it fills is back or replaced.
    pub is_waiting: bool,
}

/// How far a rebuild, a reshape or a scrub has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// The volumes' data that it has gone through.
    pub done_bytes: u64,
    /// All that is mapped.
    pub total_bytes: u64,
    /// At the rate so far. Unknown at first.
    pub seconds_left: Option<u64>,
    /// Pages that were wrong, and are right again.
    pub repaired_pages: u64,
    /// Pages that hosts cannot read until they rewrite them.
    pub unrepairable_pages: u64,
}

/// What a scrub found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScrubResult {
    /// When it ended, in seconds since 1970.
    pub finished_at: u64,
    /// The volumes' data that it went through.
    pub checked_bytes: u64,
    /// Pages of data, parity or metadata that were wrong, and are right again.
    pub repaired_pages: u64,
    /// Pages that hosts cannot read until they rewrite them.
    pub unrepairable_pages: u64,
    /// A member was missing for some of the time, so not all parity was checked.
    #[serde(default)]
    pub degraded: bool,
}

/// Counts of damage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Repairs {
    /// Pages of data or parity that were repaired.
    pub data_pages: u64,
    /// Copies of labels, journal records or table pages that were repaired.
    pub metadata_pages: u64,
    /// How often a page was met that could not be.
    pub unrepairable_pages: u64,
}

impl Add for Repairs {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            data_pages: self.data_pages + other.data_pages,
            metadata_pages: self.metadata_pages + other.metadata_pages,
            unrepairable_pages: self.unrepairable_pages + other.unrepairable_pages,
        }
    }
}

impl DriveStatus {
    pub(crate) fn add_facts(&mut self, drive: &dyn Drive, pages: u64) {
        let info = drive.info().clone();
        (self.size_bytes, self.access) = (Some(pages * PAGE_BYTES), Some(info.access));
        (self.model, self.serial, self.health) = (info.model, info.serial, drive.health());
    }

    pub(crate) fn add_counts(&mut self, counters: &QueueCounters, repaired_pages: u64) {
        self.reads += counters.reads;
        self.writes += counters.writes;
        self.flushes += counters.flushes;
        self.bytes_read += counters.pages_read * PAGE_BYTES;
        self.bytes_written += counters.pages_written * PAGE_BYTES;
        self.errors += counters.errors;
        self.repaired_pages += repaired_pages;
        self.latency_seconds += counters.latency_sum.as_secs_f64();
        self.latency_buckets.resize(counters.latency_buckets.len(), 0);
        self.latency_buckets
            .iter_mut()
            .zip(counters.latency_buckets)
            .for_each(|(sum, count)| *sum += count);
    }
}
