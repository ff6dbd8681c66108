//! What a queue asks of a back end, and how much at once.

use std::ops::Range;

use remora_pages::{Page, Pages};

use crate::error::DriveError;

/// When a write counts as done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// Once it would survive a power cut.
    Durable,
    /// Once the drive has it. A later [flush](crate::Queue::flush) makes it durable.
    Volatile,
}

/// What a back end is asked to do. Its pages lie within the drive, and are not none.
pub(crate) enum Command<'a> {
    Read { first_page: u64, count: usize },
    Write { first_page: u64, pages: &'a [Page], durability: Durability },
    Flush,
    Discard(Range<u64>),
}

impl Command<'_> {
    /// How many pages it moves.
    pub(super) fn pages(&self) -> usize {
        match self {
            Self::Read { count, .. } => *count,
            Self::Write { pages, .. } => pages.len(),
            Self::Flush | Self::Discard(_) => 0,
        }
    }
}

/// How a command ended. Only a read has pages.
pub(crate) type Outcome = Result<Pages, DriveError>;

/// How much a back end takes at once from one queue. The rest waits in the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Depth {
    pub commands: usize,
    /// Of reads and writes. A larger command goes alone.
    pub pages: usize,
}

impl Depth {
    /// For a back end that never has to wait.
    pub const UNLIMITED: Self = Self { commands: usize::MAX, pages: usize::MAX };

    /// That many commands, with 4 MiB between them: enough to keep any drive busy.
    pub const fn of(commands: usize) -> Self {
        Self { commands, pages: 1024 }
    }
}
