//! What an array's status means for its operator.

use remora_raid::{ArrayState, ArrayStatus, DriveState, DriveStatus};

use crate::status::Problem;

const REPLACE: &str = "Give the array a blank drive with `remora drive add DRIVE`";

pub fn of_array(array: &ArrayStatus) -> Vec<Problem> {
    let problems = of_state(array).into_iter().chain(of_last_scrub(array));
    let unused = array.unused_drives.iter().filter(|_| array.state == ArrayState::Degraded);
    let unused = unused.map(|drive| Problem {
        what: format!("{drive} is in the configuration, but not in array {}.", array.name),
        next: format!("If it is a blank replacement, run `remora drive add {drive}`."),
    });
    problems.chain(unused).chain(array.drives.iter().filter_map(of_health)).collect()
}

fn of_state(array: &ArrayStatus) -> Option<Problem> {
    let (name, reason) = (&array.name, array.reason.as_deref().unwrap_or("a member is missing"));
    let is_any_absent = array.drives.iter().any(|drive| drive.state == DriveState::Absent);
    let (what, next) = match array.state {
        ArrayState::Healthy => return None,
        ArrayState::Degraded => (
            format!("Array {name} is degraded, and cannot lose another drive: {reason}."),
            match is_any_absent {
                true => format!("{REPLACE}, or reconnect the absent one, which rejoins by itself."),
                false => format!("{REPLACE}."),
            },
        ),
        ArrayState::Rebuilding => (
            format!("Array {name} is rebuilding, and cannot lose another drive until that ends."),
            "Wait. If a rate limit slows it, lift that with `remora rate-limit none`.".into(),
        ),
        ArrayState::Failed => (
            format!("Array {name} has failed, and serves nothing: {reason}."),
            "Mend that, and it comes back by itself. Do not run `remora create`, which would \
             destroy its data."
                .into(),
        ),
    };
    Some(Problem { what, next })
}

fn of_last_scrub(array: &ArrayStatus) -> Option<Problem> {
    let pages = array.last_scrub.map(|scrub| scrub.unrepairable_pages);
    let (name, met) = (&array.name, array.repairs.unrepairable_pages);
    let what = match pages {
        Some(pages @ 1..) => format!("The last scrub of {name} could not repair {pages} pages."),
        None if met > 0 => format!("Array {name} has pages that cannot be repaired."),
        _ => return None,
    };
    let next = "Restore from a backup what hosts cannot read, then run `remora scrub --wait`.";
    Some(Problem { what, next: next.into() })
}

fn of_health(drive: &DriveStatus) -> Option<Problem> {
    let warnings = &drive.health.as_ref()?.warnings;
    (!warnings.is_empty()).then(|| Problem {
        what: format!("Drive {} warns that {}.", drive.name, warnings.join(", and that ")),
        next: format!("{REPLACE}, then run `remora drive fail {}`.", drive.name),
    })
}
