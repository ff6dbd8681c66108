//! Whether a mount is working, stopping or halted, and why.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use remora_block::BlockError;
use remora_loop::sync::Event;
use remora_loop::{self as reactor, ReactorId};

use super::engines::Engines;
use crate::error::{ArrayError, BlockResult};
use crate::members::Members;

pub(crate) struct Lifecycle {
    engines: Rc<Engines>,
    members: Rc<Members>,
    stopping: Cell<bool>,
    /// Why it halted.
    halted: RefCell<Option<String>>,
    changed: Event,
}

impl Lifecycle {
    pub(super) fn new(engines: Rc<Engines>, members: Rc<Members>) -> Self {
        let (stopping, halted, changed) = Default::default();
        Self { engines, members, stopping, halted, changed }
    }

    /// Wakes background work: at a stop or a halt, after a commit, and when a checkpoint is wanted.
    pub(super) fn changed(&self) -> &Event {
        &self.changed
    }

    /// Ends background work. Hosts' requests go on.
    pub(super) fn begin_stop(&self) {
        self.stopping.set(true);
        self.changed.notify();
    }

    /// Stops all reading and writing. The first reason that tells anything is the one that is kept.
    pub(super) fn halt(&self, reason: String) {
        if let Some(first) = &mut *self.halted.borrow_mut() {
            // An engine that halts fails its requests, and one of those may get here before it.
            if *first == ArrayError::from(BlockError::Unavailable).reason() {
                *first = reason;
            }
            return;
        }
        self.halted.replace(Some(reason));
        self.members.halt();
        self.engines.halt();
        self.changed.notify();
    }

    /// Halts if work that no host waits for has failed.
    pub(super) fn halt_on_error(&self, result: Result<(), impl Into<ArrayError>>) {
        if let Err(error) = result {
            self.halt(error.into().reason());
        }
    }

    pub(super) fn check_running(&self) -> BlockResult<()> {
        if self.halted.borrow().is_some() { Err(BlockError::Unavailable) } else { Ok(()) }
    }

    /// Whether background work should go on.
    pub(super) fn is_working(&self) -> bool {
        self.check_running().is_ok() && !self.stopping.get()
    }

    /// Puts the reason for the halt in the place of an error that only follows from it.
    pub(crate) async fn explain(&self, error: ArrayError) -> ArrayError {
        let ArrayError::Unavailable(own) = error else { return error };
        ArrayError::Unavailable(self.halt_reason().await.unwrap_or(own))
    }

    pub(crate) fn is_halted(&self) -> bool {
        self.check_running().is_err()
    }

    /// Why it has halted, once every reactor has had its say.
    pub(crate) async fn halt_reason(&self) -> Option<String> {
        reactor::call_all(|| reactor::call(ReactorId::FIRST, || async {})).await;
        self.halted.borrow().clone()
    }

    pub(crate) async fn until_halted(&self) {
        self.changed.until(|| self.check_running().is_err()).await;
    }
}
