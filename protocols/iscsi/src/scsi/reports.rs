//! The small reports: sense, LUNs, capacity, defects and logs.

use remora_block::Volume;

use super::cdb::Cdb;
use super::command::Command;
use super::disk::{Disk, LUN_ZERO};
use super::encoding::{field, with_length};
use super::job::Reply;
use super::sense::Sense;

const SUPPORTED_LOGS: u8 = 0x00;
const READ_ERRORS_LOG: u8 = 0x03;
const PROVISIONING_LOG: u8 = 0x0c;
const STATISTICS_LOG: u8 = 0x19;
const EXCEPTIONS_LOG: u8 = 0x2f;
const LOGS: [u8; 5] =
    [SUPPORTED_LOGS, READ_ERRORS_LOG, PROVISIONING_LOG, STATISTICS_LOG, EXCEPTIONS_LOG];

pub(super) fn sense(command: &Command, disk: &Disk) -> Reply {
    let sense = if command.is_stray {
        Sense::LOGICAL_UNIT_NOT_SUPPORTED
    } else {
        disk.take_attention().unwrap_or(Sense::NONE)
    };
    sense.encode(command.cdb.bit(1, 0))
}

pub(super) fn luns(cdb: &Cdb) -> Result<Reply, Sense> {
    match cdb[2] {
        0 | 2 => Ok([[0, 0, 0, 8, 0, 0, 0, 0], LUN_ZERO].concat()),
        // Well-known logical units only, and there are none.
        1 => Ok(vec![0; 8]),
        _ => Err(Sense::invalid_field(2)),
    }
}

pub(super) fn management_functions(cdb: &Cdb) -> Reply {
    // ABORT TASK, ABORT TASK SET, CLEAR TASK SET and LOGICAL UNIT RESET.
    let mut data = vec![0xd8, 0, 0, 0];
    data.resize(if cdb.bit(2, 7) { 16 } else { 4 }, 0);
    with_length::<1>(data, 3)
}

/// The physical block is the logical one: hosts take it for what a power cut cannot tear, and the
/// array promises that of no more. The block limits page asks for whole pages instead.
pub(super) fn capacity(command: &Command, volume: &Volume) -> Reply {
    let (last, size) = (volume.block_count().saturating_sub(1), volume.block_size.to_be_bytes());
    if command.entry.cdb_length() == 10 {
        return [field(last), size].concat();
    }
    // LBPME and LBPRZ: blocks can be unmapped, and then read as zeros.
    let mut data = [&last.to_be_bytes()[..], &size, &[0, 0, 0xc0]].concat();
    data.resize(32, 0);
    data
}

/// The lists that were asked for, in the format that was asked for, and empty.
pub(super) fn defects(command: &Command) -> Reply {
    match command.entry.cdb_length() {
        10 => vec![0, command.cdb[2] & 0x1f, 0, 0],
        _ => vec![0, command.cdb[1] & 0x1f, 0, 0, 0, 0, 0, 0],
    }
}

pub(super) async fn log(cdb: &Cdb, disk: &Disk) -> Result<Reply, Sense> {
    if cdb.bit(1, 0) {
        return Err(Sense::invalid_field(1));
    } else if cdb[3] != 0 {
        return Err(Sense::invalid_field(3));
    }
    let code = cdb[2] & 0x3f;
    let parameter =
        |code: u8, value: &[u8]| with_length::<1>([&[0, code, 0x02, 0], value].concat(), 3);
    let counters = disk.blocks().counters(disk.volume().id);
    let body = match code {
        SUPPORTED_LOGS => LOGS.into(),
        READ_ERRORS_LOG => {
            let counters = counters.await;
            let processed = parameter(5, &counters.bytes_read.to_be_bytes());
            [processed, parameter(6, &counters.medium_errors.to_be_bytes())].concat()
        }
        // No resource is counted, for none can run out.
        PROVISIONING_LOG => Vec::new(),
        STATISTICS_LOG => {
            let (counters, size) = (counters.await, u64::from(disk.volume().block_size));
            let (written, read) = (counters.bytes_written / size, counters.bytes_read / size);
            let values = [counters.reads, counters.writes, written, read, 0, 0, 0, 0];
            parameter(1, values.map(u64::to_be_bytes).as_flattened())
        }
        // A binary list: no failure is predicted, and there is no temperature.
        EXCEPTIONS_LOG => vec![0, 0, 0x03, 4, 0, 0, 0xff, 0xff],
        _ => return Err(Sense::invalid_field(2)),
    };
    Ok(with_length::<2>([vec![code, 0, 0, 0], body].concat(), 2))
}
