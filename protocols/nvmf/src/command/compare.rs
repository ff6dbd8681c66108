//! Compare, alone and fused with a Write (Base, 3.4.2).

use std::cell::Cell;
use std::rc::Rc;

use remora_block::{ByteRange, Operation, Outcome, Retention};
use remora_loop::sync::oneshot;
use remora_nvme_spec::{Fuse, Status};
use remora_pages::Page;

use super::namespace::Namespace;
use super::plan::{Plan, Reply, require};
use crate::limits;
use crate::parse::{Extent, Flow, IoCommand};

/// How much of the volume a Compare reads at a time.
const PIECE_BYTES: u64 = 64 << 10;

/// A Compare on its own.
pub(super) fn plan(namespace: Rc<Namespace>, extent: Extent) -> Result<Plan, Status> {
    let (range, aborts) = (namespace.transfer(extent)?, namespace.reservations().aborts());
    let plan = Plan::with_pages(Flow::FromHost, range, async move |expected| {
        let (read, mut expected) = (Operation::Read(Retention::Normal), expected.into_iter());
        for piece in range.split(PIECE_BYTES) {
            let stored = namespace.request(read, piece, Vec::new(), aborts).await?.pages;
            let mut pages = stored.iter().zip(piece.spans()).zip(&mut expected);
            let same =
                pages.all(|((stored, span), expected)| stored[span.clone()] == expected[span]);
            require(same, Status::COMPARE_FAILURE)?;
        }
        Ok(Reply::done())
    });
    // Each piece frees the host's pages for the next, so the first is all that comes on top.
    // No command is charged beyond the largest transfer, which is what a share always fits.
    let charged = (range.length + range.length.min(PIECE_BYTES)).min(limits::TRANSFER_BYTES);
    let extra_pages = ByteRange::new(0, charged - range.length).page_count();
    Ok(Plan { extra_pages, ..plan })
}

/// The previous command of a queue, if it was the first of a fused pair.
#[derive(Default)]
pub(super) struct FusedPair(Cell<Option<Box<FirstHalf>>>);

/// What a fused Write needs of the Compare before it. Dropping it fails that Compare.
struct FirstHalf {
    range: ByteRange,
    /// Cancelled if the Compare fails before its data has come.
    expected: oneshot::Receiver<Vec<Page>>,
    compare_status: oneshot::Sender<Status>,
}

impl FusedPair {
    /// Fails the first half, if there is one, with Missing Fused Command.
    #[inline]
    pub fn abandon(&self) {
        self.0.take();
    }

    pub fn plan(
        &self,
        namespace: &Rc<Namespace>,
        fuse: Fuse,
        command: IoCommand,
    ) -> Result<Plan, Status> {
        match (fuse, command, self.0.take()) {
            (Fuse::First, IoCommand::Compare(extent), _) => {
                self.plan_first_half(namespace.transfer(extent))
            }
            (Fuse::Second, IoCommand::Write(extent), Some(first)) => {
                first.plan_second_half(namespace.clone(), extent)
            }
            (Fuse::Second, IoCommand::Write(_), None) => Err(Status::MISSING_FUSED),
            _ => Err(Status::INVALID_FIELD),
        }
    }

    fn plan_first_half(&self, range: Result<ByteRange, Status>) -> Result<Plan, Status> {
        let ((send_expected, expected), (compare_status, await_status)) =
            (oneshot::channel(), oneshot::channel());
        let first_half =
            FirstHalf { range: range.unwrap_or(ByteRange::new(0, 0)), expected, compare_status };
        // Left even if this half is refused, so that the other learns that it failed.
        self.0.set(Some(Box::new(first_half)));
        require(range?.page_count() == 1, Status::ATOMIC_UNIT_EXCEEDED)?;
        Ok(Plan::with_pages(Flow::FromHost, range?, async move |pages| {
            let _unless_missing = send_expected.send(pages);
            Ok(await_status.await.unwrap_or(Status::MISSING_FUSED).into())
        }))
    }
}

impl FirstHalf {
    fn plan_second_half(self, namespace: Rc<Namespace>, extent: Extent) -> Result<Plan, Status> {
        let Self { range, expected, compare_status } = self;
        require(!compare_status.is_canceled(), Status::FAILED_FUSED)?;
        if namespace.transfer(extent) != Ok(range) {
            let _ = compare_status.send(Status::INVALID_FIELD);
            return Err(Status::INVALID_FIELD);
        }
        let aborts = namespace.reservations().aborts();
        let compare_status = CompareStatus(Some(compare_status));
        Ok(Plan::with_pages(Flow::FromHost, range, async move |new| {
            let mut pages = expected.await.or(Err(Status::FAILED_FUSED))?;
            pages.extend(new);
            let completion =
                namespace.request(Operation::CompareAndWrite, range, pages, aborts).await;
            let status = match completion.map(|completion| completion.result) {
                Ok(Ok(Outcome::Miscompare { .. })) => Status::COMPARE_FAILURE,
                Ok(_) => Status::SUCCESS,
                Err(status) => status,
            };
            compare_status.give(status);
            // SPDK's host takes whichever completion comes first for the Compare's.
            remora_loop::yield_now().await;
            require(status.is_success(), Status::FAILED_FUSED).map(|()| Reply::done())
        }))
    }
}

/// Ends the Compare of a pair. If the Write is damaged on its way, the Compare fails with it.
struct CompareStatus(Option<oneshot::Sender<Status>>);

impl CompareStatus {
    fn give(mut self, status: Status) {
        self.0.take().map(|sender| sender.send(status));
    }
}

impl Drop for CompareStatus {
    fn drop(&mut self) {
        self.0.take().map(|sender| sender.send(Status::FAILED_FUSED));
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join;

    use super::*;
    use crate::command::rig::{Rig, Subsystem, carry_out};

    const BLOCK: Extent = Extent { namespace: 1, first_block: 0, blocks: 1, is_read_once: false };

    /// The statuses of a Compare with all `expected`, and of its Write of all 2.
    async fn run_pair(
        rig: &Rig,
        compared: Extent,
        expected: u8,
        written: Extent,
    ) -> (Status, Status) {
        let pair = FusedPair::default();
        let compare = pair.plan(rig.namespace(), Fuse::First, IoCommand::Compare(compared));
        let write = pair.plan(rig.namespace(), Fuse::Second, IoCommand::Write(written));
        let (compare, write) =
            join(carry_out(compare, &[expected; 512]), carry_out(write, &[2; 512])).await;
        (compare.status, write.status)
    }

    #[test]
    fn the_write_lands_only_if_both_halves_are_right() {
        Rig::run(Subsystem::Volume, async |rig| {
            rig.fill(1).await;
            let (elsewhere, large) =
                (Extent { first_block: 1, ..BLOCK }, Extent { blocks: 9, ..BLOCK });
            for (compared, expected, written, statuses) in [
                (BLOCK, 0, BLOCK, (Status::COMPARE_FAILURE, Status::FAILED_FUSED)),
                (BLOCK, 1, elsewhere, (Status::INVALID_FIELD, Status::INVALID_FIELD)),
                (large, 1, large, (Status::ATOMIC_UNIT_EXCEEDED, Status::FAILED_FUSED)),
            ] {
                assert_eq!(run_pair(&rig, compared, expected, written).await, statuses);
                assert_eq!(rig.first_bytes().await, [1; 8]);
            }
            assert_eq!(run_pair(&rig, BLOCK, 1, BLOCK).await, (Status::SUCCESS, Status::SUCCESS));
            assert_eq!(rig.first_bytes().await, [2, 1, 1, 1, 1, 1, 1, 1]);
        });
    }

    #[test]
    fn halves_that_another_command_parts_both_miss_the_other() {
        Rig::run(Subsystem::Volume, async |rig| {
            let pair = FusedPair::default();
            let compare = pair.plan(rig.namespace(), Fuse::First, IoCommand::Compare(BLOCK));
            pair.abandon();
            let write = pair.plan(rig.namespace(), Fuse::Second, IoCommand::Write(BLOCK));
            for half in [compare, write] {
                assert_eq!(carry_out(half, &[0; 512]).await.status, Status::MISSING_FUSED);
            }
        });
    }
}
