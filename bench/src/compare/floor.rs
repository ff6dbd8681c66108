//! A server that moves the same bytes as an NVMe/TCP target and does nothing else. It shows what
//! loopback TCP allows. It has no admin queue, keeps no write, and takes all data in the capsule.

use std::io::IoSlice;
use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use memmap2::{Advice, MmapMut};
use remora_net::replies_per_send;
use remora_nvme_spec::tcp::{Transfer, flag, kind};
use remora_nvme_spec::{Command, Completion, opcode};
use remora_nvmf::host::RawQueue;
use remora_nvmf::pdu::{Decoder, Event, Framing};
use zerocopy::IntoBytes;

use super::rows::VOLUME_BYTES;
use crate::cores::Cores;
use crate::target::Connections;
use crate::target::nvme::NvmeLink;
use crate::target::wire::{Wire, unless_waiting};
use crate::units::{MIB, index};
use crate::workload::Geometry;

const GEOMETRY: Geometry =
    Geometry { bytes: VOLUME_BYTES, sector_bytes: 512, max_transfer_bytes: MIB };

/// Our side of a connection to it.
pub fn connect(address: SocketAddr, cores: Cores) -> Result<(Connections, Geometry)> {
    let queue = RawQueue {
        stream: TcpStream::connect(address)?,
        decoder: Decoder::default(),
        framing: Framing::default(),
        capsule_bytes: index(GEOMETRY.max_transfer_bytes),
        max_data_bytes: index(GEOMETRY.max_transfer_bytes),
    };
    let link = NvmeLink::new(queue, 1, GEOMETRY.sector_bytes)?;
    Ok((Connections::Sockets { links: vec![Box::new(link)], cores }, GEOMETRY))
}

/// Serves one client at a time, for ever.
pub fn serve(address: SocketAddr) -> Result<()> {
    let mut volume = MmapMut::map_anon(index(VOLUME_BYTES))?;
    // A kernel without huge pages refuses, and then Remora has none either.
    let _ = volume.advise(Advice::HugePage);
    volume.fill(1);
    for stream in TcpListener::bind(address)?.incoming() {
        if let Err(error) = converse(stream?, &volume) {
            eprintln!("{error:#}");
        }
    }
    Ok(())
}

struct Reply {
    header: [u8; 24],
    data: Range<usize>,
}

fn converse(stream: TcpStream, volume: &[u8]) -> Result<()> {
    let (mut wire, mut decoder) = (Wire::new(stream)?, Decoder::default());
    let (mut replies, mut arriving, mut depth) = (Vec::<Reply>::new(), None, 0);
    loop {
        wire.receive(|input, _| {
            while let Some(event) = decoder.next(input)? {
                if let Event::Header(header) = event {
                    ensure!(header.kind == kind::COMMAND, "only commands are served");
                    arriving = Some(answer(header.specific())?);
                }
                replies.extend(arriving.take_if(|_| !decoder.is_in_data()));
            }
            Ok(())
        })?;
        depth = depth.max(replies.len());
        let batch = replies_per_send(depth, replies.last().map_or(0, |it| it.data.len() as u64));
        replies.chunks(batch).try_for_each(|replies| send(wire.stream(), replies, volume))?;
        replies.clear();
    }
}

fn answer(command: Command) -> Result<Reply> {
    let framing = Framing::default();
    if command.opcode != opcode::io::READ {
        let completion = Completion { id: command.id, ..Completion::default() };
        let header = framing.header(kind::RESPONSE, 0, completion.as_bytes(), 0);
        return Ok(Reply { header: header.as_slice().try_into()?, data: 0..0 });
    }
    let (start, bytes) = (command.first_block().saturating_mul(512), command.block_count() * 512);
    let end = start.checked_add(bytes.into()).filter(|end| *end <= VOLUME_BYTES);
    let data = index(start)..index(end.context("a read is out of range")?);
    let transfer = Transfer { command_id: command.id, bytes: bytes.into(), ..Transfer::default() };
    let header = framing.header(
        kind::CONTROLLER_DATA,
        flag::LAST | flag::SUCCESS,
        transfer.as_bytes(),
        bytes,
    );
    Ok(Reply { header: header.as_slice().try_into()?, data })
}

fn send(mut stream: &TcpStream, replies: &[Reply], volume: &[u8]) -> Result<()> {
    let pieces = replies.iter().flat_map(|reply| [&reply.header[..], &volume[reply.data.clone()]]);
    let mut slices: Vec<_> = pieces.map(IoSlice::new).collect();
    slices.iter().for_each(|slice| remora_pages::prefetch(slice.as_ptr()));
    let mut unsent = &mut slices[..];
    while !unsent.is_empty() {
        let count = unless_waiting(stream.write_vectored(unsent))?.unwrap_or(0);
        IoSlice::advance_slices(&mut unsent, count);
    }
    Ok(())
}
