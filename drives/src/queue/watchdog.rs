//! Times out a drive that has stopped answering.
//!
//! There is one rule: a drive that has commands must answer one of them, on any queue, within
//! [`TIMED_OUT`]. How long a command waits does not count, so load cannot fail a drive.
//!
//! A command that hangs while others are answered comes under the same rule. Once it is
//! [`OVERDUE`], the drive gets nothing new. A drive that is only slow or unfair then reaches the
//! command, and one that has lost it falls silent.
//!
//! Time is counted in ticks, not read off a clock. A process that was stopped for a minute sees one
//! late tick, and so does not blame its drives.

use std::time::Duration;

use super::dispatcher::{Channel, Dispatcher};
use crate::vitals::{Drain, Reading, TICK};

const OVERDUE: Duration = Duration::from_secs(4);
/// Early enough that a controller reset can still save the commands.
const STALLED: Duration = Duration::from_secs(4);
const TIMED_OUT: Duration = Duration::from_secs(10);

/// Returns once the queue is closed and has no command left.
pub(super) async fn run(dispatcher: &Dispatcher, channel: &dyn Channel) {
    let table = &dispatcher.table;
    while table.until_running().await {
        let seen = dispatcher.vitals.read();
        let mut watch = Watch { dispatcher, channel, seen, silence: Duration::ZERO, drain: None };
        loop {
            remora_loop::timeout(TICK, table.until_closed_and_idle()).await;
            watch.tick();
            if table.is_idle() {
                break;
            }
        }
    }
}

/// Lasts while the queue has commands.
struct Watch<'a> {
    dispatcher: &'a Dispatcher,
    channel: &'a dyn Channel,
    seen: Reading,
    silence: Duration,
    drain: Option<Drain>,
}

impl Watch<'_> {
    fn tick(&mut self) {
        let Self { dispatcher, channel, .. } = *self;
        let Dispatcher { table, vitals, .. } = dispatcher;
        if dispatcher.take_has_answered() {
            vitals.note_answers();
        }
        let before = std::mem::replace(&mut self.seen, vitals.read());
        if table.is_idle() {
            return;
        }

        let is_recovering = channel.is_recovering();
        if is_recovering {
            table.reset_ages();
        }
        let is_silent =
            self.seen.answers == before.answers && dispatcher.awaits_drive() && !is_recovering;
        self.silence = if is_silent { self.silence + TICK } else { Duration::ZERO };

        if self.seen.time_outs != before.time_outs {
            self.time_out();
        } else if self.silence == TIMED_OUT {
            vitals.note_time_out();
            self.seen = vitals.read();
            self.time_out();
        } else if self.silence == STALLED {
            channel.stalled();
        }

        let is_overdue = table.age_all(TICK) >= OVERDUE;
        self.drain = is_overdue.then(|| vitals.drain());
        dispatcher.retry_waiting();
    }

    fn time_out(&mut self) {
        self.silence = Duration::ZERO;
        self.dispatcher.fail_all(self.channel.time_out_error());
        self.channel.timed_out();
    }
}
