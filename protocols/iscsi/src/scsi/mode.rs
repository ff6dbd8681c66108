//! MODE SENSE and MODE SELECT. Two bits can be changed, for the session that changes them.

use super::command::Command;
use super::disk::{Controls, Disk};
use super::encoding::{field, number, with_length};
use super::job::Reply;
use super::sense::Sense;

const CONTROL_PAGE: u8 = 0x0a;
const ALL_PAGES: u8 = 0x3f;
const ALL_SUBPAGES: u8 = 0xff;
const WRITE_PROTECTED: u8 = 0x80;
const DPO_AND_FUA: u8 = 0x10;

/// The pages as they are by default, each with its code and length.
const PAGES: [&[u8]; 4] = [
    // Error recovery: damaged blocks are repaired by themselves (AWRE, ARRE).
    &[0x01, 10, 0xc0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
    // Caching: WCE is clear, for there is no volatile write cache.
    &[0x08, 18, 0, 0, 0xff, 0xff, 0, 0, 0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0, 0, 0, 0, 0],
    // Control: a task set for each nexus, free reordering, and TASK ABORTED status (TAS).
    &[CONTROL_PAGE, 10, 0x22, 0x10, 0, 0x40, 0, 0, 0xff, 0xff, 0, 0],
    // Informational exceptions: on, or smartd refuses the disk, and reported only on request (MRIE).
    &[0x1c, 10, 0x00, 6, 0, 0, 0, 0, 0, 0, 0, 0],
];

impl Controls {
    const CHANGEABLE: Self = Self { descriptor_sense: true, write_protect: true };

    fn of(page: &[u8]) -> Self {
        Self { descriptor_sense: page[2] & 0x04 != 0, write_protect: page[4] & 0x08 != 0 }
    }

    fn put_in(self, mut page: Vec<u8>) -> Vec<u8> {
        if page[0] == CONTROL_PAGE {
            page[2] |= u8::from(self.descriptor_sense) << 2;
            page[4] |= u8::from(self.write_protect) << 3;
        }
        page
    }
}

pub(super) fn sense(command: &Command, disk: &Disk) -> Result<Reply, Sense> {
    let cdb = &command.cdb;
    let (control, code, subpage) = (cdb[2] >> 6, cdb[2] & ALL_PAGES, cdb[3]);
    let mut pages = Vec::new();
    for default in PAGES.iter().filter(|page| code == ALL_PAGES || code == page[0]) {
        let mut page = default.to_vec();
        pages.extend(match control {
            0 => disk.controls().put_in(page),
            1 => {
                page[2..].fill(0);
                Controls::CHANGEABLE.put_in(page)
            }
            2 => page,
            _ => return Err(Sense::SAVING_NOT_SUPPORTED),
        });
    }
    if pages.is_empty() {
        return Err(Sense::invalid_field(2));
    } else if !matches!(subpage, 0 | ALL_SUBPAGES) {
        return Err(Sense::invalid_field(3));
    }

    let is_short = command.entry.cdb_length() == 6;
    let (blocks, size) = (disk.volume().block_count(), u64::from(disk.volume().block_size));
    let descriptor = match (cdb.bit(1, 3), !is_short && cdb.bit(1, 4)) {
        (true, _) => Vec::new(),
        (false, false) => [field::<4>(blocks), field(size)].concat(),
        (false, true) => [field::<8>(blocks), field(size)].concat(),
    };
    let [length] = field(descriptor.len() as u64);
    let flags = DPO_AND_FUA | if disk.is_write_protected() { WRITE_PROTECTED } else { 0 };
    Ok(if is_short {
        with_length::<1>([vec![0, 0, flags, length], descriptor, pages].concat(), 0)
    } else {
        let header = vec![0, 0, 0, flags, u8::from(length == 16), 0, 0, length];
        with_length::<2>([header, descriptor, pages].concat(), 0)
    })
}

pub(super) fn select(command: &Command, mut list: &[u8], disk: &Disk) -> Result<(), Sense> {
    let (too_short, invalid) =
        (Sense::PARAMETER_LIST_LENGTH_ERROR, Sense::INVALID_FIELD_IN_PARAMETER_LIST);
    // Pages cannot be saved.
    if command.cdb.bit(1, 0) {
        return Err(Sense::invalid_field(1));
    } else if list.is_empty() {
        return Ok(());
    }
    let header_bytes = if command.entry.cdb_length() == 6 { 4 } else { 8 };
    let header = list.split_off(..header_bytes).ok_or(too_short)?;
    let descriptor = list.split_off(..usize::from(header[header_bytes - 1])).ok_or(too_short)?;
    let keeps_block_size = |size: &[u8; 3]| number(size) == disk.volume().block_size.into();
    if !descriptor.last_chunk().is_none_or(keeps_block_size) {
        return Err(invalid);
    }

    let mut controls = disk.controls();
    while let Some(&first) = list.first() {
        // The top bit is reserved here, but hosts send back what they were given.
        let default = PAGES.iter().find(|page| page[0] == first & 0x7f).ok_or(invalid)?;
        let page = list.split_off(..default.len()).ok_or(too_short)?;
        if default[0] == CONTROL_PAGE {
            controls = Controls::of(page);
        }
        if page[1..] != controls.put_in(default.to_vec())[1..] {
            return Err(invalid);
        }
    }
    disk.set_controls(controls);
    Ok(())
}
