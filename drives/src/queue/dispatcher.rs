//! Hands commands to a back end as it has room, and takes its answers.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use remora_loop::sync::Event;
use remora_loop::{Instant, now};

use super::command::{Command, Depth, Outcome};
use super::table::{CommandId, Table};
use super::window::Window;
use crate::error::DriveError;
use crate::vitals::{TICK, Vitals};

/// A back end's side of a queue.
pub(crate) trait Channel {
    /// Starts a command. The channel owns its buffers until the device is done with them.
    fn submit(&self, command: Command<'_>, ticket: Ticket);

    /// Asked once, when the queue opens.
    fn depth(&self) -> Depth {
        Depth::of(128)
    }

    /// Whether the controller is being reset. The drive has its full time again afterwards, so the
    /// back end must bound how long this lasts. It must not block.
    fn is_recovering(&self) -> bool {
        false
    }

    /// The drive has answered nothing for so long that it will soon time out.
    fn stalled(&self) {}

    /// What commands fail with if the drive times out now. Asked before [`Channel::timed_out`].
    fn time_out_error(&self) -> DriveError {
        DriveError::TimedOut
    }

    /// The drive has timed out.
    fn timed_out(&self) {}
}

pub(super) struct Dispatcher {
    pub table: Table,
    pub vitals: Arc<Vitals>,
    pub tolerates_slow_errors: Cell<bool>,
    window: Window,
    has_answered: Cell<bool>,
    /// A command that waits may be able to go.
    room: Event,
}

/// The duty to say how one command ended.
pub(crate) struct Ticket {
    dispatcher: Rc<Dispatcher>,
    id: CommandId,
    pages: usize,
    sent: Instant,
}

impl Dispatcher {
    pub fn new(depth: Depth, vitals: Arc<Vitals>) -> Self {
        let (table, tolerates_slow_errors, has_answered, room) = Default::default();
        let window = Window::new(depth);
        Self { table, vitals, tolerates_slow_errors, window, has_answered, room }
    }

    pub fn submit(
        self: &Rc<Self>,
        channel: &dyn Channel,
        id: CommandId,
        command: Command<'_>,
        now: Instant,
    ) {
        let Self { window, vitals, .. } = &**self;
        if window.has_waiting() || !window.fits(command.pages()) || vitals.is_draining() {
            window.defer(id, command);
        } else {
            self.send(channel, id, command, now);
        }
        self.table.watch();
    }

    fn send(
        self: &Rc<Self>,
        channel: &dyn Channel,
        id: CommandId,
        command: Command<'_>,
        sent: Instant,
    ) {
        let pages = command.pages();
        self.window.enter(pages);
        self.table.mark_sent(id);
        channel.submit(command, Ticket { dispatcher: self.clone(), id, pages, sent });
    }

    /// A task of its own, since a back end that is finishing a ticket cannot take a command.
    pub async fn send_waiting_for_ever(self: &Rc<Self>, channel: &dyn Channel) {
        loop {
            while !self.vitals.is_draining()
                && let Some((id, deferred)) = self.window.next()
            {
                self.send(channel, id, deferred.command(), now());
            }
            self.room.listen().await;
        }
    }

    pub fn retry_waiting(&self) {
        if self.window.has_waiting() {
            self.room.notify();
        }
    }

    /// Whether the back end has any of this queue's commands.
    pub fn awaits_drive(&self) -> bool {
        !self.window.is_empty()
    }

    /// Whether the drive has answered this queue since the last call.
    pub fn take_has_answered(&self) -> bool {
        self.has_answered.take()
    }

    /// Ends every command. Those that still wait never reach the drive.
    pub fn fail_all(&self, error: DriveError) {
        self.window.forget_waiting();
        self.table.fail_all(error);
    }
}

impl Ticket {
    /// The drive has answered a part of the command, and so is alive.
    pub fn note_progress(&self) {
        self.dispatcher.has_answered.set(true);
    }

    /// Only makes room if the command has timed out meanwhile.
    pub fn finish(self, mut outcome: Outcome) {
        let (dispatcher, now) = (&*self.dispatcher, now());
        match outcome {
            Ok(_) => dispatcher.vitals.note_success(self.sent, now),
            Err(DriveError::Medium) if self.is_one_slow_error_too_many(now) => {
                outcome = Err(DriveError::TimedOut);
            }
            Err(_) => {}
        }
        dispatcher.has_answered.set(true);
        dispatcher.window.leave(self.pages);
        dispatcher.table.end(self.id, outcome, now);
        dispatcher.retry_waiting();
    }

    fn is_one_slow_error_too_many(&self, now: Instant) -> bool {
        let Dispatcher { table, vitals, tolerates_slow_errors, .. } = &*self.dispatcher;
        // Its age leaves out resets, and the time in which the process stood still.
        let latency = (now - self.sent).min(table.age(self.id) + TICK);
        !tolerates_slow_errors.get() && vitals.charge_error(latency, now)
    }
}
