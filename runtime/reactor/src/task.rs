//! Tasks, and calls to other reactors and threads.

use std::pin::Pin;

pub use async_task::Task;
use async_task::{Runnable, ScheduleInfo, WithInfo};
use futures_channel::oneshot;
pub use futures_lite::future::yield_now;

use crate::affinity::unpin;
use crate::core::{self, ReactorId};
use crate::mailbox::Message;

/// A boxed future that stays on its reactor.
pub type LocalFuture<T> = Pin<Box<dyn Future<Output = T>>>;

/// Takes a task off its reactor's list when the task's future is dropped.
struct Listed(usize);

impl Drop for Listed {
    fn drop(&mut self) {
        core::try_with(|core| core.tasks.borrow_mut().try_remove(self.0));
    }
}

/// Runs `future` on this reactor. Dropping the [`Task`] cancels it, unless it is
/// [detached](Task::detach).
pub fn spawn<T: 'static>(future: impl Future<Output = T> + 'static) -> Task<T> {
    core::with(|core| {
        let (home, mailboxes) = (core.id, core.mailboxes.clone());
        let schedule = move |task: Runnable, info: ScheduleInfo| {
            let mut task = Some(task);
            core::try_with(|core| {
                if std::ptr::eq(core.mailbox(), &mailboxes[home.0]) {
                    if info.woken_while_running {
                        core.yielded.borrow_mut().extend(task.take());
                    } else {
                        core.ready.borrow_mut().extend(task.take());
                    }
                }
            });
            if let Some(task) = task {
                mailboxes[home.0].post(Message::Woken(task));
            }
        };
        let listed = Listed(core.tasks.borrow().vacant_key());
        let future = async move {
            let _listed = listed;
            future.await
        };
        let (runnable, task) = async_task::spawn_local(future, WithInfo(schedule));
        core.tasks.borrow_mut().insert(runnable.waker());
        core.ready.borrow_mut().push_back(runnable);
        task
    })
}

/// A message that runs the future from `make` as a task, and passes its output to `reply`.
pub(crate) fn remote_task<F: Future + 'static>(
    make: impl FnOnce() -> F + Send + 'static,
    reply: impl FnOnce(F::Output) + Send + 'static,
) -> Message {
    Message::Call(Box::new(move || {
        let future = make();
        spawn(async move { reply(future.await) }).detach();
    }))
}

/// Runs `make` on `reactor`, and there the future that it returns.
///
/// The work starts at once and runs to its end, whether or not the answer is awaited. Calls from
/// one reactor to another have their `make` run in the order of the calls. If `reactor` stops
/// first, the answer never comes. A call allocates, so it is not for the data path.
pub fn call<M, F>(reactor: ReactorId, make: M) -> impl Future<Output = F::Output> + use<M, F>
where
    M: FnOnce() -> F + Send + 'static,
    F: Future<Output: Send> + 'static,
{
    let (sender, receiver) = oneshot::channel();
    let message = remote_task(make, |output| drop(sender.send(output)));
    core::with(|core| core.mailboxes[reactor.0].post(message));
    async move {
        match receiver.await {
            Ok(output) => output,
            Err(oneshot::Canceled) => std::future::pending().await,
        }
    }
}

/// A [`call`] to every reactor at once, this one included. The answers are in the reactors' order.
pub fn call_all<M, F>(make: M) -> impl Future<Output = Vec<F::Output>> + use<M, F>
where
    M: FnOnce() -> F + Clone + Send + 'static,
    F: Future<Output: Send> + 'static,
{
    let calls: Vec<_> = (0..core::count()).map(|n| call(ReactorId(n), make.clone())).collect();
    async move {
        let mut answers = Vec::with_capacity(calls.len());
        for answer in calls {
            answers.push(answer.await);
        }
        answers
    }
}

/// Runs `work`, which may block, on a thread of its own. For rare things, such as opening a drive.
///
/// A simulation runs it in place, since virtual time does not wait for threads.
pub async fn unblock<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    if core::try_with(|core| core.events.is_none()) == Some(true) {
        return work();
    }
    let (sender, receiver) = oneshot::channel();
    std::thread::spawn(move || {
        unpin();
        drop(sender.send(work()));
    });
    receiver.await.expect("blocking work panicked")
}
