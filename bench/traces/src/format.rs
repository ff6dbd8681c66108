//! What the fields of each trace format mean.

use anyhow::{Context, Result, bail, ensure};
use remora_block::ByteRange;

use crate::request::Direction;

/// Anything larger is a misread column, and not a request.
const MAX_REQUEST_BYTES: u64 = 1 << 30;
const MAX_OFFSET_BYTES: u64 = 1 << 59;

/// How a trace's lines are laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// First sector, sectors, unused, request number; all are reads
    Arc,
    /// Time, device, first sector, sectors, 1 for a read
    Disksim,
    /// As disksim, with sizes in pages of 4 KiB
    Disksim4k,
    /// Version, time, SCSI opcode in hex, bytes, first sector
    Cloudphysics,
    /// MSR Cambridge: time, host, disk, Read or Write, first byte, bytes, response time
    Msr,
    /// ASU, first sector, bytes, r or w, time
    Spc,
    /// fio's iolog, version 2 or 3
    Fio,
}

/// What a column holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    Unused,
    /// Part of the device's name.
    Device,
    /// Where the request starts, in units of so many bytes.
    Start(u64),
    /// Its length, in units of so many bytes.
    Length(u64),
    /// DiskSim's flags, in hex.
    Flags,
    /// A SCSI operation code, in hex.
    Opcode,
    /// `Read` or `Write`, or the first letter.
    Verb,
    /// fio's action.
    Action,
}

/// A column, and the names that a header may give it.
pub type Named = (Column, &'static [&'static str]);

const TIME: Named = (Column::Unused, &["time", "timestamp"]);
const SECTOR: Named = (Column::Start(512), &["lbn", "lba", "sector", "blkno", "start"]);
const SIZE: &[&str] = &["size", "length", "len", "bytes", "sectors", "pages", "bcount"];
const DEVICE: Named = (Column::Device, &["device", "devno", "disknumber", "disk", "asu"]);
const OPERATION: &[&str] = &["op", "opcode", "type", "flags", "read"];
const OTHER: Named = (Column::Unused, &[]);

impl Format {
    /// Its columns in their usual order. Those of fio's version 2 lack the first.
    pub(super) fn columns(self) -> &'static [Named] {
        use Column::*;
        match self {
            Self::Arc => &[SECTOR, (Length(512), SIZE), OTHER, OTHER],
            Self::Disksim => &[TIME, DEVICE, SECTOR, (Length(512), SIZE), (Flags, OPERATION)],
            Self::Disksim4k => &[TIME, DEVICE, SECTOR, (Length(4096), SIZE), (Flags, OPERATION)],
            Self::Cloudphysics => &[OTHER, TIME, (Opcode, OPERATION), (Length(1), SIZE), SECTOR],
            Self::Msr => &[
                TIME,
                (Device, &["hostname", "host"]),
                DEVICE,
                (Verb, OPERATION),
                (Start(1), &["offset"]),
                (Length(1), SIZE),
                OTHER,
            ],
            Self::Spc => &[DEVICE, SECTOR, (Length(1), SIZE), (Verb, OPERATION), TIME],
            Self::Fio => &[TIME, DEVICE, (Action, &[]), (Start(1), &[]), (Length(1), &[])],
        }
    }
}

/// The request in a line's fields, unless it is neither a read nor a write. The name of its device
/// is left in `device`.
pub fn parse(
    columns: &[Column],
    fields: &[&str],
    device: &mut String,
) -> Result<Option<(Direction, ByteRange)>> {
    let (mut direction, mut range) = (Some(Direction::Read), ByteRange::new(0, 0));
    device.clear();
    for (column, &field) in columns.iter().zip(fields) {
        match *column {
            Column::Unused => {}
            Column::Device => device.extend([field, "\n"]),
            Column::Start(unit) => range.offset = bytes(field, unit, "start", MAX_OFFSET_BYTES)?,
            Column::Length(unit) => range.length = bytes(field, unit, "size", MAX_REQUEST_BYTES)?,
            _ => direction = direction_of(*column, field)?,
        }
        if direction.is_none() {
            break;
        }
    }
    Ok(direction.filter(|_| range.length > 0).map(|direction| (direction, range)))
}

fn bytes(field: &str, unit: u64, what: &str, most: u64) -> Result<u64> {
    // Tools that know only one kind of number write 8 as 8.0.
    let count: u64 = field
        .strip_suffix(".0")
        .unwrap_or(field)
        .parse()
        .ok()
        .with_context(|| format!("the {what} {field:?} is not a plain whole number"))?;
    let bytes = count.saturating_mul(unit);
    ensure!(
        bytes <= most,
        "the {what} {field} is more than {} GiB: is the format right?",
        most >> 30
    );
    Ok(bytes)
}

fn direction_of(column: Column, field: &str) -> Result<Option<Direction>> {
    let is_one_of = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(field));
    let hex = || u8::from_str_radix(field.trim_start_matches("0x"), 16).ok();
    Ok(Some(match column {
        Column::Flags => match hex() {
            Some(flags) if flags & 1 == 1 => Direction::Read,
            Some(_) => Direction::Write,
            None => bail!("{field:?} is not 1 for a read or 0 for a write"),
        },
        Column::Opcode => match hex() {
            Some(0x08 | 0x28 | 0xa8 | 0x88) => Direction::Read,
            Some(0x0a | 0x2a | 0xaa | 0x8a) => Direction::Write,
            Some(_) => return Ok(None),
            None => bail!("{field:?} is not a SCSI opcode in hex"),
        },
        _ if is_one_of(&["r", "read"]) => Direction::Read,
        _ if is_one_of(&["w", "write"]) => Direction::Write,
        Column::Action if is_one_of(&["wait", "sync", "datasync", "sync_file_range", "trim"]) => {
            return Ok(None);
        }
        _ => bail!("{field:?} is neither a read nor a write"),
    }))
}
