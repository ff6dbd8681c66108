//! Opening a job's connections.

use anyhow::{Result, bail};
use remora_block::VolumeId;
use remora_loop::Handle;

use super::address::{Endpoint, Protocol};
use super::link::{Identity, Links};
use super::{iscsi, nvme};
use crate::cores::Cores;
use crate::workload::Geometry;

/// A job's connections to one volume.
pub enum Connections {
    /// Dealt in turn to one polling thread for each core.
    Sockets { links: Links, cores: Cores },
    /// Block queues, dealt in turn to the reactors of an appliance in this process.
    Stack { reactors: Handle, volume: VolumeId, count: u16 },
}

impl Connections {
    pub fn count(&self) -> u16 {
        match self {
            Self::Sockets { links, .. } => links.len().try_into().expect("a job asked for them"),
            Self::Stack { count, .. } => *count,
        }
    }
}

/// What a job needs of its connections.
#[derive(Clone, Debug)]
pub struct Needs {
    pub connections: Option<u16>,
    pub depth: u16,
    pub cores: Cores,
    pub identity: Identity,
}

/// Opens a job's connections to a volume on the network.
pub fn connect(endpoint: &Endpoint, needs: &Needs) -> Result<(Connections, Geometry)> {
    let (count, identity) = (needs.connections.unwrap_or(1), &needs.identity);
    let name = endpoint.name.clone().map_or_else(|| discover(endpoint, identity), Ok)?;
    let (links, geometry) = match endpoint.protocol {
        Protocol::Nvme => nvme::connect(endpoint, &name, count, needs.depth, identity)?,
        Protocol::Iscsi => iscsi::connect(endpoint, &name, count, identity)?,
    };
    Ok((Connections::Sockets { links, cores: needs.cores.clone() }, geometry))
}

/// The NQN or IQN of the one volume that is offered there.
pub fn discover(endpoint: &Endpoint, identity: &Identity) -> Result<String> {
    let mut offered = endpoint.reach(|address| match endpoint.protocol {
        Protocol::Nvme => nvme::discover(address, identity),
        Protocol::Iscsi => iscsi::discover(address, identity),
    })?;
    offered.sort();
    offered.dedup();
    match offered.as_slice() {
        [only] => Ok(only.clone()),
        [] => bail!("the target offers this host no volume: see --host-name"),
        _ => bail!("add one of these to the URL: {}", offered.join(", ")),
    }
}
