//! `remora status`, as a person reads it.

use std::time::Duration;

use remora_drives::Size;
use remora_raid::{ArrayStatus, DriveStatus, LostRange, Progress, ScrubResult};
use time::UtcDateTime;

use super::output::{Output, long_time, percent, printable, table};
use super::{cache, volumes};
use crate::control::Client;
use crate::error::{Code, Result};
use crate::logging;
use crate::status::{CacheStatus, Problem, Status, reshape_name, word};

const LOST_RANGES_SHOWN: usize = 16;

pub fn status(client: &Client, check: bool, output: Output) -> Result<()> {
    let status: Status = client.get("status")?;
    output.show(&status, describe);
    match status.problems.is_empty() || !check {
        true => Ok(()),
        false => Err(Code::Unhealthy.because("the appliance needs attention")),
    }
}

fn describe(status: &Status) -> String {
    let protocols = [("NVMe/TCP", &status.nvme), ("iSCSI", &status.iscsi)];
    let listeners = protocols.iter().flat_map(|(name, protocol)| {
        protocol.listen.iter().map(move |address| format!(", {name} on {address}"))
    });
    let heading = format!("{}{}", heading(status), listeners.collect::<String>());
    let mut paragraphs = vec![vec![heading]];
    paragraphs.extend(status.arrays.iter().map(array));
    paragraphs.extend((!status.volumes.is_empty()).then(|| volumes::summary(&status.volumes)));
    paragraphs.push(
        [cache_line(&status.cache)].into_iter().chain(cache::forecast(&status.cache)).collect(),
    );
    paragraphs.extend(status.problems.iter().map(problem));
    paragraphs.extend(status.problems.is_empty().then(|| vec!["All is well.".into()]));
    paragraphs.iter().map(|lines| lines.join("\n")).collect::<Vec<_>>().join("\n\n")
}

pub fn heading(status: &Status) -> String {
    let uptime = Duration::try_from_secs_f64(status.uptime_seconds).unwrap_or_default();
    format!("Remora {}, up {}", status.version, long_time(uptime))
}

fn problem(Problem { what, next }: &Problem) -> Vec<String> {
    vec![format!("Problem: {}", printable(what)), format!("Next:    {}", printable(next))]
}

/// Its state, and whether it is read-only.
pub fn condition(array: &ArrayStatus) -> String {
    format!("{}{}", word(array.state), if array.read_only { ", read-only" } else { "" })
}

pub fn array(array: &ArrayStatus) -> Vec<String> {
    let freeing = Some(Size(array.freeing_bytes)).filter(|size| size.0 > 0);
    let mut lines = vec![format!(
        "Array {}: {}. {} in all, {} free for volumes{}",
        array.name,
        condition(array),
        Size(array.capacity_bytes),
        Size(array.free_bytes),
        freeing.map(|size| format!(", and {size} being freed")).unwrap_or_default()
    )];
    let unused = array.unused_drives.iter().map(|name| {
        [name, "unused", "-", "-", "in the configuration, but not in the array"].map(String::from)
    });
    let drives = array.drives.iter().map(drive).chain(unused);
    let mut details = Vec::from_iter(shape(array));
    details.extend(table(["DRIVE", "STATE", ">ERRORS", ">REPAIRED", ""], drives));
    details.extend(
        array.may_be_older.iter().map(|why| printable(&format!("Data may be older: {why}"))),
    );
    details.extend(lost(array));
    details.extend(sweeps(array));
    details.extend(array.last_scrub.map(|scrub| {
        let seconds = i64::try_from(scrub.finished_at).unwrap_or_default();
        let when = UtcDateTime::from_unix_timestamp(seconds).map(logging::timestamp);
        format!("Last scrub, {}: {}", when.unwrap_or_default(), findings(&scrub))
    }));
    lines.extend(details.iter().map(|line| format!("  {line}")));
    lines
}

/// Nothing is known of an array until one of its labels is read.
fn shape(array: &ArrayStatus) -> Option<String> {
    let ArrayStatus { members, parity, width, .. } = *array;
    let chunk = Size(array.chunk_bytes);
    (width > 0)
        .then(|| format!("{members} members, parity {parity}, width {width}, chunks of {chunk}"))
}

fn drive(drive: &DriveStatus) -> [String; 5] {
    let health = drive.health.iter().flat_map(|health| {
        let temperature = health.temperature_celsius.map(|degrees| format!("{degrees} °C"));
        let worn = format!("{}% worn", health.endurance_used_percent);
        temperature.into_iter().chain([worn, format!("{} media errors", health.media_errors)])
    });
    let serial = drive.serial.iter().map(|serial| format!("serial {serial}"));
    let flags = [
        (drive.needs_replacing, "needs replacing"),
        (drive.is_catching_up, "catching up"),
        (drive.is_leaving, "leaving"),
    ];
    let advice: Vec<String> = flags.iter().filter(|it| it.0).map(|it| it.1.into()).collect();
    let facts = drive.reason.iter().chain(&advice).chain(&drive.access).chain(&drive.model);
    let notes = facts.cloned().chain(serial).chain(health);
    [
        drive.name.clone(),
        word(drive.state),
        drive.errors.to_string(),
        drive.repaired_pages.to_string(),
        notes.collect::<Vec<_>>().join(", "),
    ]
}

/// What hosts cannot read, in exact bytes, so that a file system's tools can name the files.
pub fn lost(array: &ArrayStatus) -> Vec<String> {
    if array.lost.is_empty() {
        return Vec::new();
    }
    let row = |range: &LostRange| {
        [range.volume.clone(), range.offset_bytes.to_string(), range.length_bytes.to_string()]
    };
    let shown = array.lost.iter().take(LOST_RANGES_SHOWN);
    let mut lines = table(["LOST IN", ">FROM BYTE", ">BYTES"], shown.map(row));
    let hidden = array.lost.len().checked_sub(LOST_RANGES_SHOWN).filter(|&count| count > 0);
    lines.extend(
        hidden.map(|count| format!("and {count} more, which `remora status --json` lists")),
    );
    lines
}

/// A line for the rebuild, the reshape and the scrub, while each is under way.
pub fn sweeps(array: &ArrayStatus) -> impl Iterator<Item = String> {
    let rebuild = array.rebuild.map(|it| format!("Rebuild: {}", progress(&it)));
    let scrub = array.scrub.map(|it| format!("Scrub: {}", progress(&it)));
    [rebuild, reshape(array), scrub].into_iter().flatten()
}

fn reshape(array: &ArrayStatus) -> Option<String> {
    let reshape = array.reshape?;
    let (what, capacity) = (reshape_name(reshape.kind), Size(reshape.capacity_bytes));
    let mut line = format!("Reshape ({what}, to {capacity}): {}", progress(&reshape.progress));
    if reshape.passes_left > 1 {
        line += &format!(", in the first of {} passes", reshape.passes_left);
    }
    if reshape.is_waiting {
        line += if array.rebuild.is_some() {
            ", waiting for the rebuild"
        } else {
            ", waiting for a drive"
        };
    }
    Some(line)
}

pub fn progress(progress: &Progress) -> String {
    let Progress { done_bytes, total_bytes, seconds_left, .. } = *progress;
    let left = seconds_left.map(|left| format!(", {} left", long_time(Duration::from_secs(left))));
    let share = percent(done_bytes, total_bytes.max(1));
    format!("{share} of {}{}", Size(total_bytes), left.unwrap_or_default())
}

pub fn findings(scrub: &ScrubResult) -> String {
    let ScrubResult { checked_bytes, repaired_pages, unrepairable_pages, .. } = *scrub;
    format!(
        "{} checked, {repaired_pages} pages repaired, {unrepairable_pages} beyond repair{}",
        Size(checked_bytes),
        if scrub.degraded { "; the array was degraded, so not all parity was checked" } else { "" }
    )
}

fn cache_line(cache: &CacheStatus) -> String {
    format!(
        "Cache: {} of {} in use, {} hits, {} misses",
        Size(cache.used_bytes()),
        Size(cache.capacity_bytes),
        cache.read_hits,
        cache.read_misses
    )
}
