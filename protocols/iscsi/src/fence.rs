//! A session's side of the [fence](remora_target::fence) between its host's paths.
//!
//! A suspect session changes nothing until its host has answered a ping. A host that has given the
//! session up never does, so whatever it sent there stays unwritten. A live one loses a round trip.
//! The ping is sent only once a change waits for it.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, ready};

use futures_util::task::AtomicWaker;
use remora_block::{Blocks, VolumeId};
use remora_loop::sync::Listener;
use remora_loop::{self as reactor, Instant, PerReactor, ReactorId};
use remora_target::fence::{Fences, HostPath, Paths};

use crate::limits;
use crate::wire::NO_TAG;

/// The sessions of all reactors, by initiator name. The first reactor keeps them.
type Sessions = Paths<Arc<str>, Arc<SessionPath>>;

/// The way to the list of [`Sessions`] from any reactor.
#[derive(Clone, Copy, Default)]
pub(crate) struct PathsHandle(PerReactor<Sessions>);

impl PathsHandle {
    /// Makes the list, if this is its reactor.
    pub fn install(self, blocks: &Rc<dyn Blocks>) {
        if reactor::id() == ReactorId::FIRST {
            self.0.set(Rc::new(Sessions::new(blocks.clone())));
        }
    }

    /// Runs `action` on the list. It starts at once, and one reactor's actions run in order.
    fn ask(self, action: impl FnOnce(&Sessions) + Send + 'static) -> impl Future<Output = ()> {
        reactor::call(ReactorId::FIRST, move || {
            action(&self.0.get().expect("`install` was called on every reactor"));
            std::future::ready(())
        })
    }
}

/// What the first reactor, which lists the paths, shares with one session.
#[derive(Default)]
struct SessionPath {
    fences: Fences,
    /// How many sessions the host has opened to the volume since this one.
    successors: AtomicU64,
    waker: AtomicWaker,
}

impl HostPath for SessionPath {
    fn fences(&self) -> &Fences {
        &self.fences
    }

    fn resume(&self) {
        self.waker.wake();
    }

    fn suspect(&self) -> Option<Listener> {
        self.successors.fetch_add(1, Ordering::Release);
        None
    }
}

/// Says when one session may submit changes.
#[derive(Default)]
pub(crate) struct WriteGate {
    path: Arc<SessionPath>,
    /// How many of its successors the session is known to have outlived.
    outlived: Cell<u64>,
    ping: Cell<Ping>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Ping {
    #[default]
    Needless,
    Due,
    Sent {
        successors: u64,
        at: Instant,
    },
}

impl WriteGate {
    /// Lists the session as one of its host's paths. It is fenced when this ends.
    pub async fn add_path(&self, paths: PathsHandle, volume: VolumeId, initiator: Arc<str>) {
        let path = self.path.clone();
        paths.ask(move |sessions| sessions.add(volume, initiator, path)).await;
    }

    /// Has the host's other sessions wait for the writes that this one has in flight.
    pub fn remove_path(&self, paths: PathsHandle, volume: VolumeId, initiator: Arc<str>) {
        let path = self.path.clone();
        drop(paths.ask(move |sessions| {
            sessions.remove(volume, initiator.clone(), &path);
            sessions.fence(volume, initiator);
        }));
    }

    /// Ask in the same poll as each submission.
    #[inline]
    pub fn is_open(&self) -> bool {
        !self.path.fences.are_up() && !self.is_suspect()
    }

    /// Waits for the gate to open. Call [`take_ping`](Self::take_ping) afterwards, and poll again
    /// after each [`handle_answer`](Self::handle_answer).
    pub fn poll_open(&self, context: &mut Context<'_>) -> Poll<()> {
        ready!(self.poll_unfenced(context));
        if !self.is_suspect() {
            return Poll::Ready(());
        }
        if self.ping.get() == Ping::Needless {
            self.ping.set(Ping::Due);
        }
        Poll::Pending
    }

    /// Waits for the fences alone, as a login does: it cannot ping yet.
    pub fn poll_unfenced(&self, context: &mut Context<'_>) -> Poll<()> {
        self.path.waker.register(context.waker());
        if self.path.fences.are_up() { Poll::Pending } else { Poll::Ready(()) }
    }

    /// The Target Transfer Tag of a NOP-In that is to be sent now (RFC 7143, section 11.19).
    #[inline]
    pub fn take_ping(&self, now: Instant) -> Option<u32> {
        (self.ping.get() == Ping::Due).then(|| {
            let successors = self.path.successors.load(Ordering::Acquire);
            self.ping.set(Ping::Sent { successors, at: now });
            transfer_tag(successors)
        })
    }

    /// Takes the Target Transfer Tag of a NOP-Out.
    pub fn handle_answer(&self, tag: u32) {
        if let Ping::Sent { successors, .. } = self.ping.get()
            && tag == transfer_tag(successors)
        {
            self.outlived.set(successors);
            self.ping.set(Ping::Needless);
        }
    }

    /// Whether the host has left the ping unanswered for too long.
    pub fn is_overdue(&self, now: Instant) -> bool {
        matches!(self.ping.get(), Ping::Sent { at, .. } if now - at >= limits::STALL_TIME)
    }

    #[inline]
    fn is_suspect(&self) -> bool {
        self.path.successors.load(Ordering::Acquire) != self.outlived.get()
    }
}

/// Neither `NO_TAG`, which asks for no answer, nor the zero of the pings to a silent host.
fn transfer_tag(successors: u64) -> u32 {
    u32::try_from(successors % u64::from(NO_TAG - 1)).expect("a remainder") + 1
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    fn ping(gate: &WriteGate) -> Option<u32> {
        let _ = gate.poll_open(&mut Context::from_waker(Waker::noop()));
        gate.take_ping(Instant::default())
    }

    #[test]
    fn only_the_answer_to_a_ping_sent_after_the_last_login_opens_the_gate() {
        let gate = WriteGate::default();
        assert_eq!((gate.is_open(), ping(&gate)), (true, None));
        gate.path.suspect();
        assert_eq!(gate.take_ping(Instant::default()), None, "no change waits yet");
        let first = ping(&gate).unwrap();
        assert_eq!(ping(&gate), None, "one at a time");

        gate.path.suspect();
        gate.handle_answer(first);
        let second = ping(&gate).unwrap();
        [0, first, NO_TAG].into_iter().for_each(|tag| gate.handle_answer(tag));
        assert!(!gate.is_open());
        gate.handle_answer(second);
        assert!(gate.is_open());
    }
}
