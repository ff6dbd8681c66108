//! Files and block devices, through the kernel.
//!
//! The fast way is io_uring with `O_DIRECT`. Where either is refused, worker threads or the page
//! cache take its place, with the same promises.

mod backing;
mod ioctl;
mod job;
mod presence;
mod ring;
mod workers;

use std::ops::RangeInclusive;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use backing::Backing;
use job::Job;
use remora_loop::LocalFuture;
use ring::Ring;
use workers::{Workers, WorkersLink};

use crate::access::Access;
use crate::claim::Claim;
use crate::drive::{Drive, DriveInfo};
use crate::error::{DriveError, OpenError, Problem};
use crate::health::Health;
use crate::queue::{Channel, Command, Depth, Queue, Ticket};

/// Each command may take a thread, the kernel's or ours. Reactors share about this many on a drive.
const COMMANDS_PER_DRIVE: usize = 512;
const COMMANDS_PER_QUEUE: RangeInclusive<usize> = 16..=128;

pub(crate) fn open(name: &str, path: &Path, access: Access) -> Result<Arc<dyn Drive>, Problem> {
    let (backing, claim) = Backing::open(name, path, access)?;
    let has_ring = ring::is_available();
    let ring_writes = ring::can_write(&backing);
    let engine = if has_ring { "io_uring" } else { "threads" };
    let info = DriveInfo {
        name: name.to_owned(),
        pages: backing.capacity.pages(),
        sector_size: backing.sector_size,
        access: if backing.is_direct { engine.to_owned() } else { format!("{engine}, buffered") },
        model: backing.hardware("model"),
        serial: backing.hardware("serial"),
    };
    let workers = Workers::start().map_err(Problem::failed_to("start a thread"))?;
    Ok(Arc::new(FileDrive { info, backing, has_ring, ring_writes, workers, claim }))
}

struct FileDrive {
    info: DriveInfo,
    backing: Arc<Backing>,
    has_ring: bool,
    ring_writes: bool,
    workers: Workers,
    claim: Arc<Claim>,
}

impl Drive for FileDrive {
    fn info(&self) -> &DriveInfo {
        &self.info
    }

    fn open_queue(&self) -> Result<Queue, OpenError> {
        let channel = FileChannel {
            backing: self.backing.clone(),
            ring: self.has_ring.then(Ring::of_this_reactor).flatten(),
            ring_writes: self.ring_writes,
            workers: self.workers.link(),
        };
        Ok(Queue::new(Rc::new(channel), self.backing.capacity.clone(), self.claim.clone()))
    }

    fn health(&self) -> Option<Health> {
        self.backing.health()
    }

    fn refresh_pages(&self) -> LocalFuture<u64> {
        self.backing.refresh_pages()
    }
}

struct FileChannel {
    backing: Arc<Backing>,
    ring: Option<Rc<Ring>>,
    ring_writes: bool,
    workers: WorkersLink,
}

impl Channel for FileChannel {
    fn depth(&self) -> Depth {
        let share = COMMANDS_PER_DRIVE / remora_loop::count();
        Depth::of(share.clamp(*COMMANDS_PER_QUEUE.start(), *COMMANDS_PER_QUEUE.end()))
    }

    fn time_out_error(&self) -> DriveError {
        if self.backing.is_gone() { DriveError::Gone } else { DriveError::TimedOut }
    }

    fn submit(&self, command: Command<'_>, ticket: Ticket) {
        if self.backing.is_gone() {
            return ticket.finish(Err(DriveError::Gone));
        }
        let suits_ring = match command {
            Command::Read { .. } | Command::Flush => true,
            Command::Write { .. } => self.ring_writes,
            // io_uring puts a file's in a line, and can do a block device's only on new kernels.
            Command::Discard(_) => false,
        };
        let job = Job::new(self.backing.clone(), command);
        match &self.ring {
            Some(ring) if suits_ring => ring.submit(job, ticket),
            _ => self.workers.submit(job, ticket),
        }
    }
}
