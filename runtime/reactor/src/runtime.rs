//! Reactors on real threads, each pinned to a core.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::event::{EventfdFlags, eventfd};

use crate::affinity::{allowed_set, pin};
use crate::core::{Core, ReactorId};
use crate::events::Events;
use crate::instant::Instant;
use crate::mailbox::Mailbox;
use crate::task::remote_task;

/// How long a reactor looks for work before it sleeps: longer than a drive or a host on the same
/// network takes to answer.
const SPIN_BEFORE_SLEEP: Duration = Duration::from_micros(200);
/// epoll counts in milliseconds, so a timer nearer than this is met by spinning.
const SHORTEST_SLEEP: Duration = Duration::from_millis(1);

/// What a reactor does when it has no work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Idle {
    /// Sleeps after a short while, until it is woken.
    #[default]
    Sleep,
    /// Goes on polling.
    Spin,
}

/// The reactors stopped before they could answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the reactors have stopped")]
pub struct Stopped;

/// A set of running reactors. Dropping it drops their tasks and ends their threads.
pub struct Runtime {
    handle: Handle,
    stopping: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

/// Reaches the reactors from other threads.
#[derive(Clone)]
pub struct Handle {
    mailboxes: Arc<[Mailbox]>,
}

impl Runtime {
    /// Starts one reactor on each of `cores`. A core may be named more than once.
    pub fn start(cores: &[usize], idle: Idle) -> io::Result<Self> {
        Self::launch(cores.iter().copied().map(Some).collect(), idle)
    }

    /// Starts `count` reactors that the system may move between cores, as tests want them.
    pub fn unpinned(count: usize) -> io::Result<Self> {
        Self::launch(vec![None; count], Idle::Sleep)
    }

    fn launch(cores: Vec<Option<usize>>, idle: Idle) -> io::Result<Self> {
        assert!(!cores.is_empty(), "a runtime needs a reactor");
        allowed_set();
        let new_mailbox =
            |_| Ok(Mailbox::new(Some(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?)));
        let (mailboxes, receivers): (Vec<_>, Vec<_>) =
            cores.iter().map(new_mailbox).collect::<io::Result<_>>()?;
        let handle = Handle { mailboxes: mailboxes.into() };
        let mut runtime = Self { handle, stopping: Arc::default(), threads: Vec::new() };
        let origin = std::time::Instant::now();

        for (number, (core, messages)) in cores.into_iter().zip(receivers).enumerate() {
            let (mailboxes, stopping) =
                (runtime.handle.mailboxes.clone(), runtime.stopping.clone());
            let (report, started) = crossbeam_channel::bounded(1);
            let body = move || {
                let bell = mailboxes[number].bell.as_ref().expect("a real reactor has a bell");
                let events = match core.map_or(Ok(()), pin).and_then(|()| Events::new(bell)) {
                    Ok(events) => Rc::new(events),
                    Err(error) => return drop(report.send(Err(error))),
                };
                let _ = report.send(Ok(()));
                let seed = RandomState::new().hash_one(number);
                let core =
                    Core::new(ReactorId(number), mailboxes, messages, Some(events.clone()), seed);
                core.enter(|| {
                    let _stop = StopOnExit(&core);
                    run(&core, &events, idle, origin, &stopping);
                });
            };
            runtime
                .threads
                .push(std::thread::Builder::new().name(format!("reactor-{number}")).spawn(body)?);
            started.recv().map_err(io::Error::other)??;
        }
        Ok(runtime)
    }

    /// A way to reach the reactors.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }
}

/// Also after a panic, so that whoever waits for an answer learns that none will come.
struct StopOnExit<'a>(&'a Core);

impl Drop for StopOnExit<'_> {
    fn drop(&mut self) {
        self.0.stop();
    }
}

fn run(
    core: &Core,
    events: &Events,
    idle: Idle,
    origin: std::time::Instant,
    stopping: &AtomicBool,
) {
    let clock = || Instant::default() + origin.elapsed();
    let mut now = clock();
    let mut last_work = now;
    while !stopping.load(Ordering::Acquire) {
        events.poll(now);
        let began = now;
        let busy = core.turn(now);
        now = clock();
        if busy {
            core.busy.set(core.busy.get() + (now - began));
            last_work = now;
        } else if idle == Idle::Sleep && now - last_work > SPIN_BEFORE_SLEEP && core.may_sleep() {
            core.mailbox().asleep.set(true);
            let found_work = core.turn(now) || stopping.load(Ordering::Acquire);
            let limit = core.timers.borrow().next_deadline().map(|deadline| deadline - now);
            if found_work {
                last_work = now;
            } else if limit.is_none_or(|limit| limit >= SHORTEST_SLEEP) {
                events.wait(limit);
            }
            core.mailbox().asleep.set(false);
            now = clock();
        }
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::Release);
        self.handle.mailboxes.iter().for_each(Mailbox::ring);
        for thread in self.threads.drain(..) {
            if let Err(panic) = thread.join()
                && !std::thread::panicking()
            {
                std::panic::resume_unwind(panic);
            }
        }
    }
}

impl Handle {
    /// How many reactors there are.
    pub fn count(&self) -> usize {
        self.mailboxes.len()
    }

    /// Runs `make` on `reactor`, and there the future that it returns. Any executor can await
    /// the answer, and the work runs to its end even if none does.
    pub fn call<M, F>(
        &self,
        reactor: ReactorId,
        make: M,
    ) -> impl Future<Output = Result<F::Output, Stopped>> + Send + use<M, F>
    where
        M: FnOnce() -> F + Send + 'static,
        F: Future<Output: Send> + 'static,
    {
        let (sender, receiver) = futures_channel::oneshot::channel();
        self.mailboxes[reactor.0].post(remote_task(make, |output| drop(sender.send(output))));
        async move { receiver.await.map_err(|_| Stopped) }
    }

    /// As [`Handle::call`], but blocks this thread for the answer. Never use it on a reactor.
    pub fn block_on<M, F>(&self, reactor: ReactorId, make: M) -> Result<F::Output, Stopped>
    where
        M: FnOnce() -> F + Send + 'static,
        F: Future<Output: Send> + 'static,
    {
        futures_lite::future::block_on(self.call(reactor, make))
    }
}
