//! What a controller's queues share, on whichever reactors they are.

use std::net::SocketAddr;
use std::sync::Arc;

use remora_block::Volume;
use remora_target::fence::Fences;
use uuid::Uuid;

/// The facts about a controller that all its queues share.
#[derive(Debug)]
pub struct Controller {
    pub id: u16,
    pub host: HostIdentity,
    pub peer: SocketAddr,
    pub subsystem_nqn: String,
    /// `None` for a discovery controller.
    pub volume: Option<Arc<Volume>>,
    pub read_only: bool,
    /// Whether each of its queues must authenticate.
    pub authenticates: bool,
    /// The I/O queues are woken when the last is lifted.
    pub fences: Fences,
}

/// Who a host says that it is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostIdentity {
    pub nqn: String,
    pub id: Uuid,
}
