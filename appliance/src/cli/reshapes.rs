//! `array grow`, `drive replace` and `drive remove`.
//!
//! A reshape may be called off between two looks at the status, so `--wait` judges by the outcome.

use remora_drives::Size;
use remora_raid::{ArrayStatus, DriveState, DriveStatus, ReshapeKind};
use uuid::Uuid;

use super::output::Output;
use super::progress::follow;
use super::{drive_names, status};
use crate::control::Client;
use crate::error::{Code, Error, Result};
use crate::requests::{GrowArray, ReplaceDrive, WhichDrive};
use crate::status::{is_called, is_in_array, reshape_name};

const UPDATE_THE_FILE: &str =
    "List the array's drives in the configuration, and run `remora reload`.";

pub fn grow(client: &Client, mut request: GrowArray, wait: bool, output: Output) -> Result<()> {
    let arrays = drive_names::arrays(client, None)?;
    for drive in &mut request.drives {
        *drive = drive_names::newcomer(&arrays, drive)?;
    }
    let mut array: ArrayStatus = client.call("POST", "arrays/grow", &request)?;
    let goal_bytes = array.reshape.map_or(array.capacity_bytes, |it| it.capacity_bytes);
    if wait {
        array = follow(client, array, |array| is_doing(array, ReshapeKind::Grow))?;
        if array.capacity_bytes < goal_bytes {
            return Err(called_off(ReshapeKind::Grow));
        }
    }
    let verb = if array.reshape.is_some() { "is growing" } else { "has grown" };
    let mut news = format!("Array {} {verb} to {}.", array.name, Size(goal_bytes));
    if !request.drives.is_empty() {
        news += &format!("\n{UPDATE_THE_FILE}");
    }
    show(&array, &news, output);
    Ok(())
}

pub fn replace(
    client: &Client,
    mut request: ReplaceDrive,
    wait: bool,
    output: Output,
) -> Result<()> {
    let arrays = drive_names::arrays(client, request.array.as_deref())?;
    request.old = drive_names::existing(&arrays, &request.old)?;
    request.new = drive_names::newcomer(&arrays, &request.new)?;
    let ReplaceDrive { old, new, .. } = &request;
    let mut array: ArrayStatus = client.call("POST", "drives/replace", &request)?;
    let leaving = leaving(&array, old);
    let is_new = |drive: &DriveStatus| drive.name == *new && is_in_array(drive);
    let is_under_way = |array: &ArrayStatus| match leaving {
        Some(id) => has(array, id) && is_doing(array, ReshapeKind::Replace),
        // The old drive was out already, or the copy has ended.
        None => array.drives.iter().any(|it| is_new(it) && it.state == DriveState::Rebuilding),
    };
    if wait {
        array = follow(client, array, is_under_way)?;
        match leaving {
            Some(id) if has(&array, id) => return Err(called_off(ReshapeKind::Replace)),
            None if !array.drives.iter().any(is_new) => {
                let why = format!("drive {new} is out of the array again: see `remora status`");
                return Err(Code::Failed.because(why));
            }
            _ => {}
        }
    }
    let news = match is_under_way(&array) {
        true => format!("{old} is being replaced."),
        false => format!("{old} is replaced, and can be taken out."),
    };
    show(&array, &format!("{news}\n{UPDATE_THE_FILE}"), output);
    Ok(())
}

pub fn remove(client: &Client, mut request: WhichDrive, wait: bool, output: Output) -> Result<()> {
    let arrays = drive_names::arrays(client, request.array.as_deref())?;
    request.drive = drive_names::existing(&arrays, &request.drive)?;
    let drive = &request.drive;
    let was_removing =
        |name: &str| arrays.iter().any(|it| it.name == name && is_doing(it, ReshapeKind::Remove));
    let mut array: ArrayStatus = client.call("POST", "drives/remove", &request)?;
    let leaving = leaving(&array, drive);
    // A drive that is out is forgotten at once, and what it held is then rebuilt on the others.
    let has_begun_removal = !was_removing(&array.name);
    let is_under_way = |array: &ArrayStatus| match leaving {
        Some(id) => {
            array.drives.iter().any(|it| it.id == id && (it.is_leaving || !is_in_array(it)))
                && array.reshape.is_some()
        }
        None => has_begun_removal && is_doing(array, ReshapeKind::Remove),
    };
    if wait {
        array = follow(client, array, is_under_way)?;
        if leaving.is_some_and(|id| has(&array, id)) {
            return Err(called_off(ReshapeKind::Remove));
        }
    }
    let news = match is_under_way(&array) {
        true => format!(
            "{drive} is being removed. Leave it in until `remora status` no longer lists it."
        ),
        false => format!("{drive} is removed, and can be taken out."),
    };
    show(&array, &format!("{news}\n{UPDATE_THE_FILE}"), output);
    Ok(())
}

fn is_doing(array: &ArrayStatus, kind: ReshapeKind) -> bool {
    array.reshape.is_some_and(|reshape| reshape.kind == kind)
}

fn has(array: &ArrayStatus, id: Uuid) -> bool {
    array.drives.iter().any(|drive| drive.id == id)
}

/// The identifier of the drive, if it is still being emptied. Another may come to have its name.
fn leaving(array: &ArrayStatus, handle: &str) -> Option<Uuid> {
    array.drives.iter().find(|it| it.is_leaving && is_called(it, handle)).map(|it| it.id)
}

fn called_off(kind: ReshapeKind) -> Error {
    Code::Failed.because(format!("the {} was called off: see `remora events`", reshape_name(kind)))
}

fn show(array: &ArrayStatus, news: &str, output: Output) {
    output.show(array, |array| format!("{}\n\n{news}", status::array(array).join("\n")));
}
