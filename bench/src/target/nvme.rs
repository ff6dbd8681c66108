//! A polled NVMe/TCP I/O queue.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use remora_nvme_spec::register::{self, Capabilities};
use remora_nvme_spec::tcp::{Terminate, Transfer, flag, kind};
use remora_nvme_spec::{Command, Completion, DataPointer, opcode};
use remora_nvmf::host::{self, Controller, Options, RawQueue};
use remora_nvmf::pdu::{Decoder, Event, Framing, Header};
use zerocopy::IntoBytes;

use super::address::Endpoint;
use super::link::{Identity, Link, Links, Replies};
use super::wire::Wire;
use crate::units::MIB;
use crate::workload::{Access, Direction, Geometry};

/// For a controller that names no limit. It is also within the 65,536 blocks of one command.
const MAX_TRANSFER_BYTES: u64 = 16 * MIB;
const MAX_NQN_BYTES: usize = 223;

fn options(identity: &Identity) -> Result<Options> {
    let mut options = Options::default();
    options.host_nqn = identity.name.clone().unwrap_or(options.host_nqn);
    ensure!(options.host_nqn.len() <= MAX_NQN_BYTES, "the host's NQN is too long");
    options.key = identity.secret.as_deref().map(str::parse).transpose()?;
    Ok(options)
}

pub fn discover(address: SocketAddr, identity: &Identity) -> Result<Vec<String>> {
    Ok(host::discover(address, &options(identity)?)?.into_iter().map(|found| found.nqn).collect())
}

pub fn connect(
    endpoint: &Endpoint,
    nqn: &str,
    count: u16,
    depth: u16,
    identity: &Identity,
) -> Result<(Links, Geometry)> {
    ensure!(nqn.len() <= MAX_NQN_BYTES, "the NQN is too long");
    let options = options(identity)?;
    let controller = endpoint.reach(|address| Ok(Controller::connect(address, nqn, &options)?));
    let mut controller = controller.with_context(|| format!("cannot attach {nqn}"))?;

    let capabilities = Capabilities(controller.admin.property(register::CAPABILITIES)?);
    let most = capabilities.max_queue_entries() - 1;
    ensure!(u32::from(depth) <= most, "its queues take a depth of {most} at most: add connections");
    let geometry = geometry(&mut controller, endpoint.unit, capabilities)?;
    // As hosts do, ask for more than is needed: some targets size their buffers by it.
    let entries = u16::try_from(most.min(127)).expect("at most 127").max(depth);
    let open = |number| controller.open_queue(entries).context(format!("connection {number}"));
    let queues = (1..=count).map(open).collect::<Result<Vec<_>>>()?;

    let controller = Arc::new(controller);
    let link = |queue: host::Queue| {
        let mut link = NvmeLink::new(queue.into_raw(), endpoint.unit, geometry.sector_bytes)?;
        link.controller = Some(controller.clone());
        Ok(Box::new(link) as _)
    };
    Ok((queues.into_iter().map(link).collect::<Result<_>>()?, geometry))
}

fn geometry(controller: &mut Controller, id: u32, capabilities: Capabilities) -> Result<Geometry> {
    let absent = || format!("the subsystem has no namespace {id}");
    let namespace = controller.namespace(id).with_context(absent)?;
    ensure!(namespace.size != 0, absent());
    let format = namespace.format();
    ensure!(
        (9..=16).contains(&format.block_shift) && format.metadata_bytes == 0,
        "only blocks of 512 bytes to 64 KiB without metadata can be loaded"
    );
    let sector_bytes = 1 << format.block_shift;
    let max_transfer_bytes = match controller.identity.max_transfer_shift {
        shift @ 1..32 => MAX_TRANSFER_BYTES.min(u64::from(capabilities.min_page_bytes()) << shift),
        _ => MAX_TRANSFER_BYTES,
    };
    let bytes = namespace.size.get().checked_mul(sector_bytes).context("the size is impossible")?;
    Ok(Geometry { bytes, sector_bytes, max_transfer_bytes })
}

pub struct NvmeLink {
    wire: Wire,
    decoder: Decoder,
    exchange: Exchange,
    namespace: u32,
    block_shift: u32,
    capsule_bytes: usize,
    /// Its queues last only as long as it does.
    controller: Option<Arc<Controller>>,
}

struct Exchange {
    framing: Framing,
    max_data_bytes: usize,
    /// The header of the data that is arriving, with its offset kept up, and its flags.
    receiving: Option<(Transfer, u8)>,
}

impl NvmeLink {
    pub fn new(queue: RawQueue, namespace: u32, sector_bytes: u64) -> Result<Self> {
        let RawQueue { stream, decoder, framing, capsule_bytes, max_data_bytes } = queue;
        let exchange = Exchange { framing, max_data_bytes, receiving: None };
        let (wire, block_shift) = (Wire::new(stream)?, sector_bytes.ilog2());
        Ok(Self {
            wire,
            decoder,
            exchange,
            namespace,
            block_shift,
            capsule_bytes,
            controller: None,
        })
    }
}

impl Link for NvmeLink {
    fn submit(&mut self, tag: u16, Access { direction, range }: Access, data: &[u8]) {
        let bytes = u32::try_from(range.length).expect("within the transfer limit");
        let (opcode, pointer, in_capsule) = match direction {
            Direction::Read => (opcode::io::READ, DataPointer::TRANSPORT, &[][..]),
            _ if data.len() <= self.capsule_bytes => {
                (opcode::io::WRITE, DataPointer::IN_CAPSULE, data)
            }
            _ => (opcode::io::WRITE, DataPointer::TRANSPORT, &[][..]),
        };
        let (first, count) = (range.offset >> self.block_shift, bytes >> self.block_shift);
        let command = Command {
            id: tag.into(),
            flags: Command::USES_SGL,
            data: DataPointer::sgl(pointer, bytes),
            ..Command::blocks(opcode, self.namespace, first, count)
        };
        let output = &mut self.wire.output;
        self.exchange.framing.encode(kind::COMMAND, 0, command.as_bytes(), in_capsule, output);
    }

    fn poll(&mut self, replies: &mut dyn Replies) -> Result<()> {
        self.wire.send()?;
        self.wire.receive(|input, output| {
            while let Some(event) = self.decoder.next(input)? {
                self.exchange.handle(event, replies, output)?;
            }
            Ok(())
        })
    }
}

impl Exchange {
    #[inline]
    fn handle(
        &mut self,
        event: Event<'_>,
        replies: &mut dyn Replies,
        output: &mut Vec<u8>,
    ) -> Result<()> {
        match (event, &mut self.receiving) {
            (Event::Header(header), _) => self.handle_header(header, replies, output),
            (Event::Data(data), Some((transfer, _))) => {
                replies.data(transfer.command_id.get(), transfer.offset.get().into(), data)?;
                transfer.offset += u32::try_from(data.len())?;
                Ok(())
            }
            (Event::End { intact: true }, Some((transfer, flags))) => {
                match *flags & flag::SUCCESS {
                    0 => Ok(()),
                    _ => replies.done(transfer.command_id.get(), Ok(())),
                }
            }
            _ => bail!("the target sent data that is damaged or belongs to no read"),
        }
    }

    #[inline]
    fn handle_header(
        &mut self,
        header: Header<'_>,
        replies: &mut dyn Replies,
        output: &mut Vec<u8>,
    ) -> Result<()> {
        self.receiving = None;
        match header.kind {
            kind::CONTROLLER_DATA => self.receiving = Some((header.specific(), header.flags)),
            kind::RESPONSE => {
                let completion: Completion = header.specific();
                let status = completion.status();
                let outcome = if status.is_success() { Ok(()) } else { Err(status.to_string()) };
                replies.done(completion.id.get(), outcome)?;
            }
            kind::READY_TO_TRANSFER => self.send_data(header.specific(), replies, output)?,
            kind::CONTROLLER_TERMINATE => {
                bail!(host::Error::Terminated(header.specific::<Terminate>().status.get()))
            }
            other => bail!("the target sent a PDU of type {other}, which is out of place"),
        }
        Ok(())
    }

    fn send_data(
        &self,
        asked: Transfer,
        replies: &mut dyn Replies,
        output: &mut Vec<u8>,
    ) -> Result<()> {
        let (offset, bytes) = (asked.offset.get(), asked.bytes.get());
        let data = replies.data_to_write(asked.command_id.get(), offset.into(), bytes.into())?;
        let mut transfer = asked;
        for piece in data.chunks(self.max_data_bytes) {
            transfer.bytes = u32::try_from(piece.len())?.into();
            let end = transfer.offset + transfer.bytes;
            let flags = if end == offset + bytes { flag::LAST } else { 0 };
            self.framing.encode(kind::HOST_DATA, flags, transfer.as_bytes(), piece, output);
            transfer.offset = end;
        }
        Ok(())
    }
}
