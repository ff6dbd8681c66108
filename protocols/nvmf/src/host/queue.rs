//! One blocking connection to a controller.

use std::collections::{BTreeMap, VecDeque};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use remora_nvme_spec::tcp::{Initialize, Terminate, Transfer, flag, kind};
use remora_nvme_spec::{Command, Completion, DataPointer, Status};
use zerocopy::IntoBytes;

use super::error::Error;
use super::options::Options;
use crate::pdu::{Decoder, Event, Fault, Framing, Header};

/// What every controller takes in a capsule of an admin or fabrics command.
const ADMIN_CAPSULE_BYTES: usize = 8192;
const RECEIVE_BYTES: usize = 64 << 10;

/// The data of a command.
#[derive(Clone, Copy, Debug)]
pub enum Data<'a> {
    /// It has none.
    None,
    /// These bytes go to the controller.
    Send(&'a [u8]),
    /// This many bytes come back.
    Receive(u32),
}

/// The end of a command.
#[derive(Clone, Debug)]
pub struct Reply {
    /// The identifier that [`Queue::submit`] gave the command.
    pub id: u16,
    /// How it ended.
    pub status: Status,
    /// The completion's first two dwords.
    pub result: u64,
    /// What the controller sent.
    pub data: Vec<u8>,
}

/// A queue pair, which is one TCP connection.
#[derive(Debug)]
pub struct Queue {
    stream: TcpStream,
    decoder: Decoder,
    input: Vec<u8>,
    exchange: Exchange,
    next_id: u16,
    /// The most data that may go in a command's capsule.
    pub(super) capsule_bytes: usize,
}

/// The commands in progress.
#[derive(Debug, Default)]
struct Exchange {
    framing: Framing,
    /// The most data in one PDU to the controller; zero until the connection is initialised.
    max_data_bytes: usize,
    open: BTreeMap<u16, Outstanding>,
    receiving: Option<(u16, u8)>,
    output: Vec<u8>,
    replies: VecDeque<Reply>,
}

#[derive(Debug, Default)]
struct Outstanding {
    to_send: Vec<u8>,
    received: Vec<u8>,
    expected_bytes: usize,
}

impl Queue {
    /// Opens and initialises a connection, and sends no command.
    pub fn dial(address: SocketAddr, options: &Options) -> Result<Self, Error> {
        let stream = TcpStream::connect_timeout(&address, options.timeout)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(options.timeout))?;
        stream.set_write_timeout(Some(options.timeout))?;
        let (decoder, input, mut exchange) = <(_, _, Exchange)>::default();
        let Framing { alignment, .. } = options.framing;
        let request =
            Initialize { digests: options.framing.digests(), alignment, ..Initialize::default() };
        exchange.send(kind::INITIALIZE_REQUEST, 0, request.as_bytes(), &[]);

        let capsule_bytes = ADMIN_CAPSULE_BYTES;
        let mut queue = Self { stream, decoder, input, exchange, next_id: 0, capsule_bytes };
        while queue.exchange.max_data_bytes == 0 {
            queue.turn()?;
        }
        queue.decoder.framing = queue.exchange.framing;
        Ok(queue)
    }

    /// Sends a command, with an identifier and a data pointer of the queue's choosing.
    pub fn submit(&mut self, mut command: Command, data: Data<'_>) -> Result<u16, Error> {
        let id = self.next_id;
        self.next_id = (id + 1) % u16::MAX;
        let length = |bytes: &[u8]| u32::try_from(bytes.len()).expect("a transfer is below 4 GiB");
        let (mut open, mut in_capsule) = (Outstanding::default(), &[][..]);
        command.data = match data {
            Data::None => DataPointer::sgl(DataPointer::TRANSPORT, 0),
            Data::Send(bytes) if bytes.len() <= self.capsule_bytes => {
                in_capsule = bytes;
                DataPointer::sgl(DataPointer::IN_CAPSULE, length(bytes))
            }
            Data::Send(bytes) => {
                open.to_send = bytes.to_vec();
                DataPointer::sgl(DataPointer::TRANSPORT, length(bytes))
            }
            Data::Receive(bytes) => {
                open.expected_bytes = bytes as usize;
                DataPointer::sgl(DataPointer::TRANSPORT, bytes)
            }
        };
        command.id = id.into();
        command.flags |= Command::USES_SGL;
        self.exchange.open.insert(id, open);
        self.exchange.send(kind::COMMAND, 0, command.as_bytes(), in_capsule);
        self.flush()?;
        Ok(id)
    }

    /// Waits for the next command to end, and meanwhile sends the data that is asked for.
    pub fn reply(&mut self) -> Result<Reply, Error> {
        loop {
            if let Some(reply) = self.exchange.replies.pop_front() {
                return Ok(reply);
            }
            self.turn()?;
        }
    }

    /// Sends a command and waits for it to succeed. Other replies are kept for [`Self::reply`].
    pub fn execute(&mut self, command: Command, data: Data<'_>) -> Result<Reply, Error> {
        let id = self.submit(command, data)?;
        loop {
            let replies = &mut self.exchange.replies;
            match replies.iter().position(|it| it.id == id).and_then(|at| replies.remove(at)) {
                Some(reply) if reply.status.is_success() => return Ok(reply),
                Some(reply) => return Err(reply.status.into()),
                None => self.turn()?,
            }
        }
    }

    /// Hands over an idle queue to a client that drives the socket itself.
    pub fn into_raw(self) -> RawQueue {
        let Self { stream, decoder, exchange, capsule_bytes, .. } = self;
        let Exchange { framing, max_data_bytes, .. } = exchange;
        RawQueue { stream, decoder, framing, capsule_bytes, max_data_bytes }
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.stream.write_all(&self.exchange.output)?;
        self.exchange.output.clear();
        Ok(())
    }

    fn turn(&mut self) -> Result<(), Error> {
        self.flush()?;
        let mut buffer = vec![0; RECEIVE_BYTES];
        match self.stream.read(&mut buffer)? {
            0 => return Err(Error::Closed),
            count => self.input.extend_from_slice(&buffer[..count]),
        }
        let mut input = &self.input[..];
        while let Some(event) = self.decoder.next(&mut input)? {
            self.exchange.handle(event)?;
        }
        self.input = input.to_vec();
        self.flush()
    }
}

/// The parts of a connected [`Queue`].
#[derive(Debug)]
pub struct RawQueue {
    /// The socket, still blocking.
    pub stream: TcpStream,
    /// For what comes from the controller.
    pub decoder: Decoder,
    /// For what goes to it.
    pub framing: Framing,
    /// The most data that may go in a command's capsule.
    pub capsule_bytes: usize,
    /// The most data that may go in one H2CData.
    pub max_data_bytes: usize,
}

impl Exchange {
    fn send(&mut self, kind: u8, flags: u8, specific: &[u8], data: &[u8]) {
        self.framing.encode(kind, flags, specific, data, &mut self.output);
    }

    fn handle(&mut self, event: Event<'_>) -> Result<(), Error> {
        match (event, self.receiving) {
            (Event::Header(header), _) => self.handle_header(header)?,
            (Event::Data(data), Some((id, _))) => self.command(id)?.received.extend(data),
            (Event::End { intact: true }, Some((id, flags))) if flags & flag::SUCCESS != 0 => {
                self.finish(id, Status::SUCCESS, 0)?;
            }
            (Event::End { intact: true }, _) => {}
            _ => return Err(Error::Unexpected("data that does not match its digest")),
        }
        Ok(())
    }

    fn handle_header(&mut self, header: Header<'_>) -> Result<(), Error> {
        match header.kind {
            kind::INITIALIZE_RESPONSE => {
                let response: Initialize = header.specific();
                self.framing = Framing::asked_by(&response)?;
                self.max_data_bytes = (response.limit.get() as usize).max(4096);
            }
            kind::RESPONSE => {
                let completion: Completion = header.specific();
                self.finish(completion.id.get(), completion.status(), completion.result.get())?;
            }
            kind::CONTROLLER_DATA => {
                let transfer: Transfer = header.specific();
                let open = self.command(transfer.command_id.get())?;
                let offset = transfer.offset.get() as usize;
                if offset != open.received.len()
                    || offset + header.data_bytes as usize > open.expected_bytes
                {
                    return Err(Error::Unexpected("data that was not asked for"));
                }
                self.receiving = Some((transfer.command_id.get(), header.flags));
            }
            kind::READY_TO_TRANSFER => self.send_data(header.specific())?,
            kind::CONTROLLER_TERMINATE => {
                return Err(Error::Terminated(header.specific::<Terminate>().status.get()));
            }
            _ => return Err(Fault::field(0, "a PDU that only hosts send").into()),
        }
        Ok(())
    }

    fn send_data(&mut self, mut transfer: Transfer) -> Result<(), Error> {
        let start = transfer.offset.get() as usize;
        let range = start..start + transfer.bytes.get() as usize;
        let data = self.command(transfer.command_id.get())?.to_send.get(range).map(<[u8]>::to_vec);
        let data = data.ok_or(Error::Unexpected("a request for data that the command lacks"))?;
        let mut pieces = data.chunks(self.max_data_bytes).peekable();
        while let Some(piece) = pieces.next() {
            transfer.bytes = u32::try_from(piece.len()).expect("no more than was asked").into();
            let flags = if pieces.peek().is_none() { flag::LAST } else { 0 };
            self.send(kind::HOST_DATA, flags, transfer.as_bytes(), piece);
            transfer.offset += transfer.bytes;
        }
        Ok(())
    }

    fn finish(&mut self, id: u16, status: Status, result: u64) -> Result<(), Error> {
        let Outstanding { received: data, expected_bytes, .. } = std::mem::take(self.command(id)?);
        self.open.remove(&id);
        if status.is_success() && data.len() != expected_bytes {
            return Err(Error::Unexpected("less data than was asked for"));
        }
        self.replies.push_back(Reply { id, status, result, data });
        Ok(())
    }

    fn command(&mut self, id: u16) -> Result<&mut Outstanding, Error> {
        self.open.get_mut(&id).ok_or(Error::Unexpected("an answer to no command"))
    }
}
