//! One screen of `remora top`, from the difference between two statuses.

use std::cmp::Reverse;
use std::collections::HashMap;

use console::style;
use remora_drives::Size;
use remora_raid::{ArrayState, ArrayStatus, DriveState, DriveStatus};

use crate::cli::output::{percent, printable, table};
use crate::cli::status;
use crate::status::{Latency, Status, Traffic, VolumeStatus, word};

/// What the drives' table takes beside their names.
const DRIVE_FIGURES_WIDTH: usize = 56;

/// The time between two statuses.
#[derive(Clone, Copy)]
struct Interval(f64);

impl Interval {
    /// A count that has fallen was restarted, and has no rate yet.
    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "it saturates")]
    fn rate(self, earlier: u64, now: u64) -> u64 {
        (now.saturating_sub(earlier) as f64 / self.0).round() as u64
    }
}

/// At most `height` lines of at most `width` columns.
pub fn draw(earlier: &Status, now: &Status, width: usize, height: usize) -> Vec<String> {
    let interval = Interval((now.uptime_seconds - earlier.uptime_seconds).max(1e-3));
    let mut lines =
        vec![format!("{}. q quits.", status::heading(now)), reactors(earlier, now, interval)];
    lines.extend(cache(earlier, now, interval));
    lines.extend(now.arrays.iter().flat_map(|it| array(earlier, it, interval)));
    lines.extend(problems(now, height / 4));

    let volumes = volumes(earlier, now, interval);
    let drives = drives(earlier, now, interval, width.saturating_sub(DRIVE_FIGURES_WIDTH).max(12));
    // Each table has half of the room, and whatever the other leaves.
    let room = height.saturating_sub(lines.len() + 2);
    let for_volumes = volumes.len().min((room / 2).max(room.saturating_sub(drives.len())));
    for (rows, room) in [(volumes, for_volumes), (drives, room - for_volumes)] {
        lines.push(String::new());
        lines.extend(shorten(rows, room));
    }
    let fit = |line: &String| console::truncate_str(line, width, "").into_owned();
    lines.iter().take(height).map(fit).collect()
}

/// As many as `room` holds, so that they never push the tables off the screen.
fn problems(status: &Status, room: usize) -> Vec<String> {
    let mut lines: Vec<_> = status.problems.iter().map(|it| printable(&it.what)).collect();
    if lines.len() > room.max(2) {
        let hidden = lines.split_off(room.max(2) - 1).len();
        lines.push(format!("and {hidden} more problems: see `remora status`"));
    }
    lines.iter().map(|line| style(line).red().to_string()).collect()
}

fn shorten(mut table: Vec<String>, room: usize) -> Vec<String> {
    table[0] = style(&table[0]).bold().to_string();
    if table.len() > room {
        let hidden = table.split_off(room.saturating_sub(1).max(1)).len();
        table.push(format!("and {hidden} more"));
    }
    table
}

fn reactors(earlier: &Status, now: &Status, Interval(seconds): Interval) -> String {
    let shares = earlier.reactors.iter().zip(&now.reactors).map(|(earlier, now)| {
        let share = ((now.busy_seconds - earlier.busy_seconds) / seconds).clamp(0.0, 1.0);
        format!("  {}:{:3.0}%", now.core, 100.0 * share)
    });
    format!("Busy cores{}", shares.collect::<String>())
}

fn cache(earlier: &Status, now: &Status, interval: Interval) -> [String; 2] {
    let (earlier, now) = (&earlier.cache, &now.cache);
    let hits = interval.rate(earlier.read_hits, now.read_hits);
    let misses = interval.rate(earlier.read_misses, now.read_misses);
    let ahead = interval.rate(earlier.staging.read_ahead.pages, now.staging.read_ahead.pages);
    let (share, ahead) = (percent(hits, hits + misses), Size(ahead * remora_pages::PAGE_BYTES));
    let [size, random, sequential, hinted] =
        [now.capacity_bytes, now.random_bytes, now.sequential_bytes, now.hinted_bytes].map(Size);
    [
        format!("Cache of {size}: {random} random, {sequential} sequential, {hinted} hinted"),
        format!("  hits {share}, {misses} misses/s, read-ahead {ahead}/s"),
    ]
}

fn array(earlier: &Status, array: &ArrayStatus, interval: Interval) -> Vec<String> {
    let state = match array.state {
        ArrayState::Healthy => style(status::condition(array)).green(),
        _ => style(status::condition(array)).red().bold(),
    };
    let lost = Some(Size(array.lost.iter().map(|it| it.length_bytes).sum())).filter(|it| it.0 > 0);
    let lost = lost.map(|size| format!("{}, ", style(format!("{size} lost")).red().bold()));
    let summary = format!(
        "Array {}: {state}, {}{} of {} written, journal {:.0}%, {} repairs",
        printable(&array.name),
        lost.unwrap_or_default(),
        Size(array.mapped_bytes),
        Size(array.capacity_bytes),
        100.0 * array.journal_fill,
        array.repairs.data_pages + array.repairs.metadata_pages,
    );
    let earlier = earlier.arrays.iter().find(|it| it.name == array.name).unwrap_or(array);
    let details =
        [amplification(earlier, array, interval)].into_iter().chain(status::sweeps(array));
    [summary].into_iter().chain(details.map(|line| format!("  {line}"))).collect()
}

fn amplification(earlier: &ArrayStatus, now: &ArrayStatus, interval: Interval) -> String {
    let from_hosts = interval.rate(earlier.host_bytes_written, now.host_bytes_written);
    let to_drives = interval.rate(earlier.drive_bytes_written, now.drive_bytes_written);
    let ratio = match from_hosts {
        0 => "-".into(),
        _ => format!("{:.1}", to_drives as f64 / from_hosts as f64),
    };
    let (from_hosts, to_drives) = (Size(from_hosts), Size(to_drives));
    format!("write amplification {ratio}: {from_hosts}/s from hosts, {to_drives}/s to drives")
}

/// The busiest first.
fn volumes(earlier: &Status, now: &Status, interval: Interval) -> Vec<String> {
    let before: HashMap<_, _> = earlier.volumes.iter().map(|it| (it.uuid, it)).collect();
    let mut pairs: Vec<_> =
        now.volumes.iter().map(|it| (*before.get(&it.uuid).unwrap_or(&it), it)).collect();
    let requests = |volume: &VolumeStatus| volume.reads.count + volume.writes.count;
    pairs.sort_by_key(|(earlier, now)| Reverse(interval.rate(requests(earlier), requests(now))));
    let figures = |earlier: &Traffic, now: &Traffic| {
        let (count, bytes) =
            (interval.rate(earlier.count, now.count), interval.rate(earlier.bytes, now.bytes));
        [
            count.to_string(),
            Size(bytes).to_string(),
            brief_time(p99(&earlier.latency, &now.latency)),
        ]
    };
    let rows = pairs.iter().map(|(earlier, now)| {
        let [reads, read, read_p99] = figures(&earlier.reads, &now.reads);
        let [writes, written, write_p99] = figures(&earlier.writes, &now.writes);
        [tail(&now.name, 16), reads, read, read_p99, writes, written, write_p99]
    });
    table(
        ["VOLUME", ">READS/s", ">    READ/s", ">    P99", ">WRITES/s", "> WRITTEN/s", ">    P99"],
        rows,
    )
}

/// Live drives first, and of those the ones in trouble. The problems above name the rest.
fn drives(earlier: &Status, now: &Status, interval: Interval, name_width: usize) -> Vec<String> {
    fn all(status: &Status) -> impl Iterator<Item = &DriveStatus> {
        status.arrays.iter().flat_map(|array| &array.drives)
    }
    let mut drives: Vec<_> = all(now).collect();
    drives.sort_by_key(|it| match it.state {
        DriveState::Rebuilding => 0,
        DriveState::Active | DriveState::Spare if it.errors > 0 => 1,
        DriveState::Active => 2,
        DriveState::Spare => 3,
        DriveState::Absent => 4,
        DriveState::Failed => 5,
    });
    let rows = drives.into_iter().map(|now| {
        let earlier = all(earlier).find(|it| it.id == now.id).unwrap_or(now);
        let ended = |drive: &DriveStatus| drive.latency_buckets.iter().sum::<u64>();
        let (count, seconds) = (
            ended(now).saturating_sub(ended(earlier)),
            now.latency_seconds - earlier.latency_seconds,
        );
        [
            tail(&now.name, name_width),
            word(now.state),
            interval.rate(earlier.reads, now.reads).to_string(),
            interval.rate(earlier.writes, now.writes).to_string(),
            brief_time((count > 0).then(|| seconds / count as f64)),
            now.errors.to_string(),
            now.repaired_pages.to_string(),
        ]
    });
    table(["DRIVE", "STATE", ">READS/s", ">WRITES/s", ">   MEAN", ">ERRORS", ">FIXED"], rows)
}

/// The bound within which 99% of the times between two histograms fell.
fn p99(earlier: &Latency, now: &Latency) -> Option<f64> {
    let count = now.count.checked_sub(earlier.count).filter(|&count| count > 0)?;
    let mut buckets = earlier.buckets.iter().zip(&now.buckets);
    let holder = buckets.find(|(earlier, now)| 100 * now.1.saturating_sub(earlier.1) >= 99 * count);
    Some(holder.map_or(f64::INFINITY, |(_, now)| now.0))
}

fn brief_time(seconds: Option<f64>) -> String {
    match seconds {
        None => "-".into(),
        Some(seconds @ ..1e-3) => format!("{:.0} µs", seconds * 1e6),
        Some(seconds @ ..0.1) => format!("{:.1} ms", seconds * 1e3),
        Some(seconds) => format!("{seconds:.1} s"),
    }
}

/// The end of a long name, which is where paths and generated names differ.
fn tail(name: &str, width: usize) -> String {
    match name.chars().count().saturating_sub(width) {
        0 => name.into(),
        excess => ['…'].into_iter().chain(name.chars().skip(excess + 1)).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_write_amplification_is_of_the_interval_alone() {
        let written = |from_hosts, to_drives| {
            let mut array = ArrayStatus::default();
            (array.host_bytes_written, array.drive_bytes_written) = (from_hosts, to_drives);
            array
        };
        let line = |now| amplification(&written(1000, 1000), &now, Interval(2.0));
        assert!(line(written(1200, 1700)).starts_with("write amplification 3.5:"));
        assert!(line(written(1000, 1700)).starts_with("write amplification -:"));
    }

    #[test]
    fn the_percentile_is_of_the_interval_alone() {
        let latency = |fast, all| Latency {
            count: all,
            sum_seconds: 0.0,
            buckets: vec![(1.0, fast), (2.0, all)],
        };
        assert_eq!(p99(&latency(0, 500), &latency(99, 600)), Some(1.0));
        assert_eq!(p99(&latency(5000, 5000), &latency(5098, 5100)), Some(2.0));
        assert_eq!(p99(&latency(1, 1), &latency(1, 1)), None);
    }
}
