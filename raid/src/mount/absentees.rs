//! Whether a start can do without the members that it has not found.

use std::sync::{Arc, Mutex, PoisonError};

use remora_block::BlockError;
use remora_drives::DriveError;
use remora_loop::LocalFuture;
use uuid::Uuid;

use super::control::ControlPlane;
use crate::error::{ArrayError, BlockResult};
use crate::journal::{Ring, Scan};
use crate::label::Label;
use crate::layout::Place;
use crate::members::{FaultHandler, Members};
use crate::stale::Salvaged;

pub(super) const HOW_TO_ACCEPT: &str =
    "serve with --accept-journal-loss, after which some sectors read as they were before";

/// Only notes a fault, so that no label is written before it is known that one may be.
struct NoBlame {
    mount: Arc<dyn FaultHandler>,
    /// Only the first reactor takes this lock. It is there because handlers may cross threads.
    failed: Mutex<Vec<Uuid>>,
}

impl FaultHandler for NoBlame {
    fn exclude(&self, failures: Vec<(Uuid, DriveError)>) -> LocalFuture<BlockResult<()>> {
        let mut failed = self.failed.lock().unwrap_or_else(PoisonError::into_inner);
        failed.extend(failures.into_iter().map(|(id, _)| id));
        Box::pin(std::future::ready(Err(BlockError::Unavailable)))
    }

    fn read_stale(&self, place: Place, count: usize) -> LocalFuture<BlockResult<Vec<Salvaged>>> {
        self.mount.read_stale(place, count)
    }

    fn halt(&self, reason: String) {
        self.mount.halt(reason);
    }
}

/// Once a member is left out it is stale for good, so it is waited for if it has the only copy of
/// part of the journal.
pub(super) async fn check_journal_can_spare_absentees(
    ControlPlane { context, labels, .. }: &ControlPlane,
    mount: Arc<dyn FaultHandler>,
) -> Result<(), ArrayError> {
    let (label, mut present) = (labels.snapshot(), labels.member_set());
    let absent = label.holders().filter(|drive| labels.drive(drive.id).is_none());
    let absent: Vec<&str> = absent.map(|drive| &*drive.name).collect();
    if absent.is_empty() || context.accepts_journal_loss.get() {
        return Ok(());
    }
    let faults = Arc::new(NoBlame { mount, failed: Mutex::default() });
    let members = Members::new(faults.clone(), label.layout.clone(), context.options.sabotage);
    loop {
        members.set(present.clone());
        let missing = label.layout.roles().into_iter().filter(|&role| !members.is_readable(role));
        if missing.count() > label.layout.geometry.parity {
            let reason = "another member failed while the journal was being read";
            return Err(ArrayError::Unavailable(reason.into()));
        }
        let result = has_unknown_loss(&members, &label).await;
        let failed =
            std::mem::take(&mut *faults.failed.lock().unwrap_or_else(PoisonError::into_inner));
        if !failed.is_empty() {
            present.drives.iter_mut().for_each(|it| drop(it.take_if(|it| failed.contains(&it.id))));
        } else if result? {
            let names = absent.join(" or ");
            return Err(ArrayError::Unavailable(format!(
                "part of the journal is only on drive {names}; bring it back, or {HOW_TO_ACCEPT}"
            )));
        } else {
            return Ok(());
        }
    }
}

async fn has_unknown_loss(members: &Members, label: &Label) -> BlockResult<bool> {
    for (lane, &tail) in label.journal.tails.iter().enumerate() {
        let ring = Ring::new(&label.layout, &label.journal, lane);
        if Scan::of(members, &ring, &label.layout, tail).await?.has_unknown_loss {
            return Ok(true);
        }
    }
    Ok(false)
}
