//! `remora status`, as a person reads it.

use std::time::Duration;

use remora_raid::{ArrayStatus, DriveStatus, Progress, ScrubResult};
use time::UtcDateTime;

use super::output::{Output, long_time, percent, printable, table};
use super::{cache, volumes};
use crate::control::Client;
use crate::error::{Code, Result};
use crate::status::{CacheStatus, Problem, Status, word};
use crate::{Size, logging};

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

pub fn array(array: &ArrayStatus) -> Vec<String> {
    let mut lines = vec![format!(
        "Array {}: {}. {} in all, {} free for volumes",
        array.name,
        word(array.state),
        Size(array.capacity_bytes),
        Size(array.free_bytes)
    )];
    let mut details =
        table(["DRIVE", "STATE", ">ERRORS", ">REPAIRED", ""], array.drives.iter().map(drive));
    details.extend(sweeps(array));
    details.extend(array.last_scrub.map(|scrub| {
        let seconds = i64::try_from(scrub.finished_at).unwrap_or_default();
        let when = UtcDateTime::from_unix_timestamp(seconds).map(logging::timestamp);
        format!("Last scrub, {}: {}", when.unwrap_or_default(), findings(&scrub))
    }));
    lines.extend(details.iter().map(|line| format!("  {line}")));
    lines
}

fn drive(drive: &DriveStatus) -> [String; 5] {
    let health = drive.health.iter().flat_map(|health| {
        let temperature = health.temperature_celsius.map(|degrees| format!("{degrees} °C"));
        let worn = format!("{}% worn", health.endurance_used_percent);
        temperature.into_iter().chain([worn, format!("{} media errors", health.media_errors)])
    });
    let serial = drive.serial.iter().map(|serial| format!("serial {serial}"));
    let notes = drive.reason.iter().chain(&drive.access).cloned().chain(serial).chain(health);
    [
        drive.name.clone(),
        word(drive.state),
        drive.errors.to_string(),
        drive.repaired_pages.to_string(),
        notes.collect::<Vec<_>>().join(", "),
    ]
}

/// A line for the rebuild and for the scrub, while each is under way.
pub fn sweeps(array: &ArrayStatus) -> impl Iterator<Item = String> {
    let both = [("Rebuild", array.rebuild), ("Scrub", array.scrub)].into_iter();
    both.filter_map(|(what, sweep)| Some(format!("{what}: {}", progress(&sweep?))))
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
        "{} checked, {repaired_pages} pages repaired, {unrepairable_pages} beyond repair",
        Size(checked_bytes)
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
