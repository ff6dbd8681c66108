//! Starting and stopping the whole stack, from outside the reactors.

use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use futures_lite::future::block_on;
use remora_drives::SystemOpener;
use remora_loop::{Handle, Idle, PerReactor, ReactorId, Runtime, Stopped};
use remora_raid::{Destruction, Options};

use crate::config::{self, Config};
use crate::error::{Result, failed_to};
use crate::events::Events;
use crate::node::{self, Node, Ports};
use crate::requests::Accepted;
use crate::status::Status;

/// A running appliance, without its control socket. Dropping it stops it cleanly.
pub struct Appliance {
    remote: Remote,
    runtime: Option<Runtime>,
}

/// Reaches the node from threads that are not reactors.
#[derive(Clone)]
pub(crate) struct Remote {
    reactors: Handle,
    /// Only the first reactor has one.
    node: PerReactor<Node>,
    /// The configuration that it started with. A reload holds the lock, so that an older reading
    /// of the file never overtakes a newer one.
    started: Arc<Mutex<Arc<Config>>>,
    is_stopping: Arc<AtomicBool>,
}

/// Formats the drives of every array that is not in memory, and returns those arrays' names.
///
/// Without `force`, a drive that holds anything is refused.
pub fn create(config: &Config, force: bool) -> Result<Vec<String>> {
    let lasting = config.arrays.iter().filter(|array| !array.is_in_memory());
    lasting
        .map(|array| create_array(config, array, force).map(|()| array.name.value.clone()))
        .collect()
}

pub(crate) fn create_array(config: &Config, array: &config::Array, force: bool) -> Result<()> {
    let (spec, shape) = (array.spec(), array.shape());
    let format = move || async move {
        remora_raid::create_shaped(&SystemOpener::new(""), &spec, shape, force).await
    };
    with_drives(format)?.map_err(|error| {
        let mut error = config.blame(&array.name, error.into());
        if config.arrays.len() > 1 {
            error.message += ". To format one array and spare the others, name it with --array";
        }
        error
    })
}

/// Clears the labels of an array that no appliance is serving.
pub(crate) fn destroy_array(config: &Config, array: &config::Array) -> Result<Destruction> {
    let spec = array.spec();
    let destroy =
        move || async move { remora_raid::destroy(Rc::new(SystemOpener::new("")), &spec).await };
    with_drives(destroy)?.map_err(|error| config.blame(&array.name, error.into()))
}

/// Runs `work` on a reactor of its own, and waits until the drives that it opened are shut down.
pub(crate) fn with_drives<F: Future<Output: Send> + 'static>(
    work: impl FnOnce() -> F + Send + 'static,
) -> Result<F::Output> {
    let runtime = Runtime::unpinned(1).map_err(failed_to("start a reactor"))?;
    let outcome = runtime.handle().block_on(ReactorId::FIRST, work);
    drop(runtime);
    remora_drives::wait_until_closed();
    Ok(outcome?)
}

impl Appliance {
    /// Assembles and recovers the arrays, then opens the ports.
    pub fn start(config: Config) -> Result<Self> {
        Self::start_with(config, Options::default())
    }

    pub(crate) fn start_with(config: Config, options: Options) -> Result<Self> {
        let config = Arc::new(config);
        let ports = Ports::claim(&config)?;
        let reserved_bytes = node::memory::reserve(&config)?;
        let idle = match config.reactors.idle {
            config::Idle::Sleep => Idle::Sleep,
            config::Idle::Spin => Idle::Spin,
        };
        let runtime = Runtime::start(&config.cores(), idle).map_err(failed_to("start reactors"))?;
        let started = Arc::new(Mutex::new(config.clone()));
        let (reactors, handle) = (runtime.handle().clone(), PerReactor::default());
        let remote = Remote { reactors, node: handle, started, is_stopping: Arc::default() };
        let appliance = Self { remote, runtime: Some(runtime) };
        let start = move || async move {
            let node = Node::start(config, reserved_bytes, options).await?;
            handle.set(node.clone());
            node.open(ports).await
        };
        appliance.reactors().block_on(ReactorId::FIRST, start)??;
        Ok(appliance)
    }

    /// Its reactors. On each of them, [`blocks`](crate::blocks) gives the volumes.
    pub fn reactors(&self) -> &Handle {
        &self.remote.reactors
    }

    /// How it is. This blocks, so never call it on a reactor.
    pub fn status(&self) -> Result<Status> {
        block_on(self.remote.status())
    }

    pub(crate) fn remote(&self) -> &Remote {
        &self.remote
    }
}

impl Drop for Appliance {
    fn drop(&mut self) {
        self.remote.is_stopping.store(true, Ordering::SeqCst);
        let node = self.remote.node;
        let _ = self.reactors().block_on(ReactorId::FIRST, move || async move {
            if let Some(node) = node.get() {
                node.stop().await;
            }
        });
        self.runtime = None;
        remora_drives::wait_until_closed();
    }
}

impl Remote {
    /// Refuses once the appliance has begun to stop.
    pub fn check_running(&self) -> Result<()> {
        match self.is_stopping.load(Ordering::SeqCst) {
            true => Err(Stopped.into()),
            false => Ok(()),
        }
    }

    /// Runs `work` on the node's reactor. Once begun, it runs to its end even if nobody waits.
    pub async fn on_node<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(Rc<Node>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let handle = self.node;
        let node = move || handle.get().expect("the node has started");
        self.check_running()?;
        let outcome = self.reactors.call(ReactorId::FIRST, move || work(node())).await?;
        // A node that is being taken apart has no volumes, so nothing that it has said is true.
        self.check_running().and(outcome)
    }

    pub async fn status(&self) -> Result<Status> {
        self.on_node(async |node| Ok(node.status().await)).await
    }

    /// Reads the configuration again, and takes up all of its changes or none. This blocks.
    pub fn reload(&self, events: &Events) -> Result<Accepted> {
        let started = self.started.lock().unwrap_or_else(PoisonError::into_inner);
        let attempt = || {
            let (config, started) = (Config::load(&started.path)?, Arc::clone(&started));
            let program = config.notify_program();
            let accepted =
                block_on(self.on_node(async move |node| node.reload(config, &started).await))?;
            events.notify_with(program);
            Ok(accepted)
        };
        attempt()
            .inspect(|_| tracing::info!(event = "reloaded", "reloaded the configuration"))
            .inspect_err(|error: &crate::error::Error| tracing::error!(%error, "did not reload"))
    }
}
