//! An I/O queue: reads, writes, zeroing and hints.

use std::rc::Rc;

use remora_block::{Operation, Retention};
use remora_loop::sync::Semaphore;
use remora_nvme_spec::{Command, DatasetRange, Fuse, Status};
use remora_reservations::Access;
use uuid::Uuid;
use zerocopy::FromBytes;

use super::compare::{self, FusedPair};
use super::namespace::{Namespace, locate, require_named, require_named_or_all};
use super::plan::{Answer, Plan, Reply, Work, require};
use super::reservation;
use crate::parse::{Dataset, Extent, Flow, HostBuffer, IoCommand};
use crate::registry::RegistryClient;

/// How many pieces of a queue's Dataset Management commands are under way at a time.
const PIECES_AT_ONCE: usize = 16;
/// A fence waits for the pieces that are under way, and stops the rest.
const DEALLOCATED_PIECE_BYTES: u64 = 64 << 20;

pub(super) struct IoQueue {
    registry: RegistryClient,
    namespace: Rc<Namespace>,
    fused: FusedPair,
    dataset_pieces: Semaphore,
    /// Tells this host's hints from those of others.
    hint_source: u64,
}

impl IoQueue {
    pub fn new(registry: RegistryClient, namespace: Rc<Namespace>, host_nqn: &str) -> Self {
        Self {
            registry,
            namespace,
            fused: FusedPair::default(),
            dataset_pieces: Semaphore::new(PIECES_AT_ONCE),
            hint_source: Uuid::new_v5(&Uuid::nil(), host_nqn.as_bytes()).as_u64_pair().0,
        }
    }

    #[inline]
    pub fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    /// Fails the first command of a fused pair, if one waits: the next was not its second.
    #[inline]
    pub fn break_fused_pair(&self) {
        self.fused.abandon();
    }

    #[inline]
    pub fn plan(self: &Rc<Self>, entry: &Command) -> Result<Plan, Status> {
        let (command, namespace) = (IoCommand::parse(entry), &self.namespace);
        if entry.fuse() != Fuse::No {
            return self.fused.plan(namespace, entry.fuse(), command);
        }
        self.break_fused_pair();
        let block = |flow, range, operation| {
            Ok(Plan { flow, range, work: Work::Block(operation), extra_pages: 0 })
        };
        let retention =
            |it: Extent| if it.is_read_once { Retention::Low } else { Retention::Normal };
        match command {
            IoCommand::Read(extent) => {
                block(Flow::ToHost, namespace.transfer(extent)?, Operation::Read(retention(extent)))
            }
            IoCommand::Write(extent) => {
                let operation = Operation::Write(retention(extent));
                block(Flow::FromHost, namespace.transfer(extent)?, operation)
            }
            IoCommand::WriteZeroes(extent) => {
                block(Flow::None, namespace.range(extent)?, Operation::Zero)
            }
            IoCommand::Flush(id) => {
                require_named_or_all(id)?;
                let is_allowed = namespace.reservations().allows(Access::Write);
                require(is_allowed, Status::RESERVATION_CONFLICT)?;
                // Every write that was acknowledged is durable already.
                Ok(Plan::answer(Status::SUCCESS))
            }
            IoCommand::Compare(extent) => compare::plan(namespace.clone(), extent),
            IoCommand::DatasetManagement(dataset) => {
                let (queue, aborts) = (self.clone(), namespace.reservations().aborts());
                Plan::with_bytes(HostBuffer::of(entry), async move |data| {
                    queue.manage_dataset(dataset, &data, aborts).await
                })
            }
            IoCommand::Reservation(command) => {
                let namespace = namespace.clone();
                Plan::with_bytes(HostBuffer::of(entry), async move |data| {
                    namespace.change_reservations(reservation::change(command, &data)?).await
                })
            }
            IoCommand::ReservationReport(report) => {
                let (queue, buffer) = (self.clone(), HostBuffer::of(entry));
                Plan::with_bytes(buffer, async move |_| {
                    reservation::report(&queue.registry, &queue.namespace, report, buffer).await
                })
            }
            IoCommand::Unknown => Err(Status::INVALID_OPCODE),
        }
    }

    async fn manage_dataset(&self, dataset: Dataset, data: &[u8], aborts: u64) -> Answer {
        require_named(dataset.namespace)?;
        let volume = self.namespace.volume();
        // Linux sends room for 256 ranges, however few it counts.
        let (listed, _) = <[DatasetRange]>::ref_from_prefix_with_elems(data, dataset.ranges)
            .or(Err(Status::SGL_LENGTH_INVALID))?;
        let ranges: Vec<_> = (listed.iter().filter(|range| range.block_count != 0))
            .map(|range| locate(volume, range.first_block.get(), range.block_count.get()))
            .collect::<Result<_, _>>()?;

        let (operation, piece_bytes) = if dataset.deallocate {
            (Operation::Zero, DEALLOCATED_PIECE_BYTES)
        } else if dataset.will_read {
            (Operation::Prefetch { host: self.hint_source }, u64::MAX)
        } else {
            return Ok(Reply::done());
        };
        let split = |range| self.namespace.split_by_data(range, piece_bytes);
        let mut pieces = ranges.into_iter().flat_map(split).peekable();
        while pieces.peek().is_some() {
            let group: Vec<_> = pieces.by_ref().take(PIECES_AT_ONCE).collect();
            let _permit = self.dataset_pieces.acquire(group.len()).await;
            let requests = group
                .into_iter()
                .map(|piece| self.namespace.request(operation, piece, Vec::new(), aborts));
            // Even after a failure, none may still be running when the host is answered.
            for outcome in futures_util::future::join_all(requests).await {
                outcome?;
            }
        }
        Ok(Reply::done())
    }
}

#[cfg(test)]
mod tests {
    use remora_block::ByteRange;
    use remora_nvme_spec::opcode::io::{DATASET_MANAGEMENT, READ, WRITE, WRITE_ZEROES};
    use zerocopy::IntoBytes;

    use super::*;
    use crate::command::rig::{HOST_NQN, Rig, Subsystem, carry_out, with_data};

    fn queue(rig: &Rig) -> Rc<IoQueue> {
        IoQueue::new(rig.registry.clone(), rig.namespace().clone(), HOST_NQN).into()
    }

    #[test]
    fn reads_writes_and_zeroing_become_one_block_request() {
        Rig::run(Subsystem::Volume, async |rig| {
            let plan = |opcode, namespace, first| {
                let plan = queue(&rig).plan(&Command::blocks(opcode, namespace, first, 2))?;
                let Work::Block(operation) = plan.work else { panic!("it would allocate") };
                assert_eq!(plan.range, ByteRange::new(first * 512, 1024));
                Ok((plan.flow, operation))
            };
            assert_eq!(plan(READ, 1, 3), Ok((Flow::ToHost, Operation::Read(Retention::Normal))));
            assert_eq!(
                plan(WRITE, 1, 3),
                Ok((Flow::FromHost, Operation::Write(Retention::Normal)))
            );
            assert_eq!(plan(WRITE_ZEROES, 1, 2046), Ok((Flow::None, Operation::Zero)));
            assert_eq!(plan(READ, 1, 2047), Err(Status::LBA_OUT_OF_RANGE));
            assert_eq!(plan(READ, 2, 0), Err(Status::INVALID_NAMESPACE));
        });
    }

    #[test]
    fn a_list_with_one_bad_range_deallocates_nothing() {
        Rig::run(Subsystem::Volume, async |rig| {
            let deallocate = async |firsts: [u64; 2]| {
                let list = firsts.map(|first| DatasetRange {
                    first_block: first.into(),
                    block_count: 2.into(),
                    ..DatasetRange::default()
                });
                let command = Command {
                    dword10: 1.into(),
                    dword11: 0b100.into(),
                    ..Command::new(DATASET_MANAGEMENT, 1)
                };
                carry_out(queue(&rig).plan(&with_data(command, 32)), list.as_bytes()).await.status
            };
            rig.fill(9).await;
            assert_eq!(deallocate([1, 2047]).await, Status::LBA_OUT_OF_RANGE);
            assert_eq!(rig.first_bytes().await, [9; 8]);
            assert_eq!(deallocate([1, 5]).await, Status::SUCCESS);
            assert_eq!(rig.first_bytes().await, [9, 0, 0, 9, 9, 0, 0, 9]);
        });
    }
}
