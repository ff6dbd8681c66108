//! The first step of a start: committing who is in the array.

use std::rc::Rc;
use std::sync::Arc;

use remora_block::BlockError;
use remora_drives::DriveError;
use remora_loop::LocalFuture;
use uuid::Uuid;

use super::control::ControlPlane;
use super::labels::LabelStore;
use crate::assembly::Labelled;
use crate::context::ArrayContext;
use crate::error::{ArrayError, BlockResult};
use crate::journal::{Ring, Scan};
use crate::label::{DriveRecord, EjectReason, Label, Sweep};
use crate::layout::Place;
use crate::members::{FaultHandler, Members};
use crate::stale::Salvaged;

pub(super) const HOW_TO_ACCEPT: &str =
    "serve with --accept-journal-loss, after which some sectors read as they were before";

/// What the drives that were found have, beside the label that the mount starts from.
pub(super) struct Arrivals {
    /// The newest label as it is on the drives.
    pub newest: Label,
    pub reinstated: Vec<Uuid>,
    /// Drives of the array that have missed writes.
    pub stale: Vec<Labelled>,
}

/// Halts at a fault, so that no label is written before it is known that one may be.
struct NoBlame(Arc<dyn FaultHandler>);

impl FaultHandler for NoBlame {
    fn exclude(&self, _: Vec<(Uuid, DriveError)>) -> LocalFuture<BlockResult<()>> {
        self.halt("another member failed while the journal was being read".into());
        Box::pin(std::future::ready(Err(BlockError::Unavailable)))
    }

    fn read_stale(&self, place: Place, count: usize) -> LocalFuture<BlockResult<Vec<Salvaged>>> {
        self.0.read_stale(place, count)
    }

    fn halt(&self, reason: String) {
        self.0.halt(reason);
    }
}

pub(super) struct FirstCommit {
    context: Rc<ArrayContext>,
    labels: Rc<LabelStore>,
    faults: Arc<dyn FaultHandler>,
}

impl FirstCommit {
    pub(super) async fn run(
        control: &ControlPlane,
        faults: Arc<dyn FaultHandler>,
        arrivals: Arrivals,
    ) -> Result<(), ArrayError> {
        let first =
            Self { context: control.context.clone(), labels: control.labels.clone(), faults };
        first.check_journal_can_spare_absentee().await?;
        Ok(first.settle_members(arrivals).await?)
    }

    /// Once a member is left out it is stale for good, so it is waited for if it has the only
    /// copy of part of the journal.
    async fn check_journal_can_spare_absentee(&self) -> Result<(), ArrayError> {
        let label = self.labels.snapshot();
        let is_absent = |drive: &&DriveRecord| {
            drive.is_member() && !self.labels.drives().contains_key(&drive.id)
        };
        let Some(absent) = label
            .drives
            .iter()
            .find(is_absent)
            .filter(|_| !self.context.accepts_journal_loss.get())
        else {
            return Ok(());
        };
        let (faults, layout) = (Arc::new(NoBlame(self.faults.clone())), &label.layout);
        let members = Members::new(faults, layout.clone(), self.context.options.sabotage);
        members.set(self.labels.member_set());
        for (lane, &tail) in label.journal.tails.iter().enumerate() {
            let ring = Ring::new(layout, &label.journal, lane);
            if Scan::of(&members, &ring, layout, tail).await?.has_unknown_loss {
                let reason = format!(
                    "part of the journal is only on drive {}; bring it back, or {HOW_TO_ACCEPT}",
                    absent.name
                );
                return Err(ArrayError::Unavailable(reason));
            }
        }
        Ok(())
    }

    /// Commits who is in the array, before anything else is written or replayed.
    async fn settle_members(
        &self,
        Arrivals { newest, reinstated, stale }: Arrivals,
    ) -> BlockResult<()> {
        let lock = self.labels.lock().await;
        let mut next = self.labels.snapshot();
        // The newest label may have reached only some drives, and no child may come before it.
        let mut failures = self.labels.write_label(&newest).await?;
        // A reinstated member is given that generation too, but in a label that has it as a member.
        // Otherwise the next would leave it two behind, and stale, if the power failed.
        failures.extend(
            self.labels.write_label_to(&next, |drive| reinstated.contains(&drive.id)).await?,
        );
        let expected = next.drives.iter().filter(|drive| drive.is_in()).map(|drive| drive.id);
        let absent: Vec<Uuid> =
            expected.filter(|id| !self.labels.drives().contains_key(id)).collect();
        absent.into_iter().for_each(|id| next.eject(id, EjectReason::NotFound));
        failures.into_iter().try_for_each(|(id, error)| self.labels.eject(&mut next, id, error))?;
        for drive in stale {
            if next.readmit(drive.id, &drive.label) {
                self.labels.attach(drive.id, drive.open);
            }
        }
        if next.has_vague_losses() && (next.lost.is_none() || next.scrub.is_none()) {
            next.scrub = Some(Sweep { lists_old_losses: next.lost.is_none(), ..next.new_sweep() });
        }
        self.labels.commit_locked(&lock, next).await?;
        self.labels.announce_members().await
    }
}
