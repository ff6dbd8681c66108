//! What reaches the block interface, and how replies leave.

use remora_block::{ByteRange, Operation, Retention};
use remora_nvme_spec::opcode::io::{DATASET_MANAGEMENT, READ};
use remora_nvme_spec::{Command, DatasetRange, Status};
use zerocopy::IntoBytes;

use crate::rig::{Rig, transfer};

#[test]
fn ranges_to_be_read_become_prefetches_in_order_under_their_hosts_name() {
    let rig = Rig::new(1, 0);
    let firsts = (0..40u64).rev().map(|index| index * 100);
    let range = |first: u64| DatasetRange {
        first_block: first.into(),
        block_count: 8.into(),
        attributes: 0.into(),
    };
    let ranges: Vec<_> = firsts.clone().map(range).collect();
    let (dword10, dword11) = (39.into(), Command::DATASET_READ.into());
    let hint = Command { dword10, dword11, ..Command::new(DATASET_MANAGEMENT, 1) };

    let [first, second, first_again] = [1, 2, 1].map(|host| {
        assert_eq!(rig.attach(host, 0).io.execute(hint, ranges.as_bytes()), Status::SUCCESS);
        rig.storage.log.take()
    });
    let operation = first[0].0;
    assert!(matches!(operation, Operation::Prefetch { .. }));
    let expected = firsts.map(|first| (operation, ByteRange::new(first * 512, 4096)));
    assert_eq!(first, expected.collect::<Vec<_>>());
    assert_eq!(first_again, first);
    assert_ne!(second[0].0, operation);
}

#[test]
fn only_read_once_lowers_retention() {
    let rig = Rig::new(1, 0);
    let mut queue = rig.attach(1, 0).io;
    for (hint, retention) in
        [(0, Retention::Normal), (0x46, Retention::Low), (7, Retention::Normal)]
    {
        queue.execute(Command { dword13: hint.into(), ..transfer(READ, 0, 8) }, &[]);
        assert_eq!(rig.storage.log.take()[0].0, Operation::Read(retention));
    }
}

#[test]
fn replies_leave_in_halves_of_the_hosts_depth() {
    let rig = Rig::new(1, 0);
    let mut queue = rig.attach(1, 0).io;
    let mut replies_per_send = |depth: usize| {
        let capsules: Vec<_> =
            (0..depth).flat_map(|_| queue.capsule(transfer(READ, 0, 8), &[])).collect();
        queue.change(|wire| wire.sends.clear());
        queue.send(&capsules);
        let sends = queue.wire.borrow().sends.clone();
        sends.iter().map(|bytes| bytes / (24 + 4096 + 24)).collect::<Vec<_>>()
    };
    replies_per_send(32);
    assert_eq!(replies_per_send(32), [15, 15, 2], "a sixteenth would overflow the packet");
    assert_eq!(replies_per_send(16), [15, 1]);
    assert_eq!(replies_per_send(15), [15]);
    assert_eq!(replies_per_send(1), [1]);
    rig.wait(3);
    replies_per_send(8);
    assert_eq!(replies_per_send(8), [4, 4]);
}

#[test]
fn the_queues_head_wraps_round() {
    let rig = Rig::new(1, 0);
    let mut queue = rig.attach(1, 0).io;
    for commands in 2..300 {
        queue.write(0);
        let completion = queue.receive().completions[0];
        assert_eq!((completion.queue_head.get(), completion.queue_id.get()), (commands % 128, 1));
    }
}
