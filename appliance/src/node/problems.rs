//! What an array's status means for its operator.

use remora_drives::Size;
use remora_raid::{ArrayState, ArrayStatus, DriveState, DriveStatus, LostRange};

use crate::config;
use crate::status::{Problem, redundancy, reshape_name};

const REPLACE: &str = "Give the array a blank drive with `remora drive add DRIVE`";
/// How many of a volume's lost ranges a problem names.
const MAX_NAMED_RANGES: usize = 4;

pub fn of_array(array: &ArrayStatus) -> Vec<Problem> {
    let is_working = array.state != ArrayState::Failed && !array.read_only;
    let mut problems = Vec::from_iter(of_state(array));
    let by_volume = array.lost.chunk_by(|range, next| range.volume == next.volume);
    problems.extend(by_volume.map(of_lost_data).chain(of_unlisted_losses(array)));
    if is_working {
        let dead = array.drives.iter().filter(|drive| drive.needs_replacing);
        problems.extend(dead.map(|drive| of_dead_drive(array, drive)));
        problems.extend(array.unused_drives.iter().map(|drive| of_unused_drive(array, drive)));
        problems.extend(array.drives.iter().filter_map(|drive| of_small_spare(array, drive)));
        problems.extend(of_waiting_reshape(array).into_iter().chain(of_map_memory(array)));
    }
    problems.extend(array.drives.iter().filter_map(of_health));
    problems
}

fn of_state(array: &ArrayStatus) -> Option<Problem> {
    let (name, reason) = (&array.name, array.reason.as_deref().unwrap_or("a member is missing"));
    let is_any_absent = array.drives.iter().any(|drive| drive.state == DriveState::Absent);
    let margin = match (array.parity, redundancy(array)) {
        (2, 1) => "can lose only one more drive",
        (2, _) => "lacks two members, so it cannot lose another drive",
        _ => "cannot lose another drive",
    };
    let (what, next) = match array.state {
        ArrayState::Healthy | ArrayState::Degraded if array.read_only => {
            return Some(of_read_only(array));
        }
        ArrayState::Healthy => return None,
        ArrayState::Degraded => (
            format!("Array {name} is degraded, and {margin}: {reason}."),
            match is_any_absent {
                true => format!("{REPLACE}, or reconnect the absent one, which rejoins by itself."),
                false => format!("{REPLACE}."),
            },
        ),
        ArrayState::Rebuilding => (
            format!("Array {name} is rebuilding, and {margin} until that ends."),
            "Wait. If a rate limit slows it, lift that with `remora rate-limit none`.".into(),
        ),
        ArrayState::Failed => (
            format!("Array {name} has failed, and serves nothing: {reason}."),
            format!(
                "Fix that, and it comes back by itself. {}",
                match (array.read_only, array.capacity_bytes) {
                    (false, 1..) =>
                        "If it cannot be fixed, `remora serve --read-only` gives what is left.",
                    _ => "Nothing is written to its drives meanwhile.",
                }
            ),
        ),
    };
    Some(Problem { what, next })
}

fn of_read_only(array: &ArrayStatus) -> Problem {
    let mut what = format!("Array {} is served read-only", array.name);
    what.extend(array.reason.as_ref().map(|reason| format!(", and {reason}")));
    let doubt = array.may_be_older.as_ref();
    what.extend(doubt.map(|why| format!(". Data may be older than what hosts last wrote: {why}")));
    let next = "Copy what you need. To take writes again, serve without --read-only.";
    Problem { what: what + ".", next: next.into() }
}

fn of_lost_data(ranges: &[LostRange]) -> Problem {
    let describe =
        |it: &LostRange| format!("{} at byte {}", Size(it.length_bytes), it.offset_bytes);
    let mut named: Vec<String> = ranges.iter().take(MAX_NAMED_RANGES).map(describe).collect();
    if ranges.len() > MAX_NAMED_RANGES {
        let more = ranges.len() - MAX_NAMED_RANGES;
        named.push(format!("and {more} more ranges, which `remora status --json` lists"));
    }
    Problem {
        what: format!(
            "Volume {} has lost data that cannot be repaired: {}.",
            ranges[0].volume,
            named.join(", ")
        ),
        next: "Rewrite it from a backup, or discard it. `remora scrub --wait` finds any more."
            .into(),
    }
}

/// The first release counted lost pages, and did not list them. A scrub is then started to do so.
fn of_unlisted_losses(array: &ArrayStatus) -> Option<Problem> {
    let pages = array.last_scrub?.unrepairable_pages;
    array.has_unlisted_losses.then(|| Problem {
        what: format!("The last scrub of {} could not repair {pages} pages.", array.name),
        next: "Wait for the scrub under way, which names any that are still lost.".into(),
    })
}

fn of_dead_drive(array: &ArrayStatus, drive: &DriveStatus) -> Problem {
    let DriveStatus { name, model, serial, reason, .. } = drive;
    let serial = serial.as_ref().map(|serial| format!("serial number {serial}"));
    let facts = model.iter().cloned().chain(serial).collect::<Vec<_>>().join(", ");
    let facts = if facts.is_empty() { facts } else { format!(" ({facts})") };
    let state = if drive.state == DriveState::Failed { "has failed" } else { "is absent" };
    let reason = reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
    // Another drive may have its name by now, and commands would then take that one.
    let is_shared = array.drives.iter().any(|other| other.name == *name && other.id != drive.id);
    let handle = if is_shared { drive.id.to_string() } else { name.clone() };
    Problem {
        what: format!("Drive {name}{facts} of array {} {state}{reason}.", array.name),
        next: format!(
            "{REPLACE}, and list that in the configuration in its place. To do without it, take it \
             out of the configuration, and run `remora drive remove {handle}`. Then run `remora reload`."
        ),
    }
}

fn of_unused_drive(array: &ArrayStatus, drive: &str) -> Problem {
    Problem {
        what: format!("{drive} is in the configuration, but not in array {}.", array.name),
        next: format!(
            "If it was replaced or removed, or is there by mistake, update the configuration and \
             run `remora reload`. If it is new, run `remora drive add {drive}`."
        ),
    }
}

fn of_small_spare(array: &ArrayStatus, drive: &DriveStatus) -> Option<Problem> {
    let reason = drive.reason.as_ref().filter(|_| drive.state == DriveState::Spare)?;
    let name = &drive.name;
    Some(Problem {
        what: format!("Spare {name} of array {} is too small: {reason}.", array.name),
        next: format!(
            "Put a larger one in its place with `remora drive replace {name} NEW`, or drop it with \
             `remora drive remove {name}`."
        ),
    })
}

/// One that waits for a rebuild goes on by itself, and the rebuild is a problem already.
fn of_waiting_reshape(array: &ArrayStatus) -> Option<Problem> {
    let reshape = array.reshape.filter(|it| it.is_waiting && array.rebuild.is_none())?;
    Some(Problem {
        what: format!(
            "The {} of array {} is waiting for a drive.",
            reshape_name(reshape.kind),
            array.name
        ),
        next:
            "Reconnect the drive that is out, or give another with `remora drive replace OLD NEW`. \
               If that drive was only just joining, `remora drive remove DRIVE` calls it all off."
                .into(),
    })
}

fn of_map_memory(array: &ArrayStatus) -> Option<Problem> {
    array.is_out_of_map_memory.then(|| Problem {
        what: format!(
            "Array {} refuses writes to new places: its map has {} of memory, and can have no more.",
            array.name,
            Size(array.map_memory_bytes)
        ),
        next: "Raise the process's limit on memory, or lower `cache.size`, and restart.".into(),
    })
}

/// `mismatch` names the key, and what the drives have.
pub fn of_shape(mismatch: String) -> Problem {
    let next = "Write what the array has, and run `remora reload`. Only a new array can differ.";
    Problem { what: mismatch + ".", next: next.into() }
}

pub fn of_uncreated(array: &config::Array) -> Problem {
    let name = &array.name.value;
    let start = match array.is_in_memory() {
        true => "Run `remora reload` to start it blank".into(),
        false => format!("Run `remora create CONFIG --array {name}`"),
    };
    Problem {
        what: format!("Array {name} is in the configuration, but is not created."),
        next: format!("{start}, or take it out of the configuration and reload."),
    }
}

fn of_health(drive: &DriveStatus) -> Option<Problem> {
    let warnings = &drive.health.as_ref()?.warnings;
    (!warnings.is_empty()).then(|| Problem {
        what: format!("Drive {} warns that {}.", drive.name, warnings.join(", and that ")),
        next: format!("Copy it to a blank drive with `remora drive replace {} NEW`.", drive.name),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_healthy_array_whose_map_is_out_of_memory_has_a_problem() {
        let mut array = ArrayStatus::default();
        (array.state, array.map_memory_bytes) = (ArrayState::Healthy, 3 << 30);
        assert_eq!(of_array(&array), []);
        array.is_out_of_map_memory = true;
        let [Problem { what, next }] = &of_array(&array)[..] else { panic!("there is one") };
        assert!(what.contains("refuses writes to new places") && next.contains("cache.size"));
    }
}
