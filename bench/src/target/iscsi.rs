//! A polled iSCSI session.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use remora_iscsi::host::{Event, HostError, Initiator, LoginOptions, Response};
use remora_iscsi::{Chap, Credentials};

use super::address::Endpoint;
use super::link::{Identity, Link, Links, Replies};
use crate::units::MIB;
use crate::workload::{Access, Direction, Geometry};

const INITIATOR: &str = "iqn.2026-12.invalid.remora:bench";
/// INQUIRY for the Block Limits page, up to the end of its MAXIMUM TRANSFER LENGTH.
const BLOCK_LIMITS: [u8; 6] = [0x12, 1, 0xb0, 0, 12, 0];
/// For a disk that names no limit.
const MAX_TRANSFER_BYTES: u64 = 16 * MIB;

fn options(target: Option<&str>, identity: &Identity) -> Result<LoginOptions> {
    let mut options = LoginOptions::new(identity.name.as_deref().unwrap_or(INITIATOR), target);
    if let Some(secret) = &identity.secret {
        let (user, secret) = secret.split_once(':').context("write USER:SECRET in the file")?;
        let host = Credentials { user: user.into(), secret: secret.into() };
        options.chap = Some(Chap { host, target: None });
    }
    Ok(options)
}

pub fn discover(address: SocketAddr, identity: &Identity) -> Result<Vec<String>> {
    let mut session = Initiator::connect(address, &options(None, identity)?)?;
    let targets = session.discover()?;
    session.log_out()?;
    Ok(targets.into_iter().map(|(name, _)| name).collect())
}

pub fn connect(
    endpoint: &Endpoint,
    iqn: &str,
    count: u16,
    identity: &Identity,
) -> Result<(Links, Geometry)> {
    let lun = u16::try_from(endpoint.unit).ok().filter(|lun| *lun < 1 << 14);
    let lun = lun.context("a LUN is below 16,384")?;
    let open = |_| {
        let options = LoginOptions { lun, ..options(Some(iqn), identity)? };
        let session = endpoint.reach(|address| Ok(Initiator::connect(address, &options)?));
        let mut session = session.with_context(|| format!("cannot log in to {iqn}"))?;
        let geometry = geometry(&mut session).with_context(|| format!("LUN {lun} is no disk"))?;
        session.socket().set_nonblocking(true)?;
        Ok((Box::new(session) as _, geometry))
    };
    let (links, geometries): (_, Vec<_>) = (0..count).map(open).collect::<Result<_>>()?;
    Ok((links, geometries[0]))
}

fn geometry(session: &mut Initiator) -> Result<Geometry> {
    let capacity = session.capacity()?;
    let sector_bytes = u64::from(capacity.block_size);
    ensure!(sector_bytes.is_multiple_of(512), "its blocks have {sector_bytes} bytes");
    let limits = session.execute(&BLOCK_LIMITS, &[], 12)?.good().unwrap_or_default();
    let most_blocks =
        limits.get(8..).and_then(<[u8]>::first_chunk).copied().map(u32::from_be_bytes);
    let max_transfer_bytes = match most_blocks {
        Some(blocks @ 1..) => MAX_TRANSFER_BYTES.min(u64::from(blocks) * sector_bytes),
        _ => MAX_TRANSFER_BYTES,
    };
    let bytes = capacity.blocks.checked_mul(sector_bytes).context("its size is impossible")?;
    Ok(Geometry { bytes, sector_bytes, max_transfer_bytes })
}

impl Link for Initiator {
    fn submit(&mut self, tag: u16, Access { direction, range }: Access, data: &[u8]) {
        let length = u32::try_from(range.length).expect("within the transfer limit");
        match direction {
            Direction::Read => self.read(tag.into(), range.offset, length),
            Direction::Write => self.write(tag.into(), range.offset, data),
        }
    }

    fn poll(&mut self, replies: &mut dyn Replies) -> Result<()> {
        let mut outcome = Ok(());
        Initiator::poll(self, |event| {
            if outcome.is_ok() {
                outcome = pass_on(event, replies);
            }
        })?;
        outcome
    }
}

fn pass_on(event: Event<'_>, replies: &mut dyn Replies) -> Result<()> {
    // No request has the greatest tag, so `replies` refuses it.
    let narrow = |tag| u16::try_from(tag).unwrap_or(u16::MAX);
    match event {
        Event::Data { tag, offset, bytes } => replies.data(narrow(tag), offset.into(), bytes),
        Event::Done { tag, status: 0, .. } => replies.done(narrow(tag), Ok(())),
        Event::Done { tag, status, sense } => {
            let response = Response { status, sense: sense.into(), data: Vec::new() };
            replies.done(narrow(tag), Err(HostError::Failed(response).to_string()))
        }
    }
}
