//! Starting and stopping the target, and placing connections on the reactors.

use std::cell::RefCell;
use std::io;
use std::net::TcpListener;
use std::rc::Rc;

use remora_block::Blocks;
use remora_loop::{self as reactor, PerReactor, Task};
use remora_net::Listener;
use remora_target::Services;
use remora_target::placement::Placer;

use crate::access::Access;
use crate::pump;
use crate::registry::{AttachedSession, Registry, RegistryHandle};

/// An iSCSI target. Copies are the same target. Any thread may hold one, and its methods are
/// called on a reactor.
#[derive(Clone, Copy)]
pub struct Target {
    services: Services,
    registry: RegistryHandle,
    listeners: PerReactor<Listeners>,
}

/// The tasks that accept connections on one reactor, and where those connections have gone.
struct Listeners {
    tasks: RefCell<Vec<Task<()>>>,
    placer: Placer,
}

impl Target {
    /// A target that is on no reactor yet.
    pub fn new(services: Services) -> Self {
        Self { services, registry: RegistryHandle::default(), listeners: PerReactor::default() }
    }

    /// Readies this reactor to serve. Call it once on every reactor, before anything else.
    pub fn install(self, blocks: Rc<dyn Blocks>, access: Access) {
        self.services.reservations().install(&blocks);
        self.registry.install(self.services, blocks, access);
        let placer = Placer::new(reactor::count());
        self.listeners.set(Rc::new(Listeners { tasks: RefCell::default(), placer }));
        // Only the released functions read this.
        reactor::set_local(Rc::new(self));
    }

    /// Replaces the rules on every reactor, and disconnects each host whose rights or secrets are
    /// no longer those that it logged in with.
    pub async fn set_access(self, access: Access) {
        reactor::call_all(move || async move { self.registry().set_access(access).await }).await;
    }

    /// Accepts connections until [`stop`](Self::stop), and gives each to the reactor with the fewest.
    ///
    /// Discovery names `advertise` (`HOST:PORT`), or else the address that the host reached.
    pub fn listen(self, listener: TcpListener, advertise: Option<String>) -> io::Result<()> {
        let listener = Listener::new(listener)?;
        let task = reactor::spawn(async move {
            loop {
                let (stream, advertise) = (listener.accept().await, advertise.clone());
                let placement = self.listeners().placer.place();
                drop(reactor::call(placement.reactor(), move || async move {
                    let _counted = placement;
                    // An error here is a host that has already gone.
                    pump::serve(self.registry(), stream, advertise).await.ok();
                }));
                reactor::yield_now().await;
            }
        });
        self.listeners().tasks.borrow_mut().push(task);
        Ok(())
    }

    /// The sessions of every reactor, but for discovery.
    pub async fn attached(self) -> Vec<AttachedSession> {
        reactor::call_all(move || async move { self.registry().attached() }).await.concat()
    }

    /// Closes every listener and connection for good, and waits for the requests that they submitted.
    pub async fn stop(self) {
        reactor::call_all(move || async move {
            let registry = self.registry();
            registry.refuse_connections();
            for listener in self.listeners().tasks.take() {
                listener.cancel().await;
            }
            registry.close_connections().await;
        })
        .await;
    }

    /// The same target, on other services.
    pub(crate) fn with_services(self, services: Services) -> Self {
        Self { services, ..self }
    }

    /// Its registry on this reactor.
    pub(crate) fn registry(self) -> Rc<Registry> {
        self.registry.get()
    }

    fn listeners(self) -> Rc<Listeners> {
        self.listeners.get().expect("`install` was called on every reactor")
    }
}
