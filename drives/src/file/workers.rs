//! Threads that make blocking calls for a drive. Each drive has its own, so a stalled one holds up
//! no other.

use std::cell::RefCell;
use std::io::{self, IoSlice, IoSliceMut};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_channel::{Receiver, Sender};
use futures_channel::mpsc::{self, UnboundedSender};
use futures_lite::StreamExt;
use remora_loop::Task;
use rustix::fs::FallocateFlags;
use rustix::io::{Errno, ReadWriteFlags};
use slab::Slab;

use super::ioctl;
use super::job::{Job, Work};
use crate::queue::{Durability, Outcome, Ticket};

const MOST_THREADS: usize = 32;

struct Order {
    job: Job,
    key: usize,
    reply: UnboundedSender<Reply>,
}

struct Reply {
    job: Job,
    key: usize,
    outcome: Outcome,
}

/// The threads end when this and all its links are dropped.
pub(super) struct Workers(Sender<Order>);

struct Pool {
    orders: Receiver<Order>,
    threads: AtomicUsize,
    idle: AtomicUsize,
}

impl Workers {
    /// Starts one thread. The threads start more as they find themselves all busy.
    pub fn start() -> io::Result<Self> {
        let (sender, orders) = crossbeam_channel::unbounded();
        Arc::new(Pool { orders, threads: 0.into(), idle: 0.into() }).grow()?;
        Ok(Self(sender))
    }

    pub fn link(&self) -> WorkersLink {
        let (reply, mut replies) = mpsc::unbounded();
        let tickets = Rc::new(RefCell::new(Slab::<Ticket>::new()));
        let waiting = tickets.clone();
        let collector = remora_loop::spawn(async move {
            while let Some(Reply { job, key, outcome }) = replies.next().await {
                job.conclude(outcome, waiting.borrow_mut().remove(key));
            }
        });
        WorkersLink { orders: self.0.clone(), reply, tickets, _collector: collector }
    }
}

/// One reactor's way to the threads.
pub(super) struct WorkersLink {
    orders: Sender<Order>,
    reply: UnboundedSender<Reply>,
    tickets: Rc<RefCell<Slab<Ticket>>>,
    _collector: Task<()>,
}

impl WorkersLink {
    pub fn submit(&self, job: Job, ticket: Ticket) {
        let key = self.tickets.borrow_mut().insert(ticket);
        let order = Order { job, key, reply: self.reply.clone() };
        self.orders.send(order).expect("the threads outlive their links");
    }
}

impl Pool {
    fn grow(self: &Arc<Self>) -> io::Result<()> {
        let one_more = |threads| (threads < MOST_THREADS).then_some(threads + 1);
        if self.threads.fetch_update(Relaxed, Relaxed, one_more).is_ok() {
            let pool = self.clone();
            let thread = std::thread::Builder::new().name("drive-io".to_owned());
            thread
                .spawn(|| pool.serve())
                .inspect_err(|_| _ = self.threads.fetch_sub(1, Relaxed))?;
        }
        Ok(())
    }

    fn serve(self: Arc<Self>) {
        self.idle.fetch_add(1, Relaxed);
        for Order { mut job, key, reply } in &self.orders {
            if self.idle.fetch_sub(1, Relaxed) == 1 {
                // Without another thread, commands only wait longer.
                let _ = self.grow();
            }
            let outcome = run(&mut job);
            self.idle.fetch_add(1, Relaxed);
            let _ = reply.unbounded_send(Reply { job, key, outcome });
        }
    }
}

fn run(job: &mut Job) -> Outcome {
    loop {
        let result = call(job);
        if let Some(outcome) = job.advance(result) {
            return outcome;
        }
    }
}

fn call(job: &mut Job) -> Result<usize, Errno> {
    let (backing, offset) = (job.backing.clone(), job.offset());
    let file = &backing.file;
    match job.work {
        Work::Read(_) => {
            let mut buffers: Vec<_> = job.sinks().map(IoSliceMut::new).collect();
            rustix::io::preadv(file, &mut buffers, offset)
        }
        Work::Write(_, durability) => {
            let buffers: Vec<_> = job.sources().map(IoSlice::new).collect();
            let mut flags = ReadWriteFlags::empty();
            flags.set(ReadWriteFlags::DSYNC, durability == Durability::Durable);
            rustix::io::pwritev2(file, &buffers, offset, flags)
        }
        Work::Flush => rustix::fs::fdatasync(file).map(|()| 0),
        Work::Discard { bytes } if backing.is_block_device() => {
            ioctl::discard(file, offset, bytes).map(|()| 0)
        }
        Work::Discard { bytes } => {
            let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            rustix::fs::fallocate(file, punch, offset, bytes).map(|()| 0)
        }
    }
}
