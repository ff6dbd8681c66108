//! What growing an array, or replacing or removing a drive, does to its label, and when that is
//! refused. The mount then works through the layouts that are planned here.

use std::sync::Arc;

use remora_pages::PAGE_BYTES;
use uuid::Uuid;

use crate::error::ArrayError;
use crate::label::{self, DriveRecord, Label, MAX_BODY_BYTES, Reshape, Standing};
use crate::layout::{Layout, MAX_DRIVES, MAX_ROLES};
use crate::plan::{self, Sizes};
use crate::status::ReshapeKind;
use crate::units::Role;

/// What a label may take when a reshape begins. The rest is kept for more drives and lost ranges.
const MAX_PLANNED_BYTES: usize = MAX_BODY_BYTES - (128 << 10);

/// Takes in these spares as members, and any room that the others have gained.
pub(crate) fn grow(label: &mut Label, spares: &[Uuid]) -> Result<(), ArrayError> {
    check_at_rest(label)?;
    check_redundant(label)?;
    if label.roles().len() + spares.len() > MAX_DRIVES {
        return Err(ArrayError::Full(format!("an array has at most {MAX_DRIVES} members")));
    }
    if (0..spares.len()).any(|nth| spares[..nth].contains(&spares[nth])) {
        return Err(ArrayError::invalid("a drive is named twice"));
    }
    let roles: Vec<Role> = spares.iter().map(|&id| give_new_role(label, id)).collect();
    let layouts = plan::grow(&label.layout, &sizes(label)).ok_or_else(|| no_gain(label, spares))?;
    begin(label, ReshapeKind::Grow, None, layouts)?;
    match roles
        .into_iter()
        .find(|role| !label.roles().contains(role))
        .and_then(|it| label.drive_in(it))
    {
        Some(unused) => {
            Err(ArrayError::invalid(format!("drive {} is too small to add any room", unused.name)))
        }
        None => Ok(()),
    }
}

fn no_gain(label: &Label, spares: &[Uuid]) -> ArrayError {
    let (array, width) = (&label.name, label.layout.geometry.width);
    ArrayError::Conflict(match spares {
        [] => format!(
            "array {array} has no room to gain: name a drive, or enlarge more members, since each \
             stripe needs room on {width} drives"
        ),
        _ => format!(
            "array {array} would gain no room by that: each stripe needs room on {width} drives"
        ),
    })
}

/// Has a spare take the place of another drive.
pub(crate) fn replace(label: &mut Label, old: Uuid, spare: Uuid) -> Result<(), ArrayError> {
    let (old, new) = (record(label, old).clone(), record(label, spare).clone());
    let vacancy =
        old.former_role.filter(|role| !old.is_in() && label.vacancies().any(|it| it == *role));
    let needed =
        old.role().or(vacancy).map_or(label.least_spare_pages(), |it| label.pages_needed(it));
    if new.pages < needed {
        let (name, has, needs) = (&new.name, new.pages * PAGE_BYTES, needed * PAGE_BYTES);
        return Err(ArrayError::invalid(format!(
            "drive {name} is too small: it has {has} bytes, and needs {needs}"
        )));
    }
    match old.standing {
        Standing::Member(role) => {
            check_at_rest(label)?;
            let new_role = give_new_role(label, spare);
            let layouts = plan::replace(&label.layout, role, new_role);
            begin(label, ReshapeKind::Replace, Some(role), layouts)
        }
        Standing::Rebuilding(_) => Err(is_being_rebuilt(&old)),
        Standing::Spare | Standing::Absent | Standing::Failed(_) => {
            label.drives.retain(|drive| drive.id != old.id);
            if let Some(role) = vacancy {
                set_standing(label, spare, Standing::Rebuilding(role));
                label.rebuild = Some(label.new_sweep());
            }
            Ok(())
        }
    }
}

/// Does without a drive. The engines count on `least_reserve` free slots.
pub(crate) fn remove(label: &mut Label, id: Uuid, least_reserve: u64) -> Result<(), ArrayError> {
    let drive = record(label, id).clone();
    let vacancy =
        drive.former_role.filter(|role| !drive.is_in() && label.vacancies().any(|it| it == *role));
    if !drive.is_in() || drive.standing == Standing::Spare {
        label.drives.retain(|drive| drive.id != id);
    }
    match (drive.role(), vacancy) {
        (Some(role), _) if Some(role) == label.leaving_role() => Ok(()),
        // It holds nothing yet, so what it was taken in for is called off.
        (Some(role), _) | (_, Some(role)) if !label.layout.roles().contains(&role) => {
            begin(label, ReshapeKind::Remove, Some(role), vec![label.layout.at_rest()])
        }
        (Some(_), _) if drive.is_rebuilding() => Err(is_being_rebuilt(&drive)),
        (Some(role), _) => {
            check_at_rest(label)?;
            check_redundant(label)?;
            give_up_role(label, role, &drive.name, least_reserve)
        }
        // With room on the others, the array need not wait for a new drive to be whole again.
        (_, Some(role)) if label.reshape.is_none() && label.missing_roles().eq([role]) => {
            let mut without = label.clone();
            if give_up_role(&mut without, role, &drive.name, least_reserve).is_ok() {
                *label = without;
            }
            Ok(())
        }
        (None, _) => Ok(()),
    }
}

fn give_up_role(
    label: &mut Label,
    role: Role,
    name: &str,
    least_reserve: u64,
) -> Result<(), ArrayError> {
    let (array, geometry, mut sizes) = (&label.name, label.layout.geometry, sizes(label));
    sizes.remove(&role);
    if sizes.len() < geometry.width {
        return Err(ArrayError::Conflict(format!(
            "the stripes of array {array} need {} drives, and without {name} it would have {}; \
             replace the drive instead",
            geometry.width,
            sizes.len()
        )));
    }
    let layouts = plan::remove(&label.layout, &sizes, role, least_reserve).unwrap_or_default();
    let (needed, room) =
        (label.volumes.extent_count(), layouts.first().map_or(0, |it| it.capacity_extents));
    if room < needed.max(1) {
        let mib = |extents: u64| (extents * geometry.extent_bytes()) >> 20;
        return Err(ArrayError::Full(format!(
            "the volumes of array {array} take {}MiB, and while {name} is emptied it would have \
             room for {}MiB; delete volumes, or replace the drive instead",
            mib(needed),
            mib(room)
        )));
    }
    begin(label, ReshapeKind::Remove, Some(role), layouts)
}

fn begin(
    label: &mut Label,
    kind: ReshapeKind,
    leaving: Option<Role>,
    layouts: Vec<Layout>,
) -> Result<(), ArrayError> {
    let mut layouts = layouts.into_iter().map(Arc::new);
    label.layout = layouts.next().expect("a plan has a step");
    label.reshape =
        Some(Reshape { kind, leaving, next: layouts.collect(), sweep: label.new_sweep() });
    if label.is_valid() && label::encode(label).bytes.len() <= MAX_PLANNED_BYTES {
        return Ok(());
    }
    Err(ArrayError::Full(format!(
        "array {} has changed its shape so often that its label could not describe that",
        label.name
    )))
}

fn check_at_rest(label: &Label) -> Result<(), ArrayError> {
    let doing = match label.reshape.as_ref().map(|reshape| reshape.kind) {
        None => return Ok(()),
        Some(ReshapeKind::Grow) => "growing",
        Some(ReshapeKind::Replace) => "replacing a drive",
        Some(ReshapeKind::Remove) => "removing a drive",
    };
    Err(ArrayError::Conflict(format!(
        "array {} is still {doing}; wait until that has ended",
        label.name
    )))
}

fn check_redundant(label: &Label) -> Result<(), ArrayError> {
    if label.is_redundant() {
        return Ok(());
    }
    Err(ArrayError::Conflict(format!(
        "array {} lacks a member; that must be rebuilt first",
        label.name
    )))
}

fn is_being_rebuilt(drive: &DriveRecord) -> ArrayError {
    ArrayError::Conflict(format!(
        "drive {} is being rebuilt; wait until that has ended, or fail it first",
        drive.name
    ))
}

fn record(label: &Label, id: Uuid) -> &DriveRecord {
    label.drive(id).expect("the caller found it")
}

fn set_standing(label: &mut Label, id: Uuid, standing: Standing) {
    let drive = label.drives.iter_mut().find(|drive| drive.id == id).expect("the caller found it");
    assert_eq!(drive.standing, Standing::Spare);
    drive.standing = standing;
}

/// A role that holds nothing needs no rebuild, so its drive is a member at once.
fn give_new_role(label: &mut Label, spare: Uuid) -> Role {
    let used = label.roles();
    let is_unused = |role: &Role| !used.contains(role) && label.drive_in(*role).is_none();
    let role =
        (0..MAX_ROLES).map(Role).find(is_unused).expect("there is one role more than members");
    set_standing(label, spare, Standing::Member(role));
    role
}

fn sizes(label: &Label) -> Sizes {
    label.drives.iter().filter_map(|drive| Some((drive.role()?, drive.pages))).collect()
}
