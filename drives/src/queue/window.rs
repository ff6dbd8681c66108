//! Bounds what a back end holds of one queue's commands, and keeps the rest in order.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::Range;

use remora_pages::Pages;

use super::command::{Command, Depth, Durability};
use super::table::CommandId;

/// A [`Command`] that owns its pages, and so can wait.
pub(super) enum Deferred {
    Read { first_page: u64, count: usize },
    Write { first_page: u64, pages: Pages, durability: Durability },
    Flush,
    Discard(Range<u64>),
}

impl Deferred {
    fn new(command: Command<'_>) -> Self {
        match command {
            Command::Read { first_page, count } => Self::Read { first_page, count },
            Command::Write { first_page, pages, durability } => {
                Self::Write { first_page, pages: pages.into(), durability }
            }
            Command::Flush => Self::Flush,
            Command::Discard(pages) => Self::Discard(pages),
        }
    }

    pub fn command(&self) -> Command<'_> {
        match *self {
            Self::Read { first_page, count } => Command::Read { first_page, count },
            Self::Write { first_page, ref pages, durability } => {
                Command::Write { first_page, pages, durability }
            }
            Self::Flush => Command::Flush,
            Self::Discard(ref pages) => Command::Discard(pages.clone()),
        }
    }
}

/// A command counts until the back end gives it back, even if it has timed out long before.
pub(super) struct Window {
    depth: Depth,
    commands: Cell<usize>,
    pages: Cell<usize>,
    waiting: RefCell<VecDeque<(CommandId, Deferred)>>,
}

impl Window {
    pub fn new(depth: Depth) -> Self {
        let (commands, pages, waiting) = Default::default();
        Self { depth, commands, pages, waiting }
    }

    /// Whether the back end holds nothing.
    pub fn is_empty(&self) -> bool {
        self.commands.get() == 0
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.borrow().is_empty()
    }

    pub fn fits(&self, pages: usize) -> bool {
        self.commands.get() < self.depth.commands && self.pages.get() + pages <= self.depth.pages
            || self.is_empty()
    }

    pub fn enter(&self, pages: usize) {
        self.commands.set(self.commands.get() + 1);
        self.pages.set(self.pages.get() + pages);
    }

    pub fn leave(&self, pages: usize) {
        self.commands.set(self.commands.get() - 1);
        self.pages.set(self.pages.get() - pages);
    }

    pub fn defer(&self, id: CommandId, command: Command<'_>) {
        self.waiting.borrow_mut().push_back((id, Deferred::new(command)));
    }

    /// The command that has waited longest, if it fits now.
    pub fn next(&self) -> Option<(CommandId, Deferred)> {
        let mut waiting = self.waiting.borrow_mut();
        let (_, first) = waiting.front()?;
        if self.fits(first.command().pages()) { waiting.pop_front() } else { None }
    }

    pub fn forget_waiting(&self) {
        self.waiting.take();
    }
}
