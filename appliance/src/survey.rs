//! Looking at what drives hold, with no array running. Nothing is written.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use remora_drives::{Drive, OpenError, Opener, SystemOpener, foreign_content};
use remora_loop::{self as reactor, LocalFuture};
use remora_pages::PAGE_BYTES;
use remora_raid::{ArrayError, Inspection};
use serde::Serialize;

use crate::appliance::with_drives;
use crate::error::Result;

/// A drive whose opening hangs must not keep the others from being reported.
const OPEN_TIMEOUT: Duration = Duration::from_secs(30);

/// A drive, and what is on it.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub size_bytes: u64,
    pub model: Option<String>,
    pub serial: Option<String>,
    /// What other software has left there, if there is no label.
    pub foreign_content: Option<String>,
    #[serde(flatten)]
    pub label: Option<Inspection>,
}

impl Finding {
    /// As in "it holds …". None if it is blank.
    pub fn content(&self) -> Option<String> {
        let ours = self.label.as_ref().map(|label| format!("Remora array {}", label.array));
        ours.or_else(|| self.foreign_content.clone())
    }
}

/// What was found on each of the drives. They are all open at once, so an opener that claims
/// drives notices one that has two names.
pub fn survey(opener: SystemOpener, names: &[String]) -> Result<Vec<Result<Finding, ArrayError>>> {
    let names = names.to_vec();
    with_drives(async move || {
        let drives = join_all(names.iter().map(|name| open(&opener, name))).await;
        let _held: Vec<_> = drives.iter().flatten().cloned().collect();
        join_all(drives.into_iter().map(async |drive| examine(drive?).await)).await
    })
}

async fn open(opener: &SystemOpener, name: &str) -> Result<Arc<dyn Drive>, ArrayError> {
    let error = remora_drives::DriveError::TimedOut;
    let opened = reactor::timeout(OPEN_TIMEOUT, opener.open(name)).await;
    Ok(opened.ok_or_else(|| ArrayError::Drive { drive: name.into(), error })??)
}

async fn examine(drive: Arc<dyn Drive>) -> Result<Finding, ArrayError> {
    let info = drive.info().clone();
    let label = remora_raid::inspect(&Opened(drive.clone()), &info.name).await?;
    let foreign_content = match label {
        Some(_) => None,
        None => foreign_content(&drive.open_queue()?, &info)
            .await
            .map_err(|error| ArrayError::Drive { drive: info.name.clone(), error })?,
    };
    let size_bytes = info.pages * PAGE_BYTES;
    Ok(Finding { size_bytes, model: info.model, serial: info.serial, foreign_content, label })
}

/// Gives a drive that is open already, since opening an NVMe controller again would reset it.
struct Opened(Arc<dyn Drive>);

impl Opener for Opened {
    fn open(&self, _: &str) -> LocalFuture<Result<Arc<dyn Drive>, OpenError>> {
        Box::pin(ready(Ok(self.0.clone())))
    }
}
