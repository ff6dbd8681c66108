//! The PDUs that the target sends, and the sequence numbers that they carry (RFC 7143, 4.2.2).

use std::collections::VecDeque;
use std::ops::Range;

use remora_block::ByteRange;
use remora_net::Outbox;
use remora_pages::{PAGE_SIZE, Page};

use crate::limits;
use crate::login::Login;
use crate::login::keys::Parameters;
use crate::wire::{Field, Header, NO_TAG, flag, opcode, precedes};

/// Why a PDU is rejected.
#[derive(Clone, Copy, Debug)]
pub(super) enum Rejection {
    DataDigest = 0x02,
    ProtocolError = 0x04,
    NotSupported = 0x05,
    TooManyImmediate = 0x06,
    InvalidField = 0x09,
}

/// Where a request's CmdSN stands.
pub(super) enum Order {
    Next,
    /// A duplicate, or past the window. It is ignored.
    Outside,
    /// One before it is missing, and on a single connection can never come.
    Gap,
}

/// The data of a read.
#[derive(Clone, Copy)]
pub(super) enum Data<'a> {
    Bytes(&'a [u8]),
    /// Pages, and where the data starts in the first.
    Pages(&'a [Page], usize),
}

/// How a command's data differed from what the host expected.
#[derive(Clone, Copy)]
pub(super) struct Residual {
    pub flag: u8,
    pub count: u32,
}

pub(super) struct Sender {
    pub outbox: Outbox,
    pub parameters: Parameters,
    /// The most data that the host may put in a PDU.
    pub segment_bytes: usize,
    /// How many more commands the host could be allowed.
    pub room: u32,
    stat_sn: u32,
    exp_cmd_sn: u32,
    max_cmd_sn: u32,
    /// For each read in the outbox, where it ends there and the pages that it was charged.
    reads: VecDeque<(u64, usize)>,
    read_pages: usize,
}

impl Default for Sender {
    fn default() -> Self {
        Self {
            outbox: Outbox::default(),
            parameters: Parameters::default(),
            segment_bytes: limits::LOGIN_SEGMENT_BYTES,
            room: limits::COMMAND_WINDOW,
            stat_sn: 0,
            exp_cmd_sn: 0,
            max_cmd_sn: 0,
            reads: VecDeque::new(),
            read_pages: 0,
        }
    }
}

impl Sender {
    pub fn begin_session(&mut self, login: &Login) {
        self.parameters = login.parameters;
        if login.has_declared {
            self.segment_bytes = limits::SEGMENT_BYTES as usize;
        }
        self.stat_sn = login.stat_sn;
        self.exp_cmd_sn = login.cmd_sn();
        self.max_cmd_sn = login.cmd_sn().wrapping_add(limits::COMMAND_WINDOW - 1);
    }

    /// Places a request in the order of commands, and counts it if it is the next.
    pub fn count(&mut self, cmd_sn: u32) -> Order {
        let window = self.max_cmd_sn.wrapping_add(1).wrapping_sub(self.exp_cmd_sn);
        match cmd_sn.wrapping_sub(self.exp_cmd_sn) {
            ahead if ahead >= window => Order::Outside,
            0 => {
                self.exp_cmd_sn = cmd_sn.wrapping_add(1);
                Order::Next
            }
            _ => Order::Gap,
        }
    }

    /// Sends a PDU that takes a StatSN.
    pub fn respond(&mut self, header: Header, data: &[u8]) {
        self.notify(header, data);
        self.stat_sn = self.stat_sn.wrapping_add(1);
    }

    /// Sends a PDU that shows the next StatSN without taking it.
    pub fn notify(&mut self, header: Header, data: &[u8]) {
        let header = self.with_window(header.with(Field::STAT_SN, self.stat_sn));
        self.parameters.digests.encode(header, data, |piece| self.outbox.push_bytes(piece));
    }

    pub fn reject(&mut self, rejected: &Header, rejection: Rejection) {
        let header = Header::new(opcode::REJECT, flag::FINAL, NO_TAG);
        self.respond(header.with_bytes(2, &[rejection as u8]), &rejected.0);
    }

    /// Sends the first `length` bytes of `data`, with GOOD status in the last PDU.
    pub fn send_data(&mut self, task_tag: u32, data: Data<'_>, length: u32, residual: Residual) {
        let Parameters { peer_segment_bytes, burst_bytes, .. } = self.parameters;
        let (mut offset, mut data_sn) = (0, 0);
        while offset < length {
            let burst_end = length.min(offset - offset % burst_bytes + burst_bytes);
            let end = burst_end.min(offset + peer_segment_bytes);
            let flags = if end == burst_end { flag::FINAL } else { 0 };
            let mut header = Header::new(opcode::DATA_IN, flags, task_tag)
                .with(Field::TRANSFER_TAG, NO_TAG)
                .with(Field::DATA_SN, data_sn)
                .with(Field::BUFFER_OFFSET, offset);
            if end == length {
                header = header
                    .with_bytes(1, &[flags | flag::STATUS | residual.flag])
                    .with(Field::STAT_SN, self.stat_sn)
                    .with(Field::RESIDUAL, residual.count);
                self.stat_sn = self.stat_sn.wrapping_add(1);
            }
            self.send_segment(header, data, offset as usize..end as usize);
            (offset, data_sn) = (end, data_sn + 1);
        }
    }

    fn send_segment(&mut self, header: Header, data: Data<'_>, bytes: Range<usize>) {
        let header = self.with_window(header).with_data_length(bytes.len());
        let (digests, outbox) = (self.parameters.digests, &mut self.outbox);
        match data {
            Data::Bytes(all) => {
                digests.encode(header, &all[bytes], |piece| outbox.push_bytes(piece))
            }
            Data::Pages(pages, first_byte) => {
                let start = first_byte + bytes.start;
                let range = ByteRange::new(start as u64, bytes.len() as u64);
                let pieces = || pages[start / PAGE_SIZE..].iter().zip(range.spans());
                digests.encode_header(header, |piece| outbox.push_bytes(piece));
                pieces().for_each(|(page, span)| outbox.push_page(page.clone(), span));
                let slices = pieces().map(|(page, span)| &page[span]);
                digests.encode_trailer(slices, bytes.len(), |piece| outbox.push_bytes(piece));
            }
        }
    }

    /// Keeps `pages` charged until all that is now in the outbox has left.
    pub fn hold_until_sent(&mut self, pages: usize) {
        self.reads.push_back((self.outbox.queued(), pages));
        self.read_pages += pages;
    }

    /// How many of the pages so held have left since the last call.
    pub fn take_sent_pages(&mut self) -> usize {
        let before = self.read_pages;
        while let Some(&(_, pages)) = self.reads.front().filter(|read| read.0 <= self.outbox.sent())
        {
            self.read_pages -= pages;
            self.reads.pop_front();
        }
        before - self.read_pages
    }

    /// The unsent bytes that no budget has paid for.
    pub fn backlog(&self) -> usize {
        let unsent =
            usize::try_from(self.outbox.queued() - self.outbox.sent()).unwrap_or(usize::MAX);
        unsent.saturating_sub(self.read_pages * PAGE_SIZE)
    }

    /// A window cannot be taken back, so with less room it only stops moving.
    fn with_window(&mut self, header: Header) -> Header {
        let max_cmd_sn = self.exp_cmd_sn.wrapping_add(self.room).wrapping_sub(1);
        if precedes(self.max_cmd_sn, max_cmd_sn) {
            self.max_cmd_sn = max_cmd_sn;
        }
        header.with(Field::EXP_CMD_SN, self.exp_cmd_sn).with(Field::MAX_CMD_SN, self.max_cmd_sn)
    }
}
