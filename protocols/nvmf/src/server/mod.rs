//! Starting and stopping the target, and placing connections on the reactors.

mod pump;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::io;
use std::net::{TcpListener, TcpStream};
use std::rc::Rc;

use remora_block::Blocks;
use remora_loop::{self as reactor, PerReactor, Task};
use remora_net::Listener;
use remora_target::Services;
use remora_target::placement::Placer;
use slab::Slab;

pub use self::pump::Advertise;
use crate::access::Access;
use crate::limits;
use crate::registry::{AttachedHost, REGISTRY_REACTOR, Registry, RegistryHandle};
use crate::resources::Resources;

/// An NVMe/TCP target. Copies are the same target. Any thread may hold one, and its methods are
/// called on a reactor.
#[derive(Clone, Copy)]
pub struct Target {
    services: Services,
    registry: RegistryHandle,
    servers: PerReactor<Server>,
}

/// The target's part on one reactor.
struct Server {
    resources: Rc<Resources>,
    /// Listeners and connections.
    tasks: RefCell<Slab<Task<()>>>,
    /// Used on the reactor that listens.
    placer: Placer,
}

impl Target {
    /// A target that is on no reactor yet.
    pub fn new(services: Services) -> Self {
        Self { services, registry: RegistryHandle::default(), servers: PerReactor::default() }
    }

    /// Readies this reactor to serve `blocks`. Call it once on every reactor, before anything else.
    pub fn install(self, blocks: &Rc<dyn Blocks>) {
        let reservations = self.services.reservations();
        reservations.install(blocks);
        let resources = Rc::new(Resources::new(blocks.clone(), self.registry, reservations));
        let placer = Placer::new(reactor::count());
        self.servers.set(Rc::new(Server { resources, tasks: RefCell::default(), placer }));
        self.registry.install(blocks, self.services.events());
        // Only the released functions read this.
        reactor::set_local(Rc::new(self));
    }

    /// Says who may connect; until then nobody may. A host that loses a volume, changes between
    /// read-only and read-write, or gains or loses its key is disconnected.
    pub async fn set_access(self, access: Access) {
        self.registry.ask(|registry| registry.set_access(access)).await;
    }

    /// Accepts connections, for volumes and for discovery, until [`stop`](Self::stop).
    pub async fn listen(
        self,
        listener: TcpListener,
        advertise: Option<Advertise>,
    ) -> io::Result<()> {
        let start = move || async move {
            // The standard library's backlog is too short for hosts that open all their queues at once.
            rustix::net::listen(&listener, i32::MAX)?;
            let listener = Listener::new(listener)?;
            self.spawn(async move {
                loop {
                    self.place(listener.accept().await, advertise.clone());
                    reactor::yield_now().await;
                }
            });
            Ok(())
        };
        reactor::call(REGISTRY_REACTOR, start).await
    }

    /// The hosts that have a volume attached, once for each path.
    pub async fn attached_hosts(self) -> Vec<AttachedHost> {
        self.registry.ask(Registry::attached_hosts).await
    }

    /// Closes every listener and connection. What they had submitted still runs to its end.
    pub async fn stop(self) {
        let drop_tasks = move || async move {
            self.server().tasks.take();
            // A cancelled task lets go of its socket when it is next scheduled.
            reactor::yield_now().await;
        };
        // The listeners go first, so that no connection is placed on a reactor that has been cleared.
        reactor::call(REGISTRY_REACTOR, drop_tasks).await;
        reactor::call(REGISTRY_REACTOR, move || reactor::call_all(drop_tasks)).await;
        self.registry.ask(Registry::end_all).await;
    }

    /// The same target, on other services.
    pub(crate) fn with_services(self, services: Services) -> Self {
        Self { services, ..self }
    }

    /// What its queues on this reactor share.
    pub(crate) fn resources(self) -> Rc<Resources> {
        self.server().resources.clone()
    }

    fn server(self) -> Rc<Server> {
        self.servers.get().expect("`install` was called on every reactor")
    }

    /// Runs `work` on this reactor, until it ends or the target stops.
    fn spawn(self, work: impl Future<Output = ()> + 'static) {
        let server = self.server();
        let mut tasks = server.tasks.borrow_mut();
        let key = tasks.vacant_key();
        tasks.insert(reactor::spawn(async move {
            work.await;
            self.server().tasks.borrow_mut().remove(key).detach();
        }));
    }

    /// Hands a connection to the reactor with the fewest I/O queues.
    fn place(self, stream: TcpStream, advertise: Option<Advertise>) {
        let placer = &self.server().placer;
        if placer.connections() >= limits::CONNECTIONS {
            tracing::warn!(limit = limits::CONNECTIONS, "refusing an NVMe connection: too many");
            return;
        }
        let placement = placer.place();
        drop(reactor::call(placement.reactor(), move || {
            self.spawn(pump::run(self.resources(), stream, advertise, placement));
            async {}
        }));
    }
}
