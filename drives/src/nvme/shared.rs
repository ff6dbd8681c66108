//! What passes between a drive's reactors and its supervisor.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use crossbeam_channel::{Receiver, Sender};

use super::controller::Trouble;
use super::request::Request;
use crate::capacity::Inquiry;

/// A queue pair, on loan from the supervisor.
///
/// Its lock is a token of ownership. The reactor only ever tries it, and so never waits; the
/// supervisor takes it just long enough to put a pair in or take one out.
pub(super) struct Lane<P> {
    pub pair: Option<P>,
    /// What an earlier pair left unfinished, to be sent again.
    pub returned: Vec<Request>,
    /// The pair is of no use until the supervisor replaces it.
    pub is_lost: bool,
}

pub(super) type SharedLane<P> = Arc<Mutex<Lane<P>>>;

pub(super) enum Message<P> {
    NewLane(SharedLane<P>),
    Trouble(Trouble),
    Size(Inquiry),
}

/// What every reactor may look at.
#[derive(Default)]
pub(super) struct Published {
    pub mapped_end: AtomicUsize,
    /// How many resets have begun.
    pub resets: AtomicU32,
    /// No command is sent any more. Pairs keep their buffers, so commands can fail at once, however
    /// long the supervisor takes to stop the device.
    pub is_gone: AtomicBool,
}

/// The supervisor's end.
pub(super) struct Inbox<P> {
    pub messages: Receiver<Message<P>>,
    pub bell: Receiver<()>,
    pub published: Arc<Published>,
}

/// The reactors' end. The supervisor closes the controller when this is dropped.
pub(super) struct Shared<P> {
    messages: Sender<Message<P>>,
    bell: Sender<()>,
    published: Arc<Published>,
}

impl<P> Shared<P> {
    pub fn new() -> (Self, Inbox<P>) {
        let (message_sender, messages) = crossbeam_channel::unbounded();
        let (bell_sender, bell) = crossbeam_channel::bounded(1);
        let published = Arc::<Published>::default();
        let inbox = Inbox { messages, bell, published: published.clone() };
        (Self { messages: message_sender, bell: bell_sender, published }, inbox)
    }

    pub fn add_lane(&self) -> SharedLane<P> {
        let lane = Arc::new(Mutex::new(Lane { pair: None, returned: Vec::new(), is_lost: false }));
        self.send(Message::NewLane(lane.clone()));
        lane
    }

    pub fn report(&self, trouble: Trouble) {
        self.send(Message::Trouble(trouble));
        if trouble.is_final() {
            self.published.is_gone.store(true, Ordering::Relaxed);
        }
    }

    pub fn ask_size(&self, inquiry: Inquiry) {
        self.send(Message::Size(inquiry));
    }

    pub fn is_gone(&self) -> bool {
        self.published.is_gone.load(Ordering::Relaxed)
    }

    pub fn resets(&self) -> u32 {
        self.published.resets.load(Ordering::Relaxed)
    }

    /// False for a moment after the arena has grown.
    pub fn reaches_all_pages(&self) -> bool {
        let mapped_end = self.published.mapped_end.load(Ordering::Acquire);
        let reaches = remora_pages::page::committed().end <= mapped_end;
        if !reaches {
            self.rouse();
        }
        reaches
    }

    fn rouse(&self) {
        let _ = self.bell.try_send(());
    }

    fn send(&self, message: Message<P>) {
        // A supervisor that has given up no longer listens.
        let _ = self.messages.send(message);
        self.rouse();
    }
}
