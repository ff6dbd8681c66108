//! The released entry points, which take no [`Target`]. Nothing else in this crate looks one up.

use std::io;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::LazyLock;
use std::task::Waker;

use remora_block::Blocks;
use remora_loop as reactor;
use remora_target::Services;

use crate::access::Access;
use crate::connection::Connection;
use crate::registry::AttachedHost;
use crate::server::{Advertise, Target};
use crate::transport::Path;

/// The target that was installed on this reactor, or else one that the whole process shares.
fn implicit() -> Target {
    static FALLBACK: LazyLock<Target> = LazyLock::new(|| Target::new(Services::default()));
    reactor::try_local().map_or_else(|| FALLBACK.with_services(Services::implicit()), |it| *it)
}

/// [`Target::install`], for a program that has one target and keeps no handle to it.
pub fn install(blocks: &Rc<dyn Blocks>) {
    implicit().install(blocks);
}

/// [`Target::set_access`], on the target that was installed on this reactor.
pub async fn set_access(access: Access) {
    implicit().set_access(access).await;
}

/// [`Target::listen`], on the target that was installed on this reactor.
pub async fn listen(listener: TcpListener, advertise: Option<Advertise>) -> io::Result<()> {
    implicit().listen(listener, advertise).await
}

/// [`Target::attached_hosts`], on the target that was installed on this reactor.
pub async fn attached_hosts() -> Vec<AttachedHost> {
    implicit().attached_hosts().await
}

/// [`Target::stop`], on the target that was installed on this reactor.
pub async fn stop() {
    implicit().stop().await;
}

impl Connection {
    /// A connection that has just been accepted, to the target that was installed on this reactor.
    /// `waker` must wake its driver.
    pub fn new(path: Path, waker: Waker) -> Self {
        Self::open(implicit().resources(), path, waker)
    }
}
