//! How the rest of the target reaches the registry, from any reactor.

use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;

use remora_block::Blocks;
use remora_loop::{self as reactor, PerReactor, ReactorId};
use remora_target::HostEvents;

use super::handle::QueueHandle;
use super::table::Registry;

pub(crate) const REGISTRY_REACTOR: ReactorId = ReactorId::FIRST;

/// The way to one target's registry.
#[derive(Clone, Copy, Default)]
pub(crate) struct RegistryHandle(PerReactor<Registry>);

impl RegistryHandle {
    /// Starts the registry, if this is its reactor.
    pub fn install(self, blocks: &Rc<dyn Blocks>, events: HostEvents) {
        if reactor::id() == REGISTRY_REACTOR {
            self.0.set(Registry::start(blocks, events));
        }
    }

    /// Runs `action` on the registry. It starts at once, and one reactor's actions run in order.
    pub fn ask<T, A>(self, action: A) -> impl Future<Output = T> + use<T, A>
    where
        T: Send + 'static,
        A: FnOnce(&Registry) -> T + Send + 'static,
    {
        reactor::call(REGISTRY_REACTOR, move || {
            let registry = self.0.get().expect("`install` was called on the first reactor");
            std::future::ready(action(&registry))
        })
    }
}

/// One queue's way to the registry, with the handle by which the registry knows that queue.
#[derive(Clone)]
pub(crate) struct RegistryClient {
    registry: RegistryHandle,
    queue: Arc<QueueHandle>,
}

impl RegistryClient {
    /// For a new queue. `waker` must wake the task that polls it.
    pub fn new(registry: RegistryHandle, waker: Waker) -> Self {
        Self { registry, queue: Arc::new(QueueHandle::new(waker)) }
    }

    #[inline]
    pub fn queue(&self) -> &Arc<QueueHandle> {
        &self.queue
    }

    /// As [`RegistryHandle::ask`], with the queue's handle.
    pub fn ask<T, A>(&self, action: A) -> impl Future<Output = T> + use<T, A>
    where
        T: Send + 'static,
        A: FnOnce(&Registry, &QueueHandle) -> T + Send + 'static,
    {
        let queue = self.queue.clone();
        self.registry.ask(move |registry| action(registry, &queue))
    }

    /// As [`ask`](Self::ask), when no answer is needed.
    pub fn tell(&self, action: impl FnOnce(&Registry, &QueueHandle) + Send + 'static) {
        drop(self.ask(action));
    }
}
