//! How a task waits for a file descriptor.

use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::task::{Context, Poll};

use rustix::event::epoll::EventFlags;

use crate::core;
use crate::events::{Direction, Events};

/// A descriptor's place in its reactor's epoll set. Drop it together with the descriptor.
pub struct Watch {
    events: Rc<Events>,
    key: usize,
}

/// Ends this reactor's sleep whenever `descriptor` becomes readable, so that a
/// [`Poller`](crate::Poller) gets its turn.
pub fn wake_on(descriptor: impl AsFd) -> io::Result<Watch> {
    Watch::new(descriptor, EventFlags::IN)
}

impl Watch {
    /// Adds the descriptor to this reactor's set.
    pub fn new(descriptor: impl AsFd, interest: EventFlags) -> io::Result<Self> {
        let events = core::with(|core| core.events.clone())
            .ok_or_else(|| io::Error::other("a simulated reactor has no descriptors"))?;
        let key = events.add(descriptor, interest)?;
        Ok(Self { events, key })
    }

    /// Runs `attempt` unless it is known that it would block, and waits if it would.
    pub fn poll_io<T>(
        &self,
        direction: Direction,
        context: &mut Context<'_>,
        attempt: impl FnMut() -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        self.events.poll_io(self.key, direction, context, attempt)
    }

    /// Notes that input came. If it `drained` the socket, trying again at once would be in vain.
    pub fn note_input(&self, drained: bool) {
        self.events.note_input(self.key, drained);
    }

    /// Whether the peer has closed its end.
    pub fn has_hung_up(&self) -> bool {
        self.events.has_hung_up(self.key)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.events.remove(self.key);
    }
}
