//! A volume whose store is read-only.

use remora_block::Blocks;
use remora_nvme_spec::opcode::{admin, io};
use remora_nvme_spec::{Command, DataPointer, Status};

use crate::rig::{Rig, transfer};

#[test]
fn a_read_only_store_is_a_write_protected_namespace() {
    let rig = Rig::new(2, 0);
    rig.storage.ram.set_read_only(rig.storage.ram.volumes()[0].id);
    let mut host = rig.attach(1, 0);
    let data = DataPointer::sgl(DataPointer::TRANSPORT, 4096);
    host.admin.submit(Command { data, ..Command::new(admin::IDENTIFY, 1) }, &[]);
    assert_eq!(host.admin.receive().data[99], 1, "NSATTR");

    let deallocate = Command::DATASET_DEALLOCATE.into();
    let one_block = [0u32, 1, 0, 0].map(u32::to_le_bytes).concat();
    for (command, data) in [
        (transfer(io::WRITE, 0, 1), &[1; 512][..]),
        (Command::blocks(io::WRITE_ZEROES, 1, 0, 1), &[]),
        (Command { dword11: deallocate, ..Command::new(io::DATASET_MANAGEMENT, 1) }, &one_block),
        (Command::new(io::RESERVATION_REGISTER, 1), &[1; 16]),
    ] {
        assert_eq!(host.io.execute(command, data), Status::WRITE_PROTECTED, "{command:?}");
    }
    assert_eq!(host.io.read(), 0);
}
