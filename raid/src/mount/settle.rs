//! The first step of a start: committing who is in the array.

use std::rc::Rc;
use std::sync::Arc;

use remora_block::BlockError;
use remora_drives::DriveError;
use remora_loop::LocalFuture;
use uuid::Uuid;

use super::control::ControlPlane;
use super::labels::{LabelStore, OpenDrives};
use crate::context::ArrayContext;
use crate::error::{ArrayError, BlockResult};
use crate::journal::{Ring, Scan};
use crate::label::{DriveRecord, EjectReason, Label, Sweep};
use crate::layout::Layout;
use crate::members::{FaultHandler, Members, Place};
use crate::stale::Salvaged;

pub(super) const HOW_TO_ACCEPT: &str =
    "serve with --accept-journal-loss, after which some sectors read as they were before";

/// What the drives that were found have, beside the label that the mount starts from.
pub(super) struct Arrivals {
    /// The newest label as it is on the drives.
    pub newest: Label,
    pub reinstated: Option<Uuid>,
    /// Drives of the array that have missed writes.
    pub stale: OpenDrives,
}

/// Halts at a fault, so that no label is written before it is known that one may be.
struct NoBlame(Arc<dyn FaultHandler>);

impl FaultHandler for NoBlame {
    fn exclude(&self, _: Vec<(Uuid, DriveError)>) -> LocalFuture<BlockResult<()>> {
        self.halt("a second member failed while the journal was being read".into());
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
        let (members, layout) = (
            Members::new(Arc::new(NoBlame(self.faults.clone())), self.context.options.sabotage),
            Layout::new(label.geometry),
        );
        members.set_drives(self.labels.member_drives());
        for (lane, &tail) in label.journal.tails.iter().enumerate() {
            let ring = Ring::new(&layout, &label.journal, lane);
            if Scan::of(&members, &ring, &label.geometry, tail).await?.has_unknown_loss {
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
        let failures = self.labels.write_label(&newest).await?;
        let expected = next.drives.iter().filter(|drive| drive.is_in()).map(|drive| drive.id);
        let absent: Vec<Uuid> =
            expected.filter(|id| !self.labels.drives().contains_key(id)).collect();
        absent.into_iter().for_each(|id| next.eject(id, EjectReason::NotFound));
        failures.into_iter().try_for_each(|(id, error)| self.labels.eject(&mut next, id, error))?;
        if let Some(id) = reinstated {
            self.catch_up(&mut next, id).await?;
        }
        for (id, drive) in stale {
            if next.readmit(id) {
                self.labels.attach(id, drive);
            }
        }
        if next.has_vague_losses() && (next.lost.is_none() || next.scrub.is_none()) {
            next.scrub = Some(Sweep { lists_old_losses: next.lost.is_none(), ..next.new_sweep() });
        }
        self.labels.commit_locked(&lock, next).await?;
        self.labels.announce_members().await
    }

    /// A reinstated member lacks the newest label, so it gets the next one first. If another drive
    /// had that one before it, a power cut would leave it two behind, and stale.
    async fn catch_up(&self, next: &mut Label, id: Uuid) -> BlockResult<()> {
        let child = Label { generation: next.generation.next(), ..next.clone() };
        let mut failures = self.labels.write_label_to(&child, |drive| drive.id == id).await?;
        if failures.is_empty() {
            failures =
                self.labels.write_label_to(&child, |drive| drive.is_in() && drive.id != id).await?;
            *next = child;
        }
        failures.into_iter().try_for_each(|(id, error)| self.labels.eject(next, id, error))
    }
}
