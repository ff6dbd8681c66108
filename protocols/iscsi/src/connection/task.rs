//! One SCSI command of a session: what it asks, how far it has come, and what it holds.

use std::cmp::Ordering;

use remora_block::ByteRange;
use remora_loop::Instant;
use remora_pages::Page;
use remora_target::Deadline;
use remora_target::budget::Share;

use super::data_out::{self, DataOut};
use super::sender::Residual;
use crate::login::keys::Parameters;
use crate::scsi::{Command, Disk, Failure};
use crate::wire::{Field, Header, Pdu, flag};

pub(super) const ORDERED: u8 = 2;
pub(super) const HEAD_OF_QUEUE: u8 = 3;

pub(super) const NOTHING: ByteRange = ByteRange::new(0, 0);

pub(super) struct Task {
    pub header: Header,
    /// What is to be done, or why it has failed.
    pub plan: Result<Command, Failure>,
    pub data_out: DataOut,
    pub stage: Stage,
    pub unsolicited_pages: usize,
    pub transfer_pages: usize,
    /// The data of a WRITE that has been submitted, in case it has to be again.
    pub written: Vec<Page>,
    pub deadline: Deadline,
    /// How much data the CDB has the host send.
    data_out_bytes: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// It waits for its first burst, its turn and its buffers.
    Queued,
    /// It waits for the answer to an R2T.
    Soliciting,
    /// It is a WRITE that has its data, and waits for the session's gate to open.
    Fenced,
    /// It waits for the block layer.
    Running,
    /// It waits for its array to come back. Only a WRITE that has its data keeps its transfer buffers.
    Held,
    /// It is running still, and will never be answered.
    Aborted,
}

impl Task {
    /// The task for a command that has just come. Its first burst is charged to `unsolicited`.
    pub fn new(
        pdu: &Pdu<'_>,
        disk: &Disk,
        parameters: &Parameters,
        unsolicited: &mut Share,
        now: Instant,
    ) -> Self {
        let header = pdu.header;
        let plan = data_out::check_unsolicited(pdu, parameters).map_err(Failure::from);
        let mut plan = plan.and_then(|()| disk.accept(header.lun(), header.cdb()));
        let data_out_bytes = plan.as_ref().map_or(0, |command| command.data_out_bytes);
        let offered = header.expected_length(flag::WRITE);
        plan = plan.and_then(|command| Ok(command.fitted(offered, disk.volume())?));

        let mut unasked = plan.as_ref().map_or(NOTHING, Command::data_out);
        unasked.length = unasked.length.min(if data_out::has_unsolicited_data(&header) {
            data_out::first_burst(&header, parameters).into()
        } else {
            pdu.data.len() as u64
        });
        let mut unsolicited_pages = unasked.page_count();
        // The data is already on its way. To wait for room would be to stop reading pings too.
        if !unsolicited.try_take(unsolicited_pages) {
            // Hosts take TASK SET FULL to mean that a command of their own will make room.
            let status = if unsolicited.pages() > 0 { Failure::TaskSetFull } else { Failure::Busy };
            (plan, unsolicited_pages) = (Err(status), 0);
        }

        let wanted = plan.as_ref().map_or(NOTHING, Command::data_out);
        let data_out = DataOut::new(pdu, wanted, parameters, now);
        Self {
            header,
            plan,
            data_out,
            stage: Stage::Queued,
            unsolicited_pages,
            transfer_pages: 0,
            written: Vec::new(),
            deadline: Deadline::default(),
            data_out_bytes,
        }
    }

    pub fn attribute(&self) -> u8 {
        self.header.flags() & 7
    }

    /// The residual (RFC 7143, section 11.4.5) if the command has `data_in_bytes` for the host.
    pub fn residual(&self, data_in_bytes: u32) -> Residual {
        let (length, expected) = match (self.data_out_bytes, data_in_bytes) {
            (0, 0) => (0, self.header.get(Field::EXPECTED_LENGTH)),
            (0, length) => (length, self.header.expected_length(flag::READ)),
            (length, _) => (length, self.header.expected_length(flag::WRITE)),
        };
        let flag = match length.cmp(&expected) {
            Ordering::Greater => flag::OVERFLOW,
            Ordering::Less => flag::UNDERFLOW,
            Ordering::Equal => 0,
        };
        Residual { flag, count: length.abs_diff(expected) }
    }
}
