//! What can be loaded, and the connections to it.

mod address;
mod iscsi;
mod local;
pub mod nvme;
mod stack;
pub mod wire;

use anyhow::{Result, bail};

pub use address::{Address, Endpoint, Protocol, Way};
pub use local::Local;
pub use stack::StackLink;

use crate::cores::Cores;
use crate::load::Connections;
use crate::workload::{Access, Geometry};

/// One connection, which never waits. Requests are known by their tags.
pub trait Link {
    /// Queues a request. `data` is empty unless it is a write.
    fn submit(&mut self, tag: u16, access: Access, data: &[u8]);

    /// Sends what is queued, and tells `replies` of what has come.
    fn poll(&mut self, replies: &mut dyn Replies) -> Result<()>;
}

/// Takes what a target says. The target chose the numbers, so each method may refuse them.
pub trait Replies {
    /// Some of a read's data, from `offset` in the request.
    fn data(&mut self, tag: u16, offset: u64, data: &[u8]) -> Result<()>;

    /// The part of a write's data that the target has asked for.
    fn data_to_write(&mut self, tag: u16, offset: u64, length: u64) -> Result<&[u8]>;

    /// The end of a request, with the target's reason if it failed.
    fn done(&mut self, tag: u16, outcome: Result<(), String>) -> Result<()>;
}

/// What a job needs of its connections.
#[derive(Clone, Debug)]
pub struct Needs {
    pub connections: Option<u16>,
    pub depth: u16,
    pub cores: Cores,
    pub identity: Identity,
}

/// Who the load says that it is, for a target that admits only some hosts.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    /// An NQN or an IQN.
    pub name: Option<String>,
    /// A DH-HMAC-CHAP key, or `user:secret` for CHAP.
    pub secret: Option<String>,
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

type Links = Vec<Box<dyn Link + Send>>;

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
