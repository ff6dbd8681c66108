//! Submission and completion queue entries (Base, "Common Command Format").

use zerocopy::little_endian::{U16, U32, U64};

use crate::opcode;
use crate::status::Status;

layout! {
    /// A submission queue entry.
    pub struct Command[64] {
        /// OPC: one of [`opcode`].
        pub opcode: u8,
        /// FUSE in bits 1:0 and PSDT in bits 7:6.
        pub flags: u8,
        /// CID: the host's name for the command, echoed in its completion.
        pub id: U16,
        /// NSID. A fabrics command has its type in the low byte.
        pub namespace: U32,
        /// CDW2 and CDW3.
        pub dwords_2_3: U64,
        /// MPTR.
        pub metadata: U64,
        /// DPTR.
        pub data: DataPointer,
        /// CDW10.
        pub dword10: U32,
        /// CDW11.
        pub dword11: U32,
        /// CDW12.
        pub dword12: U32,
        /// CDW13.
        pub dword13: U32,
        /// CDW14.
        pub dword14: U32,
        /// CDW15.
        pub dword15: U32,
    }
}

/// A command's part in a fused operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fuse {
    /// It stands alone.
    No,
    /// It is the first of a pair.
    First,
    /// It is the second of a pair.
    Second,
    /// The value that means nothing.
    Reserved,
}

impl Command {
    /// In `flags`: the first of a fused pair.
    pub const FUSE_FIRST: u8 = 1;
    /// In `flags`: the second of a fused pair.
    pub const FUSE_SECOND: u8 = 2;
    /// In `flags`: the data pointer is an SGL descriptor, as fabrics require.
    pub const USES_SGL: u8 = 0x40;
    /// FUA, in `dword12` of a read or write: go to the medium.
    pub const FORCE_UNIT_ACCESS: u32 = 1 << 30;
    /// IDR, in `dword11` of Dataset Management: the ranges will be read together.
    pub const DATASET_READ: u32 = 1;
    /// AD, in `dword11` of Dataset Management.
    pub const DATASET_DEALLOCATE: u32 = 1 << 2;
    /// The access frequency, in bits 3:0 of a read's or write's `dword13`, of data read only once.
    pub const FREQUENCY_READ_ONCE: u32 = 6;

    /// A command with every other field zero.
    pub fn new(opcode: u8, namespace: u32) -> Self {
        Self { opcode, namespace: namespace.into(), ..Self::default() }
    }

    /// A Read, Write, Compare or Write Zeroes.
    ///
    /// # Panics
    /// Unless `count` is from 1 to 65,536.
    pub fn blocks(opcode: u8, namespace: u32, first: u64, count: u32) -> Self {
        assert!((1..=1 << 16).contains(&count), "a command cannot name {count} blocks");
        let (dword10, dword11) = split(first);
        Self { dword10, dword11, dword12: (count - 1).into(), ..Self::new(opcode, namespace) }
    }

    /// Identify, for one of [`crate::identify::select`].
    pub fn identify(select: u8, namespace: u32) -> Self {
        Self { dword10: u32::from(select).into(), ..Self::new(opcode::admin::IDENTIFY, namespace) }
    }

    /// Get Log Page, for `bytes` from `offset`: both multiples of four, and `bytes` not zero.
    pub fn get_log(log: u8, namespace: u32, offset: u64, bytes: u32) -> Self {
        let last_dword = bytes / 4 - 1;
        let (dword12, dword13) = split(offset);
        Self {
            dword10: (u32::from(log) | last_dword << 16).into(),
            dword11: (last_dword >> 16).into(),
            dword12,
            dword13,
            ..Self::new(opcode::admin::GET_LOG_PAGE, namespace)
        }
    }

    /// Set Features, for one of [`crate::feature`].
    pub fn set_feature(feature: u8, value: u32) -> Self {
        Self {
            dword10: u32::from(feature).into(),
            dword11: value.into(),
            ..Self::new(opcode::admin::SET_FEATURES, 0)
        }
    }

    /// FUSE.
    pub fn fuse(&self) -> Fuse {
        [Fuse::No, Fuse::First, Fuse::Second, Fuse::Reserved][usize::from(self.flags & 3)]
    }

    /// Whether the opcode is one whose data, if any, goes from the host to the controller.
    pub fn sends_data(&self) -> bool {
        self.fabrics_type().unwrap_or(self.opcode) & 3 == 1
    }

    /// Whether the opcode is one whose data, if any, goes from the controller to the host.
    pub fn receives_data(&self) -> bool {
        self.fabrics_type().unwrap_or(self.opcode) & 3 == 2
    }

    /// FCTYPE, if this is a fabrics command.
    pub fn fabrics_type(&self) -> Option<u8> {
        (self.opcode == opcode::FABRICS).then(|| self.namespace.to_bytes()[0])
    }

    /// SLBA.
    pub fn first_block(&self) -> u64 {
        join(self.dword10, self.dword11)
    }

    /// NLB, as a true count.
    pub fn block_count(&self) -> u32 {
        (self.dword12.get() & 0xffff) + 1
    }

    /// NUMD of Get Log Page, in bytes.
    pub fn log_bytes(&self) -> u64 {
        (u64::from(self.dword11.get() << 16 | self.dword10.get() >> 16) + 1) * 4
    }

    /// LPO of Get Log Page.
    pub fn log_offset(&self) -> u64 {
        join(self.dword12, self.dword13)
    }
}

fn split(value: u64) -> (U32, U32) {
    let [low, high]: [U32; 2] = zerocopy::transmute!(U64::new(value));
    (low, high)
}

fn join(low: U32, high: U32) -> u64 {
    u64::from(high.get()) << 32 | u64::from(low.get())
}

layout! {
    /// DPTR: two PRP entries on PCIe, or one SGL descriptor.
    pub struct DataPointer[16] {
        /// PRP1, or the descriptor's address.
        pub first: U64,
        /// PRP2, or the descriptor's length and type.
        pub second: U64,
    }
}

impl DataPointer {
    /// The SGL identifier of data inside the capsule: a data block whose address is an offset.
    pub const IN_CAPSULE: u8 = 0x01;
    /// The SGL identifier of data that the transport moves apart from the capsule.
    pub const TRANSPORT: u8 = 0x5a;

    /// Two physical region page entries.
    pub fn prp(first: u64, second: u64) -> Self {
        Self { first: first.into(), second: second.into() }
    }

    /// An SGL descriptor with address zero.
    pub fn sgl(identifier: u8, bytes: u32) -> Self {
        Self::prp(0, u64::from(identifier) << 56 | u64::from(bytes))
    }

    /// The SGL descriptor's type and subtype.
    pub fn sgl_identifier(&self) -> u8 {
        self.second.to_bytes()[7]
    }

    /// The SGL descriptor's length.
    pub fn sgl_bytes(&self) -> u32 {
        split(self.second.get()).0.get()
    }
}

layout! {
    /// A completion queue entry.
    pub struct Completion[16] {
        /// DW0 and DW1: what the command has to say.
        pub result: U64,
        /// SQHD.
        pub queue_head: U16,
        /// SQID.
        pub queue_id: U16,
        /// CID.
        pub id: U16,
        /// The status in bits 15:1, over the phase tag.
        pub status_and_phase: U16,
    }
}

impl Completion {
    /// How the command ended.
    pub fn status(&self) -> Status {
        Status(self.status_and_phase.get() >> 1)
    }

    /// P: flips each time that a PCIe controller comes round the queue.
    pub fn phase(&self) -> bool {
        self.status_and_phase.get() & 1 == 1
    }
}

layout! {
    /// One range of a Dataset Management command.
    pub struct DatasetRange[16] {
        /// Context attributes.
        pub attributes: U32,
        /// Its length in blocks: a true count.
        pub block_count: U32,
        /// Its first block.
        pub first_block: U64,
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::{FromBytes, IntoBytes};

    use super::*;

    #[test]
    fn a_read_has_the_standard_bytes() {
        let mut command = Command::blocks(opcode::io::READ, 1, 0x1122_3344_5566, 8);
        command.data = DataPointer::sgl(DataPointer::TRANSPORT, 4096);
        let bytes = command.as_bytes();
        assert_eq!(bytes[..8], [2, 0, 0, 0, 1, 0, 0, 0]);
        assert_eq!(bytes[32..40], [0, 0x10, 0, 0, 0, 0, 0, 0x5a]);
        assert_eq!(bytes[40..50], [0x66, 0x55, 0x44, 0x33, 0x22, 0x11, 0, 0, 7, 0]);
        assert_eq!((command.first_block(), command.block_count()), (0x1122_3344_5566, 8));
    }

    #[test]
    fn a_long_log_spans_two_dwords() {
        let command = Command::get_log(0x70, 0, 1 << 32 | 1024, 1 << 20);
        assert_eq!((command.dword10.get(), command.dword11.get()), (0xffff_0070, 3));
        assert_eq!((command.log_bytes(), command.log_offset()), (1 << 20, 1 << 32 | 1024));
    }

    #[test]
    fn a_completion_parts_status_from_phase() {
        let bytes = [0, 0, 0, 0, 0, 0, 0, 0, 5, 0, 1, 0, 9, 0, 0x0b, 0x85];
        let completion = Completion::read_from_bytes(&bytes).unwrap();
        assert!(completion.phase() && completion.status().is(Status::COMPARE_FAILURE));
        assert!(!completion.status().may_retry());
    }
}
