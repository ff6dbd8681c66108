//! The released entry points, which take no [`Target`]. Nothing else in this crate looks one up.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::rc::Rc;
use std::sync::LazyLock;

use remora_block::Blocks;
use remora_loop::{self as reactor, Instant};
use remora_target::Services;

use crate::access::Access;
use crate::connection::Connection;
use crate::registry::AttachedSession;
use crate::server::Target;

/// The target that was installed on this reactor, or else one that the whole process shares.
fn implicit() -> Target {
    static FALLBACK: LazyLock<Target> = LazyLock::new(|| Target::new(Services::default()));
    reactor::try_local().map_or_else(|| FALLBACK.with_services(Services::implicit()), |it| *it)
}

/// [`Target::install`], for a program that has one target and keeps no handle to it.
pub fn install(blocks: Rc<dyn Blocks>, access: Access) {
    implicit().install(blocks, access);
}

/// [`Target::set_access`], on the target that was installed on this reactor.
pub async fn set_access(access: Access) {
    implicit().set_access(access).await;
}

/// [`Target::listen`], on the target that was installed on this reactor.
pub fn listen(listener: TcpListener, advertise: Option<String>) -> io::Result<()> {
    implicit().listen(listener, advertise)
}

/// [`Target::attached`], on the target that was installed on this reactor.
pub async fn attached() -> Vec<AttachedSession> {
    implicit().attached().await
}

/// [`Target::stop`], on the target that was installed on this reactor.
pub async fn stop() {
    implicit().stop().await;
}

impl Connection {
    /// A connection from `peer` to the target that was installed on this reactor. Its discovery
    /// names `portal`. `None` once the target has stopped.
    pub fn new(peer: SocketAddr, portal: String, now: Instant) -> Option<Self> {
        Self::open(implicit().registry(), peer, portal, now)
    }
}
