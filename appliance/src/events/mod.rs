//! Events: what an operator would want to know has happened.
//!
//! Any crate tells of one with a `tracing` event that has a field `event`, which names its kind.
//! The [log](crate::logging) queues it without waiting. One thread here numbers it and keeps the
//! history; a second saves it, and a third runs `control.notify`. So a disk or a program that
//! hangs holds up nothing but its own thread.

mod backlog;
mod event;
mod file;
mod history;
mod notify;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};

use crate::error::{Code, Result};
use backlog::Backlog;
pub use event::Event;
use file::HistoryFile;
use history::History;
use notify::{LAST_WORDS, Notifier};

/// Enough for every volume of a node to be made and attached at one moment.
const QUEUE_LENGTH: usize = 8192;
/// How long an answer waits for the events before it to reach the file.
const SAVE_PATIENCE: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

enum Message {
    Happened(Event),
    List(Sender<Vec<Event>>),
    LastSequence(Sender<u64>),
    NotifyWith(Option<PathBuf>),
    Finish,
}

/// The way to the [`Recorder`].
#[derive(Clone)]
pub struct Events {
    messages: Sender<Message>,
    /// The sequence number up to which the file's thread has done what it can.
    handled: Arc<AtomicU64>,
}

/// Holds events until a [`Recorder`] takes it over.
pub struct Queue(Events, Receiver<Message>);

pub fn queue() -> (Events, Queue) {
    let (sender, receiver) = crossbeam_channel::bounded(QUEUE_LENGTH);
    let events = Events { messages: sender, handled: Arc::default() };
    (events.clone(), Queue(events, receiver))
}

impl Events {
    /// It never waits, so a reactor may call it. False if there was no room.
    pub fn record(&self, event: Event) -> bool {
        self.messages.try_send(Message::Happened(event)).is_ok()
    }

    /// The history, oldest first, with all that was recorded before this call.
    pub fn list(&self) -> Result<Vec<Event>> {
        let (answer, answered) = crossbeam_channel::bounded(1);
        let _ = self.messages.send(Message::List(answer));
        answered.recv().map_err(|_| Code::Unavailable.because("the appliance is stopping"))
    }

    /// Waits a little for all that was recorded to be in the file, where it outlives a kill.
    pub fn wait_until_saved(&self) {
        let deadline = Instant::now() + SAVE_PATIENCE;
        let (answer, answered) = crossbeam_channel::bounded(1);
        let _ = self.messages.send_deadline(Message::LastSequence(answer), deadline);
        let Ok(last) = answered.recv_deadline(deadline) else { return };
        while self.handled.load(Ordering::Acquire) < last && Instant::now() < deadline {
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    /// Changes the program that is told of events.
    pub fn notify_with(&self, program: Option<PathBuf>) {
        let _ = self.messages.send(Message::NotifyWith(program));
    }
}

/// The threads that deal with events. Dropping it gives them a moment to finish.
pub struct Recorder {
    events: Events,
    /// Disconnects when the last of the threads has ended.
    running: Receiver<()>,
}

impl Recorder {
    /// Carries on the history that is kept at `path`.
    pub fn start(queue: Queue, path: PathBuf, program: Option<PathBuf>) -> io::Result<Self> {
        let Queue(events, messages) = queue;
        let (file, history) = HistoryFile::load(path);
        events.handled.store(history.last_sequence(), Ordering::Release);
        let unsaved = Arc::new(Backlog::default());
        let notifier = Arc::new(Notifier::new(program));
        let (alive, running) = crossbeam_channel::bounded(0);
        spawn("events-file", &alive, {
            let (unsaved, handled) = (unsaved.clone(), events.handled.clone());
            move || file.keep_up_with(&unsaved, &handled)
        })?;
        spawn("events-notify", &alive, {
            let notifier = notifier.clone();
            move || notifier.run()
        })?;
        spawn("events", &alive, move || record(&messages, history, &unsaved, &notifier))?;
        Ok(Self { events, running })
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        let _ = self.events.messages.send(Message::Finish);
        // The notifier gives up by itself, and needs a moment more to end its program.
        let _ = self.running.recv_deadline(Instant::now() + LAST_WORDS + Duration::from_secs(1));
    }
}

fn spawn(name: &str, alive: &Sender<()>, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let alive = alive.clone();
    let body = move || {
        work();
        drop(alive);
    };
    std::thread::Builder::new().name(name.into()).spawn(body).map(drop)
}

fn record(
    messages: &Receiver<Message>,
    mut history: History,
    unsaved: &Backlog,
    notifier: &Notifier,
) {
    for message in messages {
        match message {
            Message::Happened(event) => {
                let event = Arc::new(Event { sequence: history.last_sequence() + 1, ..event });
                history.push(event.clone());
                unsaved.push(event.clone());
                notifier.tell(event);
            }
            Message::List(answer) => {
                let _ = answer.send(history.in_order().into_iter().cloned().collect());
            }
            Message::LastSequence(answer) => {
                let _ = answer.send(history.last_sequence());
            }
            Message::NotifyWith(program) => notifier.set_program(program),
            Message::Finish => break,
        }
    }
    unsaved.close();
    notifier.close();
}
