//! Runs key exchanges off the reactor, since each takes milliseconds.
//!
//! A reactor runs one at a time, and its hosts take turns. A connection has at most one waiting.

use std::rc::Rc;

use remora_loop as reactor;
use remora_loop::sync::{Permit, Semaphore};
use remora_target::PerHost;

/// One reactor's way to a thread.
pub(crate) struct Worker {
    thread: Semaphore,
    /// The line of each host that has work. Only its first waits for the thread.
    lines: PerHost<Semaphore>,
}

impl Default for Worker {
    fn default() -> Self {
        Self { thread: Semaphore::new(1), lines: PerHost::default() }
    }
}

/// The lock on the thread, for one piece of work.
pub(crate) struct ThreadLock {
    _permits: [Permit; 2],
    _line: Rc<Semaphore>,
}

impl Worker {
    /// Waits behind this host's earlier work, and at most one piece of each other host's.
    pub async fn lock(&self, host_nqn: &str) -> ThreadLock {
        let line = self.lines.get_or(host_nqn, || Semaphore::new(1));
        let permits = [line.acquire(1).await, self.thread.acquire(1).await];
        ThreadLock { _permits: permits, _line: line }
    }
}

impl ThreadLock {
    /// The lock is held until `work` has ended, even if its host hangs up and the future is dropped.
    pub async fn run<T: Send + 'static>(self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let (sender, receiver) = reactor::sync::oneshot::channel();
        let running = async move {
            drop(sender.send(reactor::unblock(work).await));
            drop(self);
        };
        reactor::spawn(running).detach();
        receiver.await.expect("the task lasts as long as the reactor")
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Mutex, mpsc};

    use futures_util::future::join_all;
    use remora_loop::{ReactorId, Runtime};

    use super::*;

    #[test]
    fn a_host_with_much_work_delays_another_by_one_piece() {
        let test = async || {
            let (worker, order) = (Worker::default(), Arc::new(Mutex::new(Vec::new())));
            let work = ["greedy", "greedy", "greedy", "modest"].map(async |host| {
                let order = order.clone();
                worker.lock(host).await.run(move || order.lock().unwrap().push(host)).await;
            });
            join_all(work).await;
            assert_eq!(*order.lock().unwrap(), ["greedy", "modest", "greedy", "greedy"]);
        };
        Runtime::unpinned(1).unwrap().handle().block_on(ReactorId::FIRST, test).unwrap();
    }

    #[test]
    fn work_blocks_no_reactor_and_hanging_up_does_not_free_its_thread() {
        let test = async || {
            let (worker, (release, released)) = (Worker::default(), mpsc::channel());
            let running = worker.lock("a").await.run(move || released.recv().unwrap());
            let moment = std::time::Duration::from_millis(10);
            assert!(reactor::timeout(moment, running).await.is_none());
            assert!(reactor::timeout(moment, worker.lock("b")).await.is_none());
            release.send(()).unwrap();
            worker.lock("b").await;
        };
        Runtime::unpinned(1).unwrap().handle().block_on(ReactorId::FIRST, test).unwrap();
    }
}
