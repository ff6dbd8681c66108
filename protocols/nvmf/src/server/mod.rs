//! Starting and stopping the target, and dealing connections to the reactors.

mod pump;

use std::cell::RefCell;
use std::io;
use std::net::{TcpListener, TcpStream};
use std::rc::Rc;

use remora_block::Blocks;
use remora_loop::{self as reactor, Task};
use remora_net::Listener;
use remora_target::placement::LeastLoaded;
use slab::Slab;

pub use self::pump::Advertise;
use crate::registry::{self, REGISTRY_REACTOR, Registry};
use crate::resources::Resources;
use crate::{Access, AttachedHost, limits};

/// The target's sockets on one reactor.
struct Server {
    /// Listeners and connections.
    tasks: RefCell<Slab<Task<()>>>,
    /// Used on the reactor that listens.
    loads: LeastLoaded,
}

impl Server {
    fn local() -> Rc<Self> {
        reactor::try_local().expect("`install` was called on every reactor")
    }

    /// Runs `work` until it ends or the target stops.
    fn spawn(work: impl Future<Output = ()> + 'static) {
        let shared = Self::local();
        let mut tasks = shared.tasks.borrow_mut();
        let key = tasks.vacant_key();
        tasks.insert(reactor::spawn(async move {
            work.await;
            Self::local().tasks.borrow_mut().remove(key).detach();
        }));
    }
}

/// Readies this reactor to serve `blocks`. Call it once on every reactor, before anything else.
pub fn install(blocks: &Rc<dyn Blocks>) {
    remora_reservations::install(blocks);
    reactor::set_local(Rc::new(Resources::new(blocks.clone())));
    let loads = LeastLoaded::new(reactor::count());
    reactor::set_local(Rc::new(Server { tasks: RefCell::default(), loads }));
    if reactor::id() == REGISTRY_REACTOR {
        Registry::install(blocks);
    }
}

/// Says who may connect; until then nobody may. A host that loses a volume, changes between
/// read-only and read-write, or gains or loses its key is disconnected.
pub async fn set_access(access: Access) {
    registry::ask(|registry| registry.set_access(access)).await;
}

/// Accepts connections, for volumes and for discovery, until [`stop`].
pub async fn listen(listener: TcpListener, advertise: Option<Advertise>) -> io::Result<()> {
    let start = move || async move {
        // The standard library's backlog is too short for hosts that open all their queues at once.
        rustix::net::listen(&listener, i32::MAX)?;
        let listener = Listener::new(listener)?;
        Server::spawn(async move {
            loop {
                deal(listener.accept().await, advertise.clone());
                reactor::yield_now().await;
            }
        });
        Ok(())
    };
    reactor::call(REGISTRY_REACTOR, start).await
}

/// The hosts that have a volume attached, once for each path.
pub async fn attached_hosts() -> Vec<AttachedHost> {
    registry::ask(Registry::attached_hosts).await
}

/// Closes every listener and connection. What they had submitted still runs to its end.
pub async fn stop() {
    let drop_tasks = || async {
        Server::local().tasks.take();
        // A cancelled task lets go of its socket when its turn comes.
        reactor::yield_now().await;
    };
    // The listeners go first, so that no connection is dealt to a reactor that has been cleared.
    reactor::call(REGISTRY_REACTOR, drop_tasks).await;
    reactor::call(REGISTRY_REACTOR, move || reactor::call_all(drop_tasks)).await;
    registry::ask(Registry::end_all).await;
}

/// Hands a connection to the reactor with the fewest I/O queues.
fn deal(stream: TcpStream, advertise: Option<Advertise>) {
    let loads = &Server::local().loads;
    if loads.connections() >= limits::CONNECTIONS {
        tracing::warn!(limit = limits::CONNECTIONS, "refusing an NVMe connection: too many");
        return;
    }
    let placement = loads.place();
    drop(reactor::call(placement.reactor(), move || {
        Server::spawn(pump::run(stream, advertise, placement));
        async {}
    }));
}
