//! One reactor's state, and one turn of its loop.

use std::any::{Any, TypeId};
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use async_task::Runnable;
use crossbeam_channel::Receiver;
use slab::Slab;

use crate::events::Events;
use crate::instant::Instant;
use crate::mailbox::{Mailbox, Message};
use crate::timers::Timers;

/// The most tasks that run before sockets, rings and drives are polled again.
const TASKS_PER_TURN: usize = 256;

/// A reactor's number, from zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ReactorId(pub usize);

impl ReactorId {
    /// The reactor that always exists, and so is home to whatever needs just one.
    pub const FIRST: Self = Self(0);
}

/// Something that a reactor looks at in every turn, after running its tasks.
pub trait Poller {
    /// Does what can be done without waiting, and says whether there was anything.
    fn poll(&self) -> bool;

    /// False while work can turn up without anything waking the reactor.
    fn may_sleep(&self) -> bool {
        true
    }
}

pub(crate) struct Core {
    pub(crate) id: ReactorId,
    /// Each task holds a clone, which must not contend with other reactors' tasks.
    pub(crate) mailboxes: Arc<Arc<[Mailbox]>>,
    messages: Receiver<Message>,
    pub(crate) ready: RefCell<VecDeque<Runnable>>,
    /// Tasks that woke themselves, which wait for the next turn.
    pub(crate) yielded: RefCell<Vec<Runnable>>,
    /// Every live task, so that stopping can drop them.
    pub(crate) tasks: RefCell<Slab<Waker>>,
    pub(crate) timers: RefCell<Timers>,
    pub(crate) now: Cell<Instant>,
    pub(crate) busy: Cell<Duration>,
    /// Absent in a simulation.
    pub(crate) events: Option<Rc<Events>>,
    pollers: RefCell<Vec<Weak<dyn Poller>>>,
    /// Each beside its type, so that a search makes no indirect calls.
    locals: RefCell<Vec<(TypeId, Rc<dyn Any>)>>,
    /// What [`PerReactor`](crate::PerReactor) handles name here, by their keys.
    pub(crate) values: RefCell<BTreeMap<u64, Rc<dyn Any>>>,
    random: RefCell<fastrand::Rng>,
}

thread_local! {
    static CURRENT: RefCell<Option<Rc<Core>>> = const { RefCell::new(None) };
}

/// Runs `action` on this thread's reactor, if it has one.
#[inline]
pub(crate) fn try_with<T>(action: impl FnOnce(&Core) -> T) -> Option<T> {
    CURRENT.try_with(|current| current.borrow().as_deref().map(action)).ok().flatten()
}

#[inline]
pub(crate) fn with<T>(action: impl FnOnce(&Core) -> T) -> T {
    try_with(action).expect("this must run on a reactor")
}

impl Core {
    pub(crate) fn new(
        id: ReactorId,
        mailboxes: Arc<[Mailbox]>,
        messages: Receiver<Message>,
        events: Option<Rc<Events>>,
        seed: u64,
    ) -> Rc<Self> {
        Rc::new(Self {
            id,
            mailboxes: Arc::new(mailboxes),
            messages,
            ready: RefCell::default(),
            yielded: RefCell::default(),
            tasks: RefCell::default(),
            timers: RefCell::default(),
            now: Cell::default(),
            busy: Cell::default(),
            events,
            pollers: RefCell::default(),
            locals: RefCell::default(),
            values: RefCell::default(),
            random: RefCell::new(fastrand::Rng::with_seed(seed)),
        })
    }

    /// Runs `action` with this as the thread's reactor.
    pub(crate) fn enter<T>(self: &Rc<Self>, action: impl FnOnce() -> T) -> T {
        struct Restore(Option<Rc<Core>>);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(self.0.take());
            }
        }
        let _restore = Restore(CURRENT.replace(Some(self.clone())));
        action()
    }

    pub(crate) fn mailbox(&self) -> &Mailbox {
        &self.mailboxes[self.id.0]
    }

    /// Does one round of everything, and says whether there was any work.
    pub(crate) fn turn(&self, now: Instant) -> bool {
        self.now.set(now);
        self.ready.borrow_mut().extend(self.yielded.borrow_mut().drain(..));
        let mut busy = self.read_messages();
        while let Some(waker) = { self.timers.borrow_mut().pop_due(now) } {
            waker.wake();
        }
        let mut ran = 0;
        while ran < TASKS_PER_TURN
            && let Some(task) = self.next_task()
        {
            task.run();
            ran += 1;
        }
        busy |= ran > self.events.as_ref().map_or(0, |events| events.take_vain_wakes());
        busy | self.run_pollers() | self.has_tasks_to_run()
    }

    fn next_task(&self) -> Option<Runnable> {
        self.ready.borrow_mut().pop_front()
    }

    fn has_tasks_to_run(&self) -> bool {
        !self.ready.borrow().is_empty() || !self.yielded.borrow().is_empty()
    }

    fn read_messages(&self) -> bool {
        if self.messages.is_empty() {
            return false;
        }
        for message in self.messages.try_iter().take(TASKS_PER_TURN) {
            match message {
                Message::Woken(task) => self.ready.borrow_mut().push_back(task),
                Message::Call(action) => action(),
            }
        }
        true
    }

    fn run_pollers(&self) -> bool {
        let (mut busy, mut index) = (false, 0);
        // By index, since a poller may add another.
        while let Some(poller) = { self.pollers.borrow().get(index).map(Weak::upgrade) } {
            match poller {
                Some(poller) => {
                    busy |= poller.poll();
                    index += 1;
                }
                None => drop(self.pollers.borrow_mut().remove(index)),
            }
        }
        busy
    }

    pub(crate) fn may_sleep(&self) -> bool {
        self.pollers.borrow().iter().filter_map(Weak::upgrade).all(|poller| poller.may_sleep())
    }

    /// Drops every task without running it further, and then the reactor's own values.
    pub(crate) fn stop(&self) {
        loop {
            let wakers: Vec<Waker> =
                self.tasks.borrow().iter().map(|(_, waker)| waker.clone()).collect();
            let locals = if wakers.is_empty() { self.locals.take() } else { Vec::new() };
            let unread = self.messages.try_iter().count();
            let values = if wakers.is_empty() { self.values.take() } else { BTreeMap::new() };
            if wakers.is_empty() && locals.is_empty() && values.is_empty() && unread == 0 {
                return;
            }
            wakers.into_iter().for_each(Waker::wake);
            drop((self.ready.take(), self.yielded.take(), locals, values));
        }
    }
}

/// The reactor that this runs on.
pub fn id() -> ReactorId {
    with(|core| core.id)
}

/// How many reactors there are.
pub fn count() -> usize {
    with(|core| core.mailboxes.len())
}

/// How long this reactor has spent in turns that had work.
pub fn busy_time() -> Duration {
    with(|core| core.busy.get())
}

/// A random number that replays in a simulation. Not for secrets.
pub fn random() -> u64 {
    with(|core| core.random.borrow_mut().u64(..))
}

/// A random number that nobody can guess, from the system. In a simulation it replays instead.
pub fn secret_random() -> u64 {
    match with(|core| core.events.is_some()) {
        true => getrandom::u64().expect("Linux always has random numbers"),
        false => random(),
    }
}

/// Polls `poller` in every turn, for as long as somebody else keeps it alive.
pub fn add_poller(poller: &Rc<impl Poller + 'static>) {
    let poller: Weak<dyn Poller> = Rc::downgrade(poller) as _;
    with(|core| core.pollers.borrow_mut().push(poller));
}

/// Makes `value` this reactor's one value of its type, where a [`call`](crate::call) can find it.
///
/// That is for a module's own state, under a type that is private to it. To reach another layer,
/// take a [`PerReactor`](crate::PerReactor) handle as an argument.
pub fn set_local<T: 'static>(value: Rc<T>) {
    let _replaced = with(|core| {
        let mut locals = core.locals.borrow_mut();
        let old = locals.extract_if(.., |(kind, _)| *kind == TypeId::of::<T>()).next();
        locals.push((TypeId::of::<T>(), value));
        old
    });
}

/// This reactor's value of type `T`, if it was [set](set_local).
pub fn try_local<T: 'static>() -> Option<Rc<T>> {
    with(|core| {
        let locals = core.locals.borrow();
        let (_, local) = locals.iter().find(|(kind, _)| *kind == TypeId::of::<T>())?;
        local.clone().downcast().ok()
    })
}

/// This reactor's value of type `T`, which is made on first use.
pub fn local<T: Default + 'static>() -> Rc<T> {
    try_local().unwrap_or_else(|| {
        let value = Rc::<T>::default();
        set_local(value.clone());
        value
    })
}
