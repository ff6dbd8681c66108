//! The commands that the disk knows. Decoding and REPORT SUPPORTED OPERATION CODES both read this
//! table, so they cannot disagree.

use remora_reservations::Access::{self, Identify, Read, Status, Write};

use super::cdb::Cdb;
use super::encoding::with_length;
use super::sense::Sense;

/// What a command does, whatever the size of its CDB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CommandName {
    Read,
    Write,
    WriteAndVerify,
    Verify,
    OrWrite,
    CompareAndWrite,
    WriteSame,
    Unmap,
    Prefetch,
    SynchronizeCache,
    GetLbaStatus,
    ExtendedCopy,
    ReceiveCopyResults,
    TestUnitReady,
    RequestSense,
    Inquiry,
    ReportLuns,
    ReportOperationCodes,
    ReportManagementFunctions,
    ReadCapacity,
    ReadDefectData,
    ModeSense,
    ModeSelect,
    LogSense,
    StartStopUnit,
    PreventAllowRemoval,
    SendDiagnostic,
    Reserve,
    Release,
    PersistentReserveIn,
    PersistentReserveOut,
}

/// One operation code, or one service action of it.
#[derive(Debug)]
pub(crate) struct Entry {
    pub name: CommandName,
    /// What reservations must leave the host free to do (SPC-4 and SBC-3, "Reservations").
    pub access: Access,
    /// The operation code, any service action, and a mask of the CDB's other bits that are used.
    usage: &'static [u8],
}

const fn entry(name: CommandName, access: Access, usage: &'static [u8]) -> Entry {
    Entry { name, access, usage }
}

const X: u8 = 0xff;
const DPO_FUA: u8 = 0x18;
const DPO_BYTCHK: u8 = 0x16;

/// The commonest come first.
#[rustfmt::skip]
static TABLE: &[Entry] = &[
    entry(CommandName::Read, Read, &[0x28, DPO_FUA, X, X, X, X, 0, X, X, 0]),
    entry(CommandName::Write, Write, &[0x2a, DPO_FUA, X, X, X, X, 0, X, X, 0]),
    entry(CommandName::Read, Read, &[0x88, DPO_FUA, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
    entry(CommandName::Write, Write, &[0x8a, DPO_FUA, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
    entry(CommandName::Read, Read, &[0x08, 0x1f, X, X, X, 0]),
    entry(CommandName::Write, Write, &[0x0a, 0x1f, X, X, X, 0]),
    entry(CommandName::Read, Read, &[0xa8, DPO_FUA, X, X, X, X, X, X, X, X, 0, 0]),
    entry(CommandName::Write, Write, &[0xaa, DPO_FUA, X, X, X, X, X, X, X, X, 0, 0]),
    entry(CommandName::WriteAndVerify, Write, &[0x2e, 0x12, X, X, X, X, 0, X, X, 0]),
    entry(CommandName::WriteAndVerify, Write, &[0xae, 0x12, X, X, X, X, X, X, X, X, 0, 0]),
    entry(CommandName::WriteAndVerify, Write, &[0x8e, 0x12, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
    entry(CommandName::Verify, Read, &[0x2f, DPO_BYTCHK, X, X, X, X, 0, X, X, 0]),
    entry(CommandName::Verify, Read, &[0xaf, DPO_BYTCHK, X, X, X, X, X, X, X, X, 0, 0]),
    entry(CommandName::Verify, Read, &[0x8f, DPO_BYTCHK, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
    entry(CommandName::OrWrite, Write, &[0x8b, DPO_FUA, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
    entry(CommandName::CompareAndWrite, Write, &[0x89, DPO_FUA, X, X, X, X, X, X, X, X, 0, 0, 0, X, 0, 0]),
    entry(CommandName::WriteSame, Write, &[0x41, 0x08, X, X, X, X, 0, X, X, 0]),
    entry(CommandName::WriteSame, Write, &[0x93, 0x09, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
    entry(CommandName::Unmap, Write, &[0x42, 0, 0, 0, 0, 0, 0, X, X, 0]),
    entry(CommandName::Prefetch, Read, &[0x34, 0x02, X, X, X, X, 0, X, X, 0]),
    entry(CommandName::Prefetch, Read, &[0x90, 0x02, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
    entry(CommandName::SynchronizeCache, Write, &[0x35, 0x02, X, X, X, X, 0, X, X, 0]),
    entry(CommandName::SynchronizeCache, Write, &[0x91, 0x02, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
    entry(CommandName::ReadCapacity, Status, &[0x25, 0, 0, 0, 0, 0, 0, 0, 0, 0]),
    entry(CommandName::ReadCapacity, Status, &[0x9e, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0]),
    entry(CommandName::GetLbaStatus, Read, &[0x9e, 0x12, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
    entry(CommandName::ExtendedCopy, Write, &[0x83, 0x00, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0]),
    entry(CommandName::ReceiveCopyResults, Status, &[0x84, 0x00, X, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0]),
    entry(CommandName::ReceiveCopyResults, Status, &[0x84, 0x03, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0]),
    entry(CommandName::TestUnitReady, Status, &[0x00, 0, 0, 0, 0, 0]),
    entry(CommandName::RequestSense, Identify, &[0x03, 0x01, 0, 0, X, 0]),
    entry(CommandName::Inquiry, Identify, &[0x12, 0x01, X, X, X, 0]),
    entry(CommandName::ReportLuns, Identify, &[0xa0, 0, X, 0, 0, 0, X, X, X, X, 0, 0]),
    entry(CommandName::ReportOperationCodes, Status, &[0xa3, 0x0c, 0x87, X, X, X, X, X, X, X, 0, 0]),
    entry(CommandName::ReportManagementFunctions, Status, &[0xa3, 0x0d, 0x80, 0, 0, 0, X, X, X, X, 0, 0]),
    entry(CommandName::ReadDefectData, Read, &[0x37, 0, 0x1f, 0, 0, 0, 0, X, X, 0]),
    entry(CommandName::ReadDefectData, Read, &[0xb7, 0x1f, 0, 0, 0, 0, X, X, X, X, 0, 0]),
    entry(CommandName::ModeSense, Read, &[0x1a, 0x08, X, X, X, 0]),
    entry(CommandName::ModeSense, Read, &[0x5a, 0x18, X, X, 0, 0, 0, X, X, 0]),
    entry(CommandName::ModeSelect, Write, &[0x15, 0x10, 0, 0, X, 0]),
    entry(CommandName::ModeSelect, Write, &[0x55, 0x10, 0, 0, 0, 0, 0, X, X, 0]),
    entry(CommandName::LogSense, Status, &[0x4d, 0, X, X, 0, X, X, X, X, 0]),
    entry(CommandName::StartStopUnit, Status, &[0x1b, 0x01, 0, 0x0f, 0xf7, 0]),
    entry(CommandName::PreventAllowRemoval, Status, &[0x1e, 0, 0, 0, 0x03, 0]),
    entry(CommandName::SendDiagnostic, Write, &[0x1d, 0x04, 0, 0, 0, 0]),
    entry(CommandName::Reserve, Identify, &[0x16, 0, 0, 0, 0, 0]),
    entry(CommandName::Reserve, Identify, &[0x56, 0, 0, 0, 0, 0, 0, 0, 0, 0]),
    entry(CommandName::Release, Identify, &[0x17, 0, 0, 0, 0, 0]),
    entry(CommandName::Release, Identify, &[0x57, 0, 0, 0, 0, 0, 0, 0, 0, 0]),
    entry(CommandName::PersistentReserveIn, Status, &[0x5e, 0, 0, 0, 0, 0, 0, X, X, 0]),
    entry(CommandName::PersistentReserveIn, Status, &[0x5e, 1, 0, 0, 0, 0, 0, X, X, 0]),
    entry(CommandName::PersistentReserveIn, Status, &[0x5e, 2, 0, 0, 0, 0, 0, X, X, 0]),
    entry(CommandName::PersistentReserveIn, Status, &[0x5e, 3, 0, 0, 0, 0, 0, X, X, 0]),
    entry(CommandName::PersistentReserveOut, Status, &[0x5f, 0, 0, 0, 0, X, X, X, X, 0]),
    entry(CommandName::PersistentReserveOut, Status, &[0x5f, 1, X, 0, 0, X, X, X, X, 0]),
    entry(CommandName::PersistentReserveOut, Status, &[0x5f, 2, X, 0, 0, X, X, X, X, 0]),
    entry(CommandName::PersistentReserveOut, Status, &[0x5f, 3, 0, 0, 0, X, X, X, X, 0]),
    entry(CommandName::PersistentReserveOut, Status, &[0x5f, 4, X, 0, 0, X, X, X, X, 0]),
    entry(CommandName::PersistentReserveOut, Status, &[0x5f, 5, X, 0, 0, X, X, X, X, 0]),
    entry(CommandName::PersistentReserveOut, Status, &[0x5f, 6, 0, 0, 0, X, X, X, X, 0]),
];

impl Entry {
    /// The entry for `cdb`.
    pub fn of(cdb: &Cdb) -> Result<&'static Self, Sense> {
        Self::find(cdb[0], cdb.service_action().into()).ok_or_else(|| {
            let is_known = TABLE.iter().any(|entry| entry.usage[0] == cdb[0]);
            if is_known { Sense::invalid_field(1) } else { Sense::INVALID_OPERATION_CODE }
        })
    }

    fn find(opcode: u8, action: u64) -> Option<&'static Self> {
        TABLE.iter().find(|entry| {
            entry.usage[0] == opcode && entry.action().is_none_or(|own| action == own.into())
        })
    }

    fn action(&self) -> Option<u8> {
        has_service_actions(self.usage[0]).then_some(self.usage[1])
    }

    pub fn cdb_length(&self) -> u8 {
        self.usage.len().try_into().expect("at most 16")
    }
}

fn has_service_actions(opcode: u8) -> bool {
    matches!(opcode, 0x5e | 0x5f | 0x83 | 0x84 | 0x9e | 0xa3)
}

/// REPORT SUPPORTED OPERATION CODES.
pub(super) fn report(cdb: &Cdb) -> Result<Vec<u8>, Sense> {
    let has_timeouts = cdb.bit(2, 7);
    // A descriptor that specifies no timeout.
    let timeouts: &[u8] = if has_timeouts { &[0, 10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0] } else { &[] };
    let (option, opcode) = (cdb[2] & 7, cdb[3]);
    if option == 0 {
        let mut data = vec![0; 4];
        for entry in TABLE {
            let flags = u8::from(has_timeouts) << 1 | u8::from(entry.action().is_some());
            let action = entry.action().unwrap_or(0);
            data.extend([entry.usage[0], 0, 0, action, 0, flags, 0, entry.cdb_length()]);
            data.extend(timeouts);
        }
        return Ok(with_length::<4>(data, 0));
    }
    let is_known = TABLE.iter().any(|entry| entry.usage[0] == opcode);
    if option > 3 || (is_known && option == if has_service_actions(opcode) { 1 } else { 2 }) {
        return Err(Sense::invalid_field(2));
    }
    Ok(match Entry::find(opcode, cdb.number(4..6)) {
        Some(entry) => {
            let head = [0, u8::from(has_timeouts) << 7 | 0b011, 0, entry.cdb_length()];
            [&head, entry.usage, timeouts].concat()
        }
        None => vec![0, 0b001, 0, 0],
    })
}
