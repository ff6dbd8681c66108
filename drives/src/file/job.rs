//! One command on a file, whichever engine runs it.

use std::sync::Arc;
use std::time::Duration;

use remora_pages::{PAGE_BYTES, PAGE_SIZE, PageMut, Pages};
use rustix::io::Errno;
use smallvec::SmallVec;

use super::backing::Backing;
use crate::error::DriveError;
use crate::queue::{Command, Durability, Outcome, Ticket};

/// Linux takes no more buffers than this in one call.
const MOST_BUFFERS: usize = 1024;
/// How long after its first errors a drive may turn out to have left.
const DEPARTURE_DELAY: Duration = Duration::from_millis(700);

pub(super) enum Work {
    Read(SmallVec<[PageMut; 8]>),
    Write(Pages, Durability),
    Flush,
    Discard { bytes: u64 },
}

pub(super) struct Job {
    pub backing: Arc<Backing>,
    pub work: Work,
    start: u64,
    /// The kernel may move less than it was asked to.
    moved_bytes: usize,
}

impl Job {
    pub fn new(backing: Arc<Backing>, command: Command<'_>) -> Self {
        let (first_page, work) = match command {
            Command::Read { first_page, count } => {
                (first_page, Work::Read((0..count).map(|_| PageMut::recycled()).collect()))
            }
            Command::Write { first_page, pages, durability } => {
                (first_page, Work::Write(pages.into(), durability))
            }
            Command::Flush => (0, Work::Flush),
            Command::Discard(pages) => {
                (pages.start, Work::Discard { bytes: (pages.end - pages.start) * PAGE_BYTES })
            }
        };
        Self { backing, work, start: first_page * PAGE_BYTES, moved_bytes: 0 }
    }

    /// Where in the file the next system call starts.
    pub fn offset(&self) -> u64 {
        self.start + self.moved_bytes as u64
    }

    /// What a write still has to write.
    pub fn sources(&self) -> impl Iterator<Item = &[u8]> {
        let pages = if let Work::Write(pages, _) = &self.work { &pages[..] } else { &[] };
        remaining(pages.iter(), self.moved_bytes).map(|(page, skip)| &page[skip..])
    }

    /// What a read still has to fill.
    pub fn sinks(&mut self) -> impl Iterator<Item = &mut [u8]> {
        let pages = if let Work::Read(pages) = &mut self.work { &mut pages[..] } else { &mut [] };
        remaining(pages.iter_mut(), self.moved_bytes).map(|(page, skip)| &mut page[skip..])
    }

    /// Takes a system call's result. Returns the outcome, unless another call is needed.
    pub fn advance(&mut self, result: Result<usize, Errno>) -> Option<Outcome> {
        let wanted_bytes = match &self.work {
            Work::Read(pages) => pages.len() * PAGE_SIZE,
            Work::Write(pages, _) => pages.len() * PAGE_SIZE,
            Work::Flush | Work::Discard { .. } => 0,
        };
        match result {
            // io_uring cancels a command for which it can start no worker.
            Err(Errno::INTR | Errno::AGAIN | Errno::CANCELED) => return None,
            Err(Errno::NODEV | Errno::NXIO | Errno::NOMEDIUM | Errno::STALE | Errno::NOTCONN) => {
                self.backing.mark_gone();
            }
            Err(_) if self.backing.is_found_gone() => {}
            // A discard is only advice. Devices, file systems and sandboxes decline it with all
            // sorts of errors, and a full file system may lack the room to split an extent.
            Err(_) if matches!(self.work, Work::Discard { .. }) => {}
            Err(Errno::NOSPC | Errno::DQUOT | Errno::FBIG) => {
                return Some(Err(DriveError::NoSpace));
            }
            Err(_) => return Some(Err(DriveError::Medium)),
            // The end of the file has moved to before this command.
            Ok(0) if wanted_bytes > 0 => self.backing.mark_gone(),
            Ok(bytes) => {
                self.moved_bytes += bytes;
                if self.moved_bytes < wanted_bytes {
                    return None;
                }
            }
        }
        Some(match &mut self.work {
            _ if self.backing.is_gone() => Err(DriveError::Gone),
            Work::Read(pages) => Ok(pages.drain(..).map(PageMut::freeze).collect()),
            _ => Ok(Pages::new()),
        })
    }

    /// Reports the outcome, on the reactor that gave the command.
    ///
    /// Linux fails the commands of a drive that is pulled a moment before it shows that the drive
    /// has left. A failed write would mark it as faulty for good, so that waits for the news.
    pub fn conclude(self, outcome: Outcome, ticket: Ticket) {
        if !matches!(outcome, Err(DriveError::Medium)) || matches!(self.work, Work::Read(_)) {
            return ticket.finish(outcome);
        }
        let backing = self.backing;
        let verdict = async move {
            remora_loop::sleep(DEPARTURE_DELAY).await;
            let is_gone = backing.is_found_gone();
            drop(backing);
            ticket.finish(if is_gone { Err(DriveError::Gone) } else { outcome });
        };
        remora_loop::spawn(verdict).detach();
    }
}

/// The pages after the first `moved_bytes`, each with how much of its start is already done.
fn remaining<P>(
    pages: impl Iterator<Item = P>,
    moved_bytes: usize,
) -> impl Iterator<Item = (P, usize)> {
    let skips = std::iter::once(moved_bytes % PAGE_SIZE).chain(std::iter::repeat(0));
    pages.skip(moved_bytes / PAGE_SIZE).zip(skips).take(MOST_BUFFERS)
}
