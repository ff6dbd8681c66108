//! Readiness of file descriptors, through edge-triggered epoll.
//!
//! While one socket brings all the input, asking epoll first would add a system call to every
//! request. That socket is then "hot": its reader is woken in every turn to try for itself.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, Event, EventData, EventFlags};
use slab::Slab;

use crate::instant::Instant;

/// How many inputs in a row make a socket hot.
const HOT_STREAK: u32 = 4;
/// How long the others may wait for epoll meanwhile.
const EPOLL_INTERVAL_WHILE_HOT: Duration = Duration::from_micros(40);
/// The key of the reactor's bell, which has no source.
const BELL: u64 = u64::MAX;

/// Which way a task waits to move bytes.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Direction {
    /// In.
    Read,
    /// Out.
    Write,
}

#[derive(Default)]
struct Source {
    /// By direction: the last attempt would have blocked, and epoll has not spoken since.
    blocked: [bool; 2],
    wakers: [Option<Waker>; 2],
    hung_up: bool,
}

impl Source {
    fn unblock(&mut self, direction: Direction) {
        self.blocked[direction as usize] = false;
        if let Some(waker) = &self.wakers[direction as usize] {
            waker.wake_by_ref();
        }
    }
}

pub(crate) struct Events {
    epoll: OwnedFd,
    sources: RefCell<Slab<Source>>,
    received: RefCell<Vec<Event>>,
    last_asked: Cell<Instant>,
    /// The source of the latest input, and how many in a row it has brought.
    streak: Cell<(usize, u32)>,
    vain_wakes: Cell<usize>,
}

impl Events {
    pub(crate) fn new(bell: &OwnedFd) -> io::Result<Self> {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        epoll::add(&epoll, bell, EventData::new_u64(BELL), EventFlags::IN | EventFlags::ET)?;
        Ok(Self {
            epoll,
            sources: RefCell::default(),
            received: RefCell::new(Vec::with_capacity(256)),
            last_asked: Cell::default(),
            streak: Cell::default(),
            vain_wakes: Cell::default(),
        })
    }

    /// Wakes the tasks whose descriptors are ready, without waiting.
    pub(crate) fn poll(&self, now: Instant) {
        let (key, inputs) = self.streak.get();
        if inputs >= HOT_STREAK {
            let source = &mut self.sources.borrow_mut()[key];
            if source.blocked[Direction::Read as usize] {
                source.unblock(Direction::Read);
            }
            if now - self.last_asked.get() < EPOLL_INTERVAL_WHILE_HOT {
                return;
            }
        } else if self.sources.borrow().is_empty() {
            return;
        }
        self.last_asked.set(now);
        self.wait(Some(Duration::ZERO));
    }

    /// Sleeps until a descriptor is ready, the bell rings or `limit` has passed.
    pub(crate) fn wait(&self, limit: Option<Duration>) {
        let limit =
            limit.and_then(|limit| Timespec::try_from(limit.min(Duration::from_secs(3600))).ok());
        let received = &mut *self.received.borrow_mut();
        match epoll::wait(&self.epoll, spare_capacity(received), limit.as_ref()) {
            Ok(_) | Err(rustix::io::Errno::INTR) => {}
            Err(error) => panic!("epoll failed on our own descriptor: {error}"),
        }
        let sources = &mut *self.sources.borrow_mut();
        for Event { flags, data, .. } in received.drain(..) {
            let key = usize::try_from(data.u64()).ok();
            let Some(source) = key.and_then(|key| sources.get_mut(key)) else { continue };
            source.hung_up |=
                flags.intersects(EventFlags::RDHUP | EventFlags::HUP | EventFlags::ERR);
            if source.hung_up || flags.contains(EventFlags::IN) {
                source.unblock(Direction::Read);
            }
            if source.hung_up
                || flags.contains(EventFlags::OUT) && source.blocked[Direction::Write as usize]
            {
                source.unblock(Direction::Write);
            }
        }
    }

    /// How many tasks woke in this turn only to find a hot socket empty. That is not work.
    pub(crate) fn take_vain_wakes(&self) -> usize {
        self.vain_wakes.take()
    }

    /// Adds a descriptor to the set, and returns the key that the methods below take.
    pub(crate) fn add(&self, descriptor: impl AsFd, interest: EventFlags) -> io::Result<usize> {
        let mut sources = self.sources.borrow_mut();
        let data = EventData::new_u64(sources.vacant_key() as u64);
        epoll::add(&self.epoll, descriptor, data, interest | EventFlags::ET)?;
        Ok(sources.insert(Source::default()))
    }

    #[inline]
    pub(crate) fn poll_io<T>(
        &self,
        key: usize,
        direction: Direction,
        context: &mut Context<'_>,
        mut attempt: impl FnMut() -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        let source = &mut self.sources.borrow_mut()[key];
        let waker = &mut source.wakers[direction as usize];
        if !waker.as_ref().is_some_and(|waker| waker.will_wake(context.waker())) {
            *waker = Some(context.waker().clone());
        }
        while !source.blocked[direction as usize] {
            match attempt() {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    source.blocked[direction as usize] = true;
                    if self.streak.get().0 == key {
                        self.vain_wakes.set(1);
                    }
                }
                result => {
                    self.vain_wakes.set(0);
                    return Poll::Ready(result);
                }
            }
        }
        Poll::Pending
    }

    #[inline]
    pub(crate) fn note_input(&self, key: usize, drained: bool) {
        let (latest, inputs) = self.streak.get();
        self.streak.set((key, if latest == key { inputs.saturating_add(1) } else { 1 }));
        let source = &mut self.sources.borrow_mut()[key];
        source.blocked[Direction::Read as usize] = drained && !source.hung_up;
    }

    pub(crate) fn has_hung_up(&self, key: usize) -> bool {
        self.sources.borrow()[key].hung_up
    }

    pub(crate) fn remove(&self, key: usize) {
        if self.streak.get().0 == key {
            self.streak.take();
        }
        let _source = self.sources.borrow_mut().remove(key);
    }
}
