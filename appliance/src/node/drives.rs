//! What commands do to an array's drives.

use std::rc::Rc;

use remora_raid::{ArrayStatus, DriveStatus};

use super::arrays::Arrays;
use super::startup::Running;
use crate::config;
use crate::error::{Code, Result};
use crate::requests::{AddDrive, GrowArray, ReplaceDrive, WhichDrive};
use crate::status::{is_called, is_in_array};

/// Each command answers with the array's status once the change has begun.
pub struct Drives {
    arrays: Rc<Arrays>,
}

impl Drives {
    pub(super) fn new(arrays: Rc<Arrays>) -> Self {
        Self { arrays }
    }

    pub async fn add(&self, request: AddDrive) -> Result<ArrayStatus> {
        let running = self.arrays.get(request.array.as_deref())?;
        check_newcomer(&running, &request.drive)?;
        running.array.add_drive(&request.drive, request.force).await?;
        Ok(running.array.status().await)
    }

    pub async fn fail(&self, request: WhichDrive) -> Result<ArrayStatus> {
        let running = self.holder_of(&request.drive, request.array).await?;
        running.array.fail_drive(&request.drive).await?;
        Ok(running.array.status().await)
    }

    pub async fn grow(&self, request: GrowArray) -> Result<ArrayStatus> {
        let running = self.arrays.get(request.array.as_deref())?;
        request.drives.iter().try_for_each(|drive| check_newcomer(&running, drive))?;
        running.array.grow(request.drives, request.force).await?;
        Ok(running.array.status().await)
    }

    pub async fn replace(&self, request: ReplaceDrive) -> Result<ArrayStatus> {
        let ReplaceDrive { array, old, new, force } = request;
        let running = self.holder_of(&old, array).await?;
        check_newcomer(&running, &new)?;
        if !is_listed(&running, &new) {
            check_can_be_found_without(&running, &old).await?;
        }
        running.array.replace_drive(&old, &new, force).await?;
        Ok(running.array.status().await)
    }

    pub async fn remove(&self, request: WhichDrive) -> Result<ArrayStatus> {
        let running = self.holder_of(&request.drive, request.array).await?;
        check_can_be_found_without(&running, &request.drive).await?;
        running.array.remove_drive(&request.drive).await?;
        Ok(running.array.status().await)
    }

    /// The array that is `named`, or else the only one that has the drive.
    async fn holder_of(&self, drive: &str, named: Option<String>) -> Result<Rc<Running>> {
        let mut holders = self.arrays.statuses().await;
        holders.retain(|array| array.drives.iter().any(|it| is_called(it, drive)));
        let holder = holders.pop().filter(|_| holders.is_empty()).map(|array| array.name);
        self.arrays.get(named.or(holder).as_deref())
    }
}

fn is_listed(running: &Running, drive: &str) -> bool {
    running.settings.drives_and_spares().any(|listed| listed.value == drive)
}

fn check_newcomer(running: &Running, drive: &str) -> Result<()> {
    if config::is_path(drive) && !drive.starts_with('/') {
        Err(Code::Invalid.because("give the drive's whole path, from /"))
    } else if config::is_memory(drive) && !running.settings.is_in_memory() {
        Err(Code::Refused.because(format!(
            "{drive} is lost at every stop, so it cannot join array {}, whose drives last",
            running.name()
        )))
    } else {
        Ok(())
    }
}

/// A start learns where the array's drives are from the label of one that the configuration lists.
async fn check_can_be_found_without(running: &Running, leaving: &str) -> Result<()> {
    let drives = running.array.status().await.drives;
    let leads_to_array = |it: &&DriveStatus| is_in_array(it) && is_listed(running, &it.name);
    match drives.iter().filter(leads_to_array).collect::<Vec<_>>()[..] {
        [last] if is_called(last, leaving) && !running.settings.is_in_memory() => {
            Err(Code::Refused.because(format!(
                "the configuration lists no other drive of array {}, so the next start would not \
                 find it without {leaving}: list the drives that `remora status` shows, and reload",
                running.name()
            )))
        }
        _ => Ok(()),
    }
}
