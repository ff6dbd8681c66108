//! A volume as one queue sees it: where its blocks are, and what the host may do to them now.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use remora_block::{BlockError, ByteRange, Completion, Operation, Request, Volume, VolumeId};
use remora_loop::sync::Event;
use remora_nvme_spec::{ALL_NAMESPACES, Status};
use remora_pages::{PAGE_BYTES, Page};
use remora_reservations::{
    Access, Attachment, Command as Change, Host, ReservationError, Reservations,
};
use remora_target::fence::changes;
use remora_target::{Deadline, Hold};

use super::lifecycle::Lifecycle;
use super::plan::{Answer, Reply, require, status_of};
use crate::limits;
use crate::parse::Extent;
use crate::registry::Controller;

/// The identifier of every subsystem's one namespace.
pub(super) const NAMESPACE: u32 = 1;

pub(super) struct Namespace {
    volume: Arc<Volume>,
    reservations: Attachment,
    controller: Arc<Controller>,
    lifecycle: Rc<Lifecycle>,
    hold: Hold,
    /// Notified when a fence may have been lifted.
    unfenced: Event,
}

/// Checks the NSID of a command that must name the namespace.
#[inline]
pub(super) fn require_named(id: u32) -> Result<(), Status> {
    require(id == NAMESPACE, Status::INVALID_NAMESPACE)
}

/// Checks the NSID of a command that may also name all of them.
pub(super) fn require_named_or_all(id: u32) -> Result<(), Status> {
    require(id == NAMESPACE || id == ALL_NAMESPACES, Status::INVALID_NAMESPACE)
}

impl Namespace {
    /// `None` on a discovery controller.
    pub async fn attach(
        reservations: Reservations,
        controller: Arc<Controller>,
        lifecycle: Rc<Lifecycle>,
        hold: Hold,
    ) -> Result<Option<Rc<Self>>, ReservationError> {
        let Some(volume) = controller.volume.clone() else { return Ok(None) };
        let host = Host::Nvme(controller.host.id.into_bytes());
        let (reservations, unfenced) =
            (reservations.attach(volume.id, host).await?, Event::default());
        Ok(Some(Rc::new(Self { volume, reservations, controller, lifecycle, hold, unfenced })))
    }

    pub fn volume(&self) -> &Volume {
        &self.volume
    }

    #[inline]
    pub fn reservations(&self) -> &Attachment {
        &self.reservations
    }

    /// Whether changes to the volume must wait.
    #[inline]
    pub fn is_fenced(&self) -> bool {
        self.controller.fences.are_up()
    }

    /// Has the requests that wait for a fence look again.
    pub fn wake_fenced(&self) {
        self.unfenced.notify();
    }

    /// The range of a command that carries its blocks as data.
    #[inline]
    pub fn transfer(&self, extent: Extent) -> Result<ByteRange, Status> {
        let range = self.range(extent)?;
        require(range.length <= limits::TRANSFER_BYTES, Status::INVALID_FIELD).and(Ok(range))
    }

    #[inline]
    pub fn range(&self, extent: Extent) -> Result<ByteRange, Status> {
        require_named(extent.namespace)?;
        locate(&self.volume, extent.first_block, extent.blocks)
    }

    /// Whether the host may do `operation` now, in a command that came after `aborts` pre-emptions.
    /// Submit in the same poll, or a reservation could slip in between.
    #[inline]
    pub fn permit(&self, operation: Operation, aborts: u64) -> Result<VolumeId, Status> {
        let Self { volume, reservations, .. } = self;
        let access = if changes(operation) { Access::Write } else { Access::Read };
        require(access == Access::Read || !self.controller.read_only, Status::WRITE_PROTECTED)?;
        require(reservations.allows(access), Status::RESERVATION_CONFLICT)?;
        require(reservations.aborts() == aborts, Status::ABORT_REQUESTED)?;
        Ok(volume.id)
    }

    /// Cuts a range at multiples of `unit` bytes, but not before a piece may hold data.
    pub fn split_by_data(&self, range: ByteRange, unit: u64) -> impl Iterator<Item = ByteRange> {
        split_by_data(range, unit, |pages| self.hold.blocks().next_data(self.volume.id, pages))
    }

    /// Runs one request on behalf of a task, and gives its completion if it succeeded.
    pub async fn request(
        &self,
        operation: Operation,
        range: ByteRange,
        pages: Vec<Page>,
        aborts: u64,
    ) -> Result<Completion, Status> {
        let is_ready = || self.lifecycle.is_ready();
        let is_fenced = || is_ready() && changes(operation) && self.is_fenced();
        let until_unfenced = async || self.unfenced.until(|| !is_fenced()).await;
        let check = || {
            require(is_ready(), Status::ABORT_REQUESTED)?;
            self.permit(operation, aborts).map(drop)
        };
        let request = Request { tag: 0, volume: self.volume.id, range, operation, pages };
        let completion = self.hold.request(request, until_unfenced, check).await?;
        completion.result.map_err(status_of)?;
        Ok(completion)
    }

    /// Changes the reservations, and is held like any request while the array is down.
    pub async fn change_reservations(&self, change: Change) -> Answer {
        let check = || require(self.lifecycle.is_ready(), Status::ABORT_REQUESTED);
        check()?;
        require(!self.controller.read_only, Status::WRITE_PROTECTED)?;
        let mut deadline = Deadline::default();
        let outcome = loop {
            match self.reservations.execute(change).await {
                Err(ReservationError::Storage(BlockError::Unavailable))
                    if self.hold.wait(self.volume.id, &mut deadline, check).await? => {}
                outcome => break outcome,
            }
        };
        outcome.map(|()| Reply::done()).map_err(|error| match error {
            ReservationError::Conflict => Status::RESERVATION_CONFLICT,
            ReservationError::WrongKind | ReservationError::NoKind | ReservationError::ZeroKey => {
                Status::INVALID_FIELD
            }
            ReservationError::Full | ReservationError::Unreadable => Status::INTERNAL_ERROR,
            ReservationError::Storage(error) => status_of(error),
        })
    }
}

#[inline]
pub(super) fn locate(volume: &Volume, first_block: u64, count: u32) -> Result<ByteRange, Status> {
    let block_size = u64::from(volume.block_size);
    let offset = first_block.checked_mul(block_size).ok_or(Status::LBA_OUT_OF_RANGE)?;
    let range = ByteRange::new(offset, u64::from(count) * block_size);
    require(range.is_sectors_within(volume.size()), Status::LBA_OUT_OF_RANGE).and(Ok(range))
}

fn split_by_data(
    mut rest: ByteRange,
    unit: u64,
    next_data: impl Fn(Range<u64>) -> Option<u64>,
) -> impl Iterator<Item = ByteRange> {
    std::iter::from_fn(move || {
        (rest.length > 0).then(|| {
            let border = next_data(rest.pages())
                .map(|page| (page * PAGE_BYTES / unit + 1).saturating_mul(unit));
            let end = border.unwrap_or(u64::MAX).min(rest.end());
            let piece = ByteRange::new(rest.offset, end - rest.offset);
            rest = ByteRange::new(end, rest.end() - end);
            piece
        })
    })
}

#[cfg(test)]
mod tests {
    use remora_block::RamBlocks;

    use super::*;

    #[test]
    fn blocks_past_the_end_are_refused_even_if_their_offset_wraps() {
        let volume = RamBlocks::default().add("vol0", 1 << 20, 512);
        assert_eq!(locate(&volume, 2047, 1), Ok(ByteRange::new(2047 * 512, 512)));
        for (first, count) in [(2047, 2), (2048, 1), (1 << 55, 1), (u64::MAX >> 9, 2)] {
            assert_eq!(locate(&volume, first, count), Err(Status::LBA_OUT_OF_RANGE));
        }
    }

    #[test]
    fn a_piece_stretches_over_empty_space_and_holds_at_most_a_unit_of_data() {
        let data = |mut pages: Range<u64>| pages.find(|page| [0, 41, 44].contains(page));
        let pieces =
            split_by_data(ByteRange::new(512, 100 * PAGE_BYTES - 512), 4 * PAGE_BYTES, data);
        assert_eq!(
            pieces.map(|piece| piece.pages()).collect::<Vec<_>>(),
            [0..4, 4..44, 44..48, 48..100]
        );
    }
}
