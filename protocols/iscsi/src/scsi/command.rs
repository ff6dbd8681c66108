//! A CDB, checked and decoded as far as the transport needs before any data moves.

use remora_block::{ByteRange, MAX_TRANSFER_BYTES, Operation, Retention, Volume};
use remora_pages::PAGE_BYTES;
use remora_reservations::Access;

use super::cdb::Cdb;
use super::sense::Sense;
use super::table::{CommandName, Entry};

/// The most blocks in one WRITE SAME, so that it ends well within a host's time-out.
pub(super) const MAX_WRITE_SAME_BLOCKS: u64 = 32768;
/// One block never straddles two pages, and a page is what the block layer can swap atomically.
pub(super) const MAX_COMPARE_AND_WRITE_BLOCKS: u8 = 1;
const MAX_PARAMETER_BYTES: u64 = 65535;
/// The most pages that one block request touches.
const TRANSFER_PAGES: usize = (MAX_TRANSFER_BYTES / PAGE_BYTES) as usize + 1;

/// VERIFY's BYTCHK: the host sends every block, or one that all must equal.
pub(super) const CHECK_EACH: u8 = 1;
pub(super) const CHECK_SAME: u8 = 3;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Command {
    pub(super) entry: &'static Entry,
    pub(super) cdb: Cdb,
    /// The disk's count of aborts when the command came.
    pub(super) epoch: u64,
    /// Whether it went to a logical unit that does not exist.
    pub(super) is_stray: bool,
    /// The part of the volume that the CDB names, if it names one.
    pub range: ByteRange,
    pub data_out_bytes: u32,
}

/// The bytes of `count` blocks from `lba`, if the volume has them all.
pub(super) fn block_range(lba: u64, count: u64, volume: &Volume) -> Result<ByteRange, Sense> {
    let size = u64::from(volume.block_size);
    let range = ByteRange::new(lba.saturating_mul(size), count.saturating_mul(size));
    range.is_sectors_within(volume.size()).then_some(range).ok_or(Sense::LBA_OUT_OF_RANGE)
}

fn require(condition: bool, cdb_byte: u8) -> Result<(), Sense> {
    condition.then_some(()).ok_or(Sense::invalid_field(cdb_byte))
}

impl Command {
    pub(super) fn decode(entry: &'static Entry, cdb: Cdb, volume: &Volume) -> Result<Self, Sense> {
        let range = ByteRange::new(0, 0);
        let mut command = Self { entry, cdb, epoch: 0, is_stray: false, range, data_out_bytes: 0 };
        // Neither NACA nor linked commands.
        let control = entry.cdb_length() - 1;
        require(cdb[usize::from(control)] & 0x07 == 0, control)?;
        let data_out_bytes = match entry.name {
            CommandName::Read
            | CommandName::Write
            | CommandName::WriteAndVerify
            | CommandName::Verify
            | CommandName::OrWrite => command.decode_transfer(volume)?,
            CommandName::CompareAndWrite => {
                require(cdb[1] >> 5 == 0, 1)?;
                require(cdb[13] <= MAX_COMPARE_AND_WRITE_BLOCKS, 13)?;
                command.range = block_range(cdb.number(2..10), cdb[13].into(), volume)?;
                2 * command.range.length
            }
            CommandName::WriteSame => command.decode_write_same(volume)?,
            CommandName::Prefetch | CommandName::SynchronizeCache => {
                command.range = command.range_or_rest(volume)?;
                0
            }
            CommandName::Unmap => require(!cdb.bit(1, 0), 1).map(|()| command.length_field())?,
            CommandName::ModeSelect | CommandName::ExtendedCopy => command.length_field(),
            CommandName::PersistentReserveOut => cdb.number(5..9),
            _ => 0,
        };
        if command.range.length == 0 && data_out_bytes > MAX_PARAMETER_BYTES {
            return Err(Sense::PARAMETER_LIST_LENGTH_ERROR);
        }
        command.data_out_bytes = data_out_bytes.try_into().expect("at most one transfer");
        Ok(command)
    }

    /// The command as it can run on the `offered` bytes that the host says it will send.
    pub fn fitted(mut self, offered: u32, volume: &Volume) -> Result<Self, Sense> {
        match self.entry.name {
            _ if offered == self.data_out_bytes => {}
            // Their data is not simply the blocks, so a wrong amount shows a misunderstanding.
            CommandName::CompareAndWrite | CommandName::WriteSame => {
                return Err(Sense::invalid_field(self.count_byte()));
            }
            _ if offered > self.data_out_bytes => {}
            // The residual tells the host how much was left out.
            CommandName::Write | CommandName::WriteAndVerify
                if offered.is_multiple_of(volume.block_size) =>
            {
                (self.data_out_bytes, self.range.length) = (offered, offered.into());
            }
            _ => return Err(Sense::INVALID_FIELD_IN_COMMAND_UNIT),
        }
        Ok(self)
    }

    /// How the host's data is to lie in pages: as the volume's own, if it is the range's blocks.
    pub fn data_out(&self) -> ByteRange {
        let is_blocks = match self.entry.name {
            CommandName::Write | CommandName::WriteAndVerify | CommandName::OrWrite => true,
            CommandName::Verify => self.byte_check() == CHECK_EACH,
            _ => false,
        };
        ByteRange::new(if is_blocks { self.range.offset } else { 0 }, self.data_out_bytes.into())
    }

    /// The most pages that the command holds at once, with all that it fans out to. A job that
    /// may have to wait counts one more for itself.
    pub fn buffer_pages(&self) -> usize {
        let (sent, blocks) = (self.data_out().page_count(), self.range.page_count());
        sent + match self.entry.name {
            CommandName::Write => 0,
            CommandName::Read => blocks,
            // The stored blocks, and a page of what they should be.
            CommandName::Verify | CommandName::WriteAndVerify => 1 + blocks + 1,
            // A stored page, and one or two that are made from the host's data.
            CommandName::OrWrite | CommandName::CompareAndWrite => 1 + 3,
            // To the array, each piece is as much work as a WRITE.
            CommandName::WriteSame if sent > 0 => 1 + blocks.min(TRANSFER_PAGES),
            // A piece as it was read, and as it is written.
            CommandName::ExtendedCopy => 1 + sent + 2 * TRANSFER_PAGES,
            // A copy of the list, and its ranges.
            CommandName::Unmap => 1 + 2 * sent,
            CommandName::WriteSame
            | CommandName::Prefetch
            | CommandName::GetLbaStatus
            | CommandName::LogSense => 1,
            CommandName::Reserve | CommandName::Release | CommandName::PersistentReserveOut => 1,
            _ => 0,
        }
    }

    /// The one block request that is the whole of a READ or WRITE.
    pub fn simple_operation(&self) -> Option<Operation> {
        match self.entry.name {
            CommandName::Read => Some(Operation::Read(self.retention())),
            CommandName::Write => Some(Operation::Write(self.retention())),
            _ => None,
        }
    }

    /// What DPO asks for. FUA needs nothing: writes are durable, and the cache is clean.
    pub(super) fn retention(&self) -> Retention {
        let has_dpo = self.entry.cdb_length() > 6 && self.cdb.bit(1, 4);
        if has_dpo { Retention::Low } else { Retention::Normal }
    }

    /// Whether the command changes data, which write protection forbids.
    pub(super) fn changes_data(&self) -> bool {
        self.entry.access == Access::Write
            && !matches!(
                self.entry.name,
                CommandName::SynchronizeCache
                    | CommandName::ModeSelect
                    | CommandName::SendDiagnostic
            )
    }

    pub(super) fn byte_check(&self) -> u8 {
        self.cdb[1] >> 1 & 3
    }

    /// The transfer, parameter list or allocation length, where a CDB of its size usually has it.
    pub(super) fn length_field(&self) -> u64 {
        match self.entry.cdb_length() {
            6 => self.cdb.number(4..5),
            10 => self.cdb.number(7..9),
            12 => self.cdb.number(6..10),
            _ => self.cdb.number(10..14),
        }
    }

    fn count_byte(&self) -> u8 {
        match self.entry.cdb_length() {
            6 => 4,
            10 => 7,
            12 => 6,
            _ => 10,
        }
    }

    pub(super) fn lba(&self) -> u64 {
        match self.entry.cdb_length() {
            6 => self.cdb.number(1..4) & 0x1f_ffff,
            16 => self.cdb.number(2..10),
            _ => self.cdb.number(2..6),
        }
    }

    /// The range of a command whose count of zero means "to the last block".
    fn range_or_rest(&self, volume: &Volume) -> Result<ByteRange, Sense> {
        let count = match self.length_field() {
            0 => volume.block_count().saturating_sub(self.lba()).max(1),
            count => count,
        };
        block_range(self.lba(), count, volume)
    }

    fn decode_transfer(&mut self, volume: &Volume) -> Result<u64, Sense> {
        let is_short = self.entry.cdb_length() == 6;
        // There is no protection information.
        require(is_short || self.cdb[1] >> 5 == 0, 1)?;
        let count = if is_short && self.length_field() == 0 { 256 } else { self.length_field() };
        self.range = block_range(self.lba(), count, volume)?;
        require(self.range.length <= MAX_TRANSFER_BYTES, self.count_byte())?;
        match (self.entry.name, self.byte_check()) {
            (CommandName::Read, _) | (CommandName::Verify, 0) => Ok(0),
            (CommandName::Verify, CHECK_SAME) => {
                Ok(self.range.length.min(volume.block_size.into()))
            }
            (CommandName::Verify | CommandName::WriteAndVerify, 2..) => {
                Err(Sense::invalid_field(1))
            }
            _ => Ok(self.range.length),
        }
    }

    fn decode_write_same(&mut self, volume: &Volume) -> Result<u64, Sense> {
        const UNMAP: u8 = 0x08;
        let no_data_out = u8::from(self.entry.cdb_length() == 16);
        require(self.cdb[1] & !(UNMAP | no_data_out) == 0, 1)?;
        // A count of zero would mean "to the last block". WSNZ tells hosts that it is refused.
        require((1..=MAX_WRITE_SAME_BLOCKS).contains(&self.length_field()), self.count_byte())?;
        self.range = block_range(self.lba(), self.length_field(), volume)?;
        Ok(if self.cdb.bit(1, 0) { 0 } else { volume.block_size.into() })
    }
}
