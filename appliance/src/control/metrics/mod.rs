//! The status in Prometheus's text format. docs/operations.md lists the metrics.

mod page;

use std::fmt;
use std::time::Duration;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use remora_drives::LATENCY_BOUNDS;
use remora_pages::PAGE_BYTES;
use remora_raid::{ArrayState, ArrayStatus, DriveState, DriveStatus, Progress};

use crate::status::{CacheStatus, Latency, Status, VolumeStatus, word};
pub use page::CONTENT_TYPE;
use page::{Labels, Page, Rows, divide};

pub fn render(status: Status) -> String {
    page::encode(Snapshot(status))
}

/// The reactors count for themselves, so the metrics are read off a status and keep no state.
#[derive(Debug)]
struct Snapshot(Status);

impl Collector for Snapshot {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let (page, status) = (&mut Page::new(encoder), &self.0);
        node(page, status)?;
        volumes(page, &status.volumes)?;
        cache(page, &status.cache)?;
        let rows: Vec<_> =
            status.arrays.iter().map(|it| (Labels::of("array", &it.name), it)).collect();
        arrays(page, &rows)?;
        redundancy(page, &rows)?;
        costs(page, &rows)?;
        sweeps(page, &rows)?;
        drives(page, &divide(&rows, "drive", |&array| distinct_drives(array)))
    }
}

fn node(page: &mut Page, status: &Status) -> fmt::Result {
    let release = [(Labels::of("version", &status.version), 1u32)];
    page.family("build_info", "The release that is running.", &release, |&one| one)?;
    page.single("uptime_seconds", "Time since the start.", status.uptime_seconds)?;
    page.single("problems", "What `remora status` lists as problems.", status.problems.len())?;
    page.single("memory_reserved_bytes", "Set aside for data.", status.memory.reserved_bytes)?;
    page.single("memory_overdraft_bytes", "Needed beyond that.", status.memory.overdraft_bytes)?;
    let rows: Vec<_> = status.reactors.iter().map(|it| (Labels::of("core", it.core), it)).collect();
    let help = "Time spent on work. Its rate is the reactor's busy share.";
    page.family("reactor_busy_seconds_total", help, &rows, |it| it.busy_seconds)
}

fn volumes(page: &mut Page, volumes: &[VolumeStatus]) -> fmt::Result {
    let labels =
        |volume: &VolumeStatus| Labels::of("array", &volume.array).and("volume", &volume.name);
    let rows: &Vec<_> = &volumes.iter().map(|volume| (labels(volume), volume)).collect();
    page.family("volume_size_bytes", "The volume's size.", rows, |it| it.size_bytes)?;
    page.family("volume_hosts", "Hosts that have it attached.", rows, |it| it.hosts.len())?;
    page.family("volume_read_misses_total", "Reads that missed.", rows, |it| it.read_misses)?;
    page.family("volume_medium_errors_total", "Requests that met lost data.", rows, |it| {
        it.medium_errors
    })?;
    let rows = &divide(rows, "operation", |&it| {
        [("read".into(), &it.reads), ("write".into(), &it.writes)]
    });
    page.family("volume_requests_total", "Hosts' requests.", rows, |it| it.count)?;
    page.family("volume_transferred_bytes_total", "What they carried.", rows, |it| it.bytes)?;
    let help = "How long they took in cache and array.";
    page.histogram("volume_request_duration_seconds", help, rows, |it| it.latency.clone())
}

fn cache(page: &mut Page, cache: &CacheStatus) -> fmt::Result {
    page.single("cache_read_hits_total", "Reads that started no drive read.", cache.read_hits)?;
    page.single("cache_read_misses_total", "Reads that started one.", cache.read_misses)?;
    page.single("cache_capacity_bytes", "The most that it holds.", cache.capacity_bytes)?;
    let lists = [
        ("random", cache.random_bytes),
        ("sequential", cache.sequential_bytes),
        ("hinted", cache.hinted_bytes),
        ("spent", cache.spent_bytes),
    ];
    page.split("cache_list_bytes", "The size of each list.", "list", &lists)?;
    let help = "The size that SARC is steering the sequential list to.";
    page.single("cache_desired_sequential_bytes", help, cache.desired_sequential_bytes)?;
    page.single(
        "cache_evicted_bytes_total",
        "Evicted for room.",
        cache.evicted_pages * PAGE_BYTES,
    )?;
    let (staging, ahead) = (cache.staging, cache.staging.read_ahead);
    let in_bytes = |(key, pages)| (key, pages * PAGE_BYTES);
    let reasons = [
        ("demand", staging.demand_pages),
        ("hint", staging.hinted_pages),
        ("read_ahead", ahead.pages),
        ("rest_of_track", staging.widened.pages),
    ];
    page.split("cache_staged_bytes_total", "Read from arrays.", "reason", &reasons.map(in_bytes))?;
    let outcomes = [("used", ahead.used_pages), ("wasted", ahead.wasted_pages)].map(in_bytes);
    page.split("cache_read_ahead_bytes_total", "What became of read-ahead.", "outcome", &outcomes)
}

fn arrays(page: &mut Page, rows: &Rows<&ArrayStatus>) -> fmt::Result {
    use ArrayState::{Degraded, Failed, Healthy, Rebuilding};
    let states = divide(rows, "state", |array| {
        [Healthy, Degraded, Rebuilding, Failed].map(|state| (word(state), state == array.state))
    });
    page.family("array_state", "1 for the state that the array is in.", &states, |&it| {
        u32::from(it)
    })?;
    page.family("array_capacity_bytes", "What volumes can add up to.", rows, |it| {
        it.capacity_bytes
    })?;
    page.family("array_free_bytes", "What is left of that.", rows, |it| it.free_bytes)?;
    page.family("array_mapped_bytes", "Stripes that hold data.", rows, |it| it.mapped_bytes)?;
    page.family("array_journal_fill_ratio", "The fullest journal lane.", rows, |it| {
        it.journal_fill
    })?;
    let repairs = divide(rows, "kind", |array| {
        [
            ("data".into(), array.repairs.data_pages),
            ("metadata".into(), array.repairs.metadata_pages),
        ]
    });
    let help = "Pages that failed their checksum or could not be read, and were repaired.";
    page.family("array_repaired_pages_total", help, &repairs, |&pages| pages)?;
    let help = "Times that a page was met which could not be repaired.";
    page.family("array_unrepairable_pages_total", help, rows, |it| it.repairs.unrepairable_pages)?;
    page.family("array_lost_bytes", "What hosts cannot read until they rewrite it.", rows, |it| {
        it.lost.iter().map(|range| range.length_bytes).sum::<u64>()
    })?;
    page.family("array_unused_drives", "Configured drives that it does not use.", rows, |it| {
        it.unused_drives.len()
    })?;
    page.family("array_read_only", "1 if it is served read-only.", rows, |it| {
        u32::from(it.read_only)
    })
}

fn redundancy(page: &mut Page, rows: &Rows<&ArrayStatus>) -> fmt::Result {
    page.family("array_parity", "Members that it can lose when healthy.", rows, |it| it.parity)?;
    let help = "Members that are missing, or still being rebuilt.";
    page.family("array_missing_members", help, rows, |it| it.missing_members)
}

fn costs(page: &mut Page, rows: &Rows<&ArrayStatus>) -> fmt::Result {
    let help = "What hosts have written to it.";
    page.family("array_host_written_bytes_total", help, rows, |it| it.host_bytes_written)?;
    let help = "What it has written to its drives, for whatever reason.";
    page.family("array_drive_written_bytes_total", help, rows, |it| it.drive_bytes_written)?;
    let help = "Bytes to the drives for each from hosts since it started, or NaN.";
    page.family("array_write_amplification_ratio", help, rows, |it| match it.host_bytes_written {
        0 => f64::NAN,
        host_bytes => it.drive_bytes_written as f64 / host_bytes as f64,
    })?;
    page.family("array_map_memory_bytes", "What its map takes.", rows, |it| it.map_memory_bytes)?;
    let help = "1 if it refuses writes to new places, since its map can have no more memory.";
    page.family("array_out_of_map_memory", help, rows, |it| u32::from(it.is_out_of_map_memory))
}

fn sweeps(page: &mut Page, rows: &Rows<&ArrayStatus>) -> fmt::Result {
    let running: &Vec<(_, Progress)> = &divide(rows, "sweep", |array| {
        let reshape = array.reshape.map(|reshape| reshape.progress);
        let all = [("rebuild", array.rebuild), ("reshape", reshape), ("scrub", array.scrub)];
        all.into_iter().filter_map(|(what, progress)| Some((what.into(), progress?)))
    });
    page.family(
        "array_sweep_progress_ratio",
        "How far a rebuild, reshape or scrub is.",
        running,
        |it| it.done_bytes as f64 / it.total_bytes.max(1) as f64,
    )?;
    page.family("array_sweep_remaining_seconds", "Its time left, or NaN.", running, |it| {
        it.seconds_left.map_or(f64::NAN, |seconds| seconds as f64)
    })?;
    let help = "1 if a reshape stands still until a drive is back, replaced or rebuilt.";
    page.family("array_reshape_waiting", help, rows, |it| {
        u32::from(it.reshape.is_some_and(|reshape| reshape.is_waiting))
    })?;
    page.family(
        "array_last_scrub_timestamp_seconds",
        "When a scrub last ended, or 0.",
        rows,
        |it| it.last_scrub.map_or(0, |scrub| scrub.finished_at),
    )
}

/// A drive that has left may have had the path that another has now. Those in use come first.
fn distinct_drives(array: &ArrayStatus) -> Vec<(String, &DriveStatus)> {
    let mut drives: Vec<_> = array.drives.iter().map(|drive| (drive.name.clone(), drive)).collect();
    drives.sort_by_key(|(name, drive)| (name.clone(), drive.size_bytes.is_none()));
    drives.dedup_by(|later, earlier| later.0 == earlier.0);
    drives
}

fn drives(page: &mut Page, rows: &Rows<&DriveStatus>) -> fmt::Result {
    use DriveState::{Absent, Active, Failed, Rebuilding, Spare};
    let states = divide(rows, "state", |drive| {
        [Active, Rebuilding, Spare, Absent, Failed].map(|state| (word(state), state == drive.state))
    });
    page.family("drive_state", "1 for the state that the drive is in.", &states, |&it| {
        u32::from(it)
    })?;
    page.family("drive_needs_replacing", "1 if it is out, with none in its stead.", rows, |it| {
        u32::from(it.needs_replacing)
    })?;
    let help = "1 for a spare that cannot stand in for every member.";
    page.family("drive_spare_too_small", help, rows, |it| {
        u32::from(it.state == Spare && it.reason.is_some())
    })?;
    let traffic = &divide(rows, "operation", |it| {
        [
            ("read".into(), (it.reads, it.bytes_read)),
            ("write".into(), (it.writes, it.bytes_written)),
        ]
    });
    page.family("drive_commands_total", "Commands sent to the drive.", traffic, |it| it.0)?;
    page.family("drive_transferred_bytes_total", "What they carried.", traffic, |it| it.1)?;
    page.family("drive_errors_total", "Commands that failed.", rows, |it| it.errors)?;
    page.family("drive_repaired_pages_total", "Pages that it had wrong.", rows, |it| {
        it.repaired_pages
    })?;
    page.histogram("drive_command_duration_seconds", "How long commands took.", rows, |it| {
        let sum = Duration::from_secs_f64(it.latency_seconds);
        Latency::new(LATENCY_BOUNDS, it.latency_buckets.clone(), sum)
    })?;
    let healths =
        rows.iter().filter_map(|(labels, it)| Some((labels.clone(), it.health.as_ref()?)));
    let healths: &Vec<_> = &healths.collect();
    page.family("drive_smart_warnings", "Its critical warnings.", healths, |it| it.warnings.len())?;
    page.family("drive_endurance_used_ratio", "Its rated life that is spent.", healths, |it| {
        f64::from(it.endurance_used_percent) / 100.0
    })
}
