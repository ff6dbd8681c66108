//! How other threads reach a reactor, and wake it if it sleeps.

use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use async_task::Runnable;
use crossbeam_channel::{Receiver, Sender};

pub(crate) enum Message {
    /// One of the reactor's tasks, woken from elsewhere.
    Woken(Runnable),
    /// Something to run there.
    Call(Box<dyn FnOnce() + Send>),
}

pub(crate) struct Mailbox {
    sender: Sender<Message>,
    asleep: AtomicBool,
    /// An eventfd. A simulated reactor has none, since it never sleeps.
    pub(crate) bell: Option<OwnedFd>,
}

impl Mailbox {
    pub(crate) fn new(bell: Option<OwnedFd>) -> (Self, Receiver<Message>) {
        let (sender, receiver) = crossbeam_channel::unbounded();
        (Self { sender, asleep: AtomicBool::new(false), bell }, receiver)
    }

    /// A message to a reactor that has stopped is dropped.
    pub(crate) fn post(&self, message: Message) {
        if self.sender.send(message).is_ok() {
            self.ring();
        }
    }

    /// Call after giving the reactor work.
    ///
    /// With the fence in `set_asleep`, either we see that it sleeps or it sees the work.
    pub(crate) fn ring(&self) {
        let Some(bell) = &self.bell else { return };
        fence(Ordering::SeqCst);
        if self.asleep.load(Ordering::Relaxed) && self.asleep.swap(false, Ordering::Relaxed) {
            // It fails only if the count is at its limit, and then the bell is ringing already.
            let _ = rustix::io::write(bell, &1u64.to_ne_bytes());
        }
    }

    /// After saying that it will sleep, the reactor looks for work once more.
    pub(crate) fn set_asleep(&self, asleep: bool) {
        self.asleep.store(asleep, Ordering::Relaxed);
        fence(Ordering::SeqCst);
    }
}
