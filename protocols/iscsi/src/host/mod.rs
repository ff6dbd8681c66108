//! A small initiator for tests and benchmarks. It runs on a plain thread, not on a reactor.
//!
//! [`Initiator::execute`] blocks for one command. For load, [`Initiator::read`] and
//! [`Initiator::write`] only queue, and [`Initiator::poll`] moves the bytes.

mod login;
mod response;
mod stream;

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{TcpStream, ToSocketAddrs};

pub use crate::login::chap::ChapAlgorithm;
pub use crate::login::keys::Parameters;
use crate::wire::{Field, Header, NO_TAG, Pdu, flag, opcode, precedes, text};
pub use login::LoginOptions;
pub use response::{HostError, Response};
use stream::Stream;

/// The tag of the commands that block. Callers choose smaller ones.
const OWN_TAG: u32 = NO_TAG - 1;

/// What [`Initiator::poll`] found.
#[derive(Debug)]
#[allow(missing_docs, reason = "the fields are described with their variants")]
pub enum Event<'a> {
    /// Some of a command's data, from `offset` in it.
    Data { tag: u32, offset: u32, bytes: &'a [u8] },
    /// The end of a command. A `status` of 0 is GOOD.
    Done { tag: u32, status: u8, sense: &'a [u8] },
}

/// The size of a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capacity {
    /// The number of logical blocks.
    pub blocks: u64,
    /// The bytes in each.
    pub block_size: u32,
}

/// A session that has logged in.
pub struct Initiator {
    stream: Stream,
    commands: Commands,
    block_size: u32,
}

/// The session's state apart from its socket.
#[derive(Default)]
struct Commands {
    parameters: Parameters,
    lun: [u8; 8],
    cmd_sn: u32,
    max_cmd_sn: u32,
    exp_stat_sn: u32,
    output: Vec<u8>,
    /// Commands that wait for the window to open.
    waiting: VecDeque<(Header, Vec<u8>)>,
    /// The data of the writes that R2Ts have yet to ask for.
    writes: BTreeMap<u32, Vec<u8>>,
}

impl Initiator {
    /// Connects and logs in.
    pub fn connect(address: impl ToSocketAddrs, options: &LoginOptions) -> Result<Self, HostError> {
        let stream = Stream::new(TcpStream::connect(address)?)?;
        let [high, low] = options.lun.to_be_bytes();
        let flat = if options.lun > 255 { 0x40 } else { 0 };
        let commands =
            Commands { lun: [flat | high, low, 0, 0, 0, 0, 0, 0], ..Commands::default() };
        let mut initiator = Self { stream, commands, block_size: 512 };
        initiator.commands.parameters = login::log_in(options, |request, keys| {
            initiator.send(request, keys)?;
            initiator.receive()
        })?;
        Ok(initiator)
    }

    /// The connection, to wait on or to make non-blocking for [`poll`](Self::poll). The calls
    /// that block need it blocking, as it is at first.
    pub fn socket(&self) -> &TcpStream {
        &self.stream.socket
    }

    /// What the login agreed on.
    pub fn parameters(&self) -> Parameters {
        self.commands.parameters
    }

    /// Clears unit attentions and reads the size, which `read` and `write` need.
    pub fn capacity(&mut self) -> Result<Capacity, HostError> {
        for _ in 0..8 {
            if self.execute(&[0; 6], &[], 0)?.status == 0 {
                break;
            }
        }
        let data = self.execute(&cdb16(0x9e, 0x10, 0, 32), &[], 32)?.good()?;
        let sizes =
            data.split_first_chunk().and_then(|(last, rest)| Some((last, rest.first_chunk()?)));
        let (last, size) = sizes.ok_or(HostError::Protocol("the capacity is cut short"))?;
        self.block_size = u32::from_be_bytes(*size).max(1);
        Ok(Capacity {
            blocks: u64::from_be_bytes(*last).saturating_add(1),
            block_size: self.block_size,
        })
    }

    /// Queues a read of whole blocks. `offset` and `length` are in bytes.
    pub fn read(&mut self, tag: u32, offset: u64, length: u32) {
        let cdb = cdb16(0x88, 0, offset / u64::from(self.block_size), length / self.block_size);
        self.submit(tag, &cdb, &[], length);
    }

    /// Queues a write of whole blocks. `offset` is in bytes.
    pub fn write(&mut self, tag: u32, offset: u64, data: &[u8]) {
        let blocks = length_of(data) / self.block_size;
        self.submit(tag, &cdb16(0x8a, 0, offset / u64::from(self.block_size), blocks), data, 0);
    }

    /// Queues any command, which either sends `data` or expects up to `expected` bytes.
    pub fn submit(&mut self, tag: u32, cdb: &[u8], data: &[u8], expected: u32) {
        let (direction, length) = match (data, expected) {
            ([], 0) => (0, 0),
            ([], _) => (flag::READ, expected),
            _ => (flag::WRITE, length_of(data)),
        };
        let commands = &mut self.commands;
        let header = Header::new(opcode::SCSI_COMMAND, flag::SIMPLE | direction, tag)
            .with_lun(commands.lun)
            .with(Field::EXPECTED_LENGTH, length)
            .with_bytes(32, cdb);
        if commands.waiting.is_empty() && commands.is_window_open() {
            commands.start(header, data);
        } else {
            commands.waiting.push_back((header, data.into()));
        }
    }

    /// Sends what is queued, receives once, and reports what came. Answers R2Ts and pings.
    /// Says whether anything was received.
    pub fn poll(&mut self, mut on_event: impl FnMut(Event<'_>)) -> Result<bool, HostError> {
        self.stream.send(&mut self.commands.output)?;
        let has_received = self.stream.fill()?;
        while let Some(pdu) = self.stream.next(self.commands.parameters.digests)? {
            self.commands.receive(&pdu, &mut on_event)?;
        }
        Ok(has_received)
    }

    /// Runs one command to its end. No other may be outstanding.
    pub fn execute(
        &mut self,
        cdb: &[u8],
        data: &[u8],
        expected: u32,
    ) -> Result<Response, HostError> {
        self.submit(OWN_TAG, cdb, data, expected);
        let (mut response, mut is_done) = (Response::default(), false);
        while !is_done {
            let has_received = self.poll(|event| match event {
                Event::Data { bytes, .. } => response.data.extend(bytes),
                Event::Done { status, sense, .. } => {
                    (response.status, response.sense, is_done) = (status, sense.into(), true);
                }
            })?;
            if !has_received {
                return Err(io::Error::from(io::ErrorKind::TimedOut).into());
            }
        }
        Ok(response)
    }

    /// In a discovery session, each target's name and first address.
    pub fn discover(&mut self) -> Result<Vec<(String, String)>, HostError> {
        let (mut transfer_tag, mut question, mut answer) =
            (NO_TAG, &b"SendTargets=All\0"[..], Vec::new());
        loop {
            let request = Header::new(opcode::TEXT, flag::FINAL, OWN_TAG);
            self.send(request.with(Field::TRANSFER_TAG, transfer_tag), question)?;
            let (response, piece) = self.receive()?;
            answer.extend(piece);
            if response.has(flag::FINAL) {
                break;
            }
            (transfer_tag, question) = (response.get(Field::TRANSFER_TAG), &[]);
        }
        let pairs = text::pairs(&answer).ok_or(HostError::Protocol("the text is malformed"))?;
        let targets = pairs.windows(2).filter(|two| two[0].0 == "TargetName");
        Ok(targets.map(|two| (two[0].1.into(), two[1].1.into())).collect())
    }

    /// Ends the session politely.
    pub fn log_out(mut self) -> Result<(), HostError> {
        self.send(Header::new(opcode::LOGOUT, flag::FINAL, OWN_TAG).immediate(), &[])?;
        while self.receive()?.0.opcode() != opcode::LOGOUT_RESPONSE {}
        Ok(())
    }

    /// Sends any PDU at once. Its sequence numbers are filled in, and the window is not looked at.
    pub fn send(&mut self, header: Header, data: &[u8]) -> Result<(), HostError> {
        self.commands.put(header, data);
        Ok(self.stream.send(&mut self.commands.output)?)
    }

    /// Waits for the next PDU, and does nothing about it.
    pub fn receive(&mut self) -> Result<(Header, Vec<u8>), HostError> {
        loop {
            if let Some(pdu) = self.stream.next(self.commands.parameters.digests)? {
                self.commands.track_numbers(&pdu.header);
                return Ok((pdu.header, pdu.data.into()));
            }
            if !self.stream.fill()? {
                return Err(io::Error::from(io::ErrorKind::TimedOut).into());
            }
        }
    }
}

impl Commands {
    fn is_window_open(&self) -> bool {
        !precedes(self.max_cmd_sn, self.cmd_sn)
    }

    fn put(&mut self, mut header: Header, data: &[u8]) {
        if header.opcode() != opcode::DATA_OUT {
            header = header.with(Field::CMD_SN, self.cmd_sn);
            self.cmd_sn = self.cmd_sn.wrapping_add(u32::from(!header.is_immediate()));
        }
        let header = header.with(Field::EXP_STAT_SN, self.exp_stat_sn);
        self.parameters.digests.encode(header, data, |piece| self.output.extend_from_slice(piece));
    }

    /// Sends a command with as much of its data as may go unasked.
    fn start(&mut self, header: Header, data: &[u8]) {
        let Parameters { first_burst_bytes, peer_segment_bytes, .. } = self.parameters;
        let burst = data.len().min(first_burst_bytes as usize);
        let immediate =
            if self.parameters.immediate_data { burst.min(peer_segment_bytes as usize) } else { 0 };
        let unasked = if self.parameters.initial_r2t { immediate } else { burst };
        let last = if unasked == immediate { flag::FINAL } else { 0 };
        self.put(header.with_bytes(1, &[header.flags() | last]), &data[..immediate]);
        self.put_data(
            header.task_tag(),
            NO_TAG,
            length_of(&data[..immediate]),
            &data[immediate..unasked],
        );
        if unasked < data.len() {
            self.writes.insert(header.task_tag(), data.into());
        }
    }

    fn put_data(&mut self, tag: u32, transfer_tag: u32, mut offset: u32, data: &[u8]) {
        let end = offset + length_of(data);
        for (data_sn, piece) in (0..).zip(data.chunks(self.parameters.peer_segment_bytes as usize))
        {
            let flags = if offset + length_of(piece) == end { flag::FINAL } else { 0 };
            let header = Header::new(opcode::DATA_OUT, flags, tag)
                .with_lun(self.lun)
                .with(Field::TRANSFER_TAG, transfer_tag)
                .with(Field::DATA_SN, data_sn)
                .with(Field::BUFFER_OFFSET, offset);
            self.put(header, piece);
            offset += length_of(piece);
        }
    }

    fn track_numbers(&mut self, header: &Header) {
        let has_status = match header.opcode() {
            opcode::DATA_IN => header.has(flag::STATUS),
            opcode::NOP_IN => header.task_tag() != NO_TAG,
            other => other != opcode::R2T,
        };
        if has_status {
            self.exp_stat_sn = header.get(Field::STAT_SN).wrapping_add(1);
        }
        if precedes(self.max_cmd_sn, header.get(Field::MAX_CMD_SN)) {
            self.max_cmd_sn = header.get(Field::MAX_CMD_SN);
        }
    }

    fn receive(
        &mut self,
        pdu: &Pdu<'_>,
        on_event: &mut impl FnMut(Event<'_>),
    ) -> Result<(), HostError> {
        let (header, tag) = (&pdu.header, pdu.header.task_tag());
        let (transfer_tag, offset) =
            (header.get(Field::TRANSFER_TAG), header.get(Field::BUFFER_OFFSET));
        self.track_numbers(header);
        match header.opcode() {
            opcode::DATA_IN => {
                on_event(Event::Data { tag, offset, bytes: pdu.data });
                if header.has(flag::STATUS) {
                    on_event(Event::Done { tag, status: header.status(), sense: &[] });
                }
            }
            opcode::SCSI_RESPONSE if header.response() == 0 => {
                self.writes.remove(&tag);
                let sense = pdu.data.get(2..).unwrap_or_default();
                on_event(Event::Done { tag, status: header.status(), sense });
            }
            opcode::R2T => {
                let data = self.writes.remove(&tag).unwrap_or_default();
                let asked =
                    offset as usize..offset as usize + header.get(Field::DESIRED_LENGTH) as usize;
                let asked = data.get(asked).ok_or(HostError::Protocol("an R2T is out of range"))?;
                self.put_data(tag, transfer_tag, offset, asked);
                self.writes.insert(tag, data);
            }
            opcode::NOP_IN if transfer_tag != NO_TAG => {
                let answer = Header::new(opcode::NOP_OUT, flag::FINAL, NO_TAG).immediate();
                self.put(
                    answer.with_lun(header.lun()).with(Field::TRANSFER_TAG, transfer_tag),
                    &[],
                );
            }
            opcode::NOP_IN => {}
            opcode::REJECT => return Err(HostError::Protocol("the target rejected a PDU")),
            _ => return Err(HostError::Protocol("the target sent an unexpected PDU")),
        }
        while self.is_window_open()
            && let Some((header, data)) = self.waiting.pop_front()
        {
            self.start(header, &data);
        }
        Ok(())
    }
}

/// A 16-byte CDB of the usual layout.
pub fn cdb16(opcode: u8, flags: u8, lba: u64, count: u32) -> [u8; 16] {
    let mut cdb = [0; 16];
    cdb[..2].copy_from_slice(&[opcode, flags]);
    cdb[2..10].copy_from_slice(&lba.to_be_bytes());
    cdb[10..14].copy_from_slice(&count.to_be_bytes());
    cdb
}

fn length_of(data: &[u8]) -> u32 {
    data.len().try_into().expect("a command's data is under 4 GiB")
}
