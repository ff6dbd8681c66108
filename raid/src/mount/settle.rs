//! The first step of a start: committing who is in the array.

use std::sync::Arc;

use uuid::Uuid;

use super::absentees::check_journal_can_spare_absentees;
use super::control::ControlPlane;
use super::labels::LabelStore;
use crate::assembly::Labelled;

use crate::error::{ArrayError, BlockResult};

use crate::label::{EjectReason, Label, Sweep};

use crate::members::FaultHandler;

/// What the drives that were found have, beside the label that the mount starts from.
pub(super) struct Arrivals {
    /// The newest label as it is on the drives.
    pub newest: Label,
    pub reinstated: Vec<Uuid>,
    /// Drives of the array that have missed writes.
    pub stale: Vec<Labelled>,
}

/// Commits who is in the array, unless the journal needs a member that is absent.
pub(super) async fn first_commit(
    control: &ControlPlane,
    faults: Arc<dyn FaultHandler>,
    arrivals: Arrivals,
) -> Result<(), ArrayError> {
    check_journal_can_spare_absentees(control, faults).await?;
    Ok(settle_members(&control.labels, arrivals).await?)
}

/// This comes before anything else is written or replayed.
async fn settle_members(
    labels: &LabelStore,
    Arrivals { newest, reinstated, stale }: Arrivals,
) -> BlockResult<()> {
    let lock = labels.lock().await;
    let mut next = labels.snapshot();
    // The newest label may have reached only some drives, and no child may come before it.
    let mut failures = labels.write_label(&newest).await?;
    // A reinstated member is given that generation too, but in a label that has it as a member.
    // Otherwise the next would leave it two behind, and stale, if the power failed.
    failures.extend(labels.write_label_to(&next, |drive| reinstated.contains(&drive.id)).await?);
    let expected = next.drives.iter().filter(|drive| drive.is_in()).map(|drive| drive.id);
    let absent: Vec<Uuid> = expected.filter(|id| !labels.drives().contains_key(id)).collect();
    absent.into_iter().for_each(|id| next.eject(id, EjectReason::NotFound));
    failures.into_iter().try_for_each(|(id, error)| labels.eject(&mut next, id, error))?;
    for drive in stale {
        if next.readmit(drive.id, &drive.label) {
            labels.attach(drive.id, drive.open);
        }
    }
    if next.has_vague_losses() && (next.lost.is_none() || next.scrub.is_none()) {
        next.scrub = Some(Sweep { lists_old_losses: next.lost.is_none(), ..next.new_sweep() });
    }
    labels.commit_locked(&lock, next).await?;
    labels.announce_members().await
}
