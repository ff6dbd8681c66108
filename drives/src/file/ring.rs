//! One io_uring for each reactor, so that a turn's commands to all drives take one system call.
//!
//! What the kernel cannot start without waiting goes to its workers, which all of a reactor's drives
//! share. A stalled drive keeps those that it has, so the ring lifts the kernel's limit on them, and
//! each queue's depth is the limit instead.

#![allow(unsafe_code)]

use std::cell::{OnceCell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::os::fd::AsRawFd;
use std::rc::Rc;

use io_uring::{IoUring, opcode, squeue, types};
use libc::iovec;
use remora_loop::{Poller, Watch};
use rustix::fs::FsWord;
use rustix::io::Errno;
use slab::Slab;

use super::backing::Backing;
use super::job::{Job, Work};
use crate::queue::{Durability, Ticket};

const SUBMISSION_ENTRIES: u32 = 256;
/// With more in the kernel than this, completions overflow to a list there, which is only slower.
const COMPLETION_ENTRIES: u32 = 4096;
/// More than all the queues of a reactor can use. The kernel's own is four for each processor.
const MOST_WORKERS: u32 = 1 << 16;

/// Whether this process may use io_uring, and the kernel has all that we ask of it.
pub(super) fn is_available() -> bool {
    build().is_ok()
}

fn build() -> io::Result<IoUring> {
    let mut builder = IoUring::builder();
    builder.setup_cqsize(COMPLETION_ENTRIES);
    // A reactor polls, so it needs no interrupt to be told of completions. Linux 5.19 can omit it.
    let quiet = builder.clone().setup_coop_taskrun().setup_taskrun_flag().build(SUBMISSION_ENTRIES);
    let ring = quiet.or_else(|_| builder.build(SUBMISSION_ENTRIES))?;
    // This needs Linux 5.15, and nothing else here is as new.
    ring.submitter().register_iowq_max_workers(&mut [MOST_WORKERS, 0])?;
    Ok(ring)
}

/// Whether the kernel's workers can change this drive without any tie to another.
///
/// They sort changes to regular files into 64 lines by inode, and do those of a line one by one. A
/// file that stalls would stop every other in its line. Since Linux 6.4, direct writes on ext4 and
/// XFS join no line. Writes on tmpfs do, but cannot stall, and so have the lines to themselves.
pub(super) fn can_write(backing: &Backing) -> bool {
    const EXT4: FsWord = 0xef53;
    const XFS: FsWord = 0x5846_5342;
    const TMPFS: FsWord = 0x0102_1994;
    backing.is_block_device()
        || match rustix::fs::fstatfs(&backing.file).map(|status| status.f_type) {
            Ok(EXT4 | XFS) => backing.is_direct && linux_version() >= vec![6, 4],
            Ok(TMPFS) => true,
            _ => false,
        }
}

fn linux_version() -> Vec<u32> {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    release.split(['.', '-']).map_while(|number| number.parse().ok()).collect()
}

pub(super) struct Ring {
    state: RefCell<State>,
    _watch: Watch,
}

struct State {
    ring: IoUring,
    flights: Slab<Flight>,
    /// Flights that the kernel has yet to be told of.
    waiting: VecDeque<usize>,
    spare_buffer_lists: Vec<Vec<iovec>>,
}

struct Flight {
    job: Job,
    ticket: Ticket,
    /// On the heap, where it stays put while `flights` grows.
    buffers: Vec<iovec>,
}

impl Ring {
    /// The ring that this reactor's queues share, if it can have one. It outlasts them, since a
    /// stalled drive may yet give back the pages of commands that timed out.
    ///
    /// It is this module's own state on the reactor, which no other layer can name or look up.
    pub fn of_this_reactor() -> Option<Rc<Self>> {
        let shared = remora_loop::local::<OnceCell<Option<Rc<Self>>>>();
        shared.get_or_init(|| Self::start().ok()).clone()
    }

    fn start() -> io::Result<Rc<Self>> {
        let ring = build()?;
        // SAFETY: the descriptor is the ring's, which is open.
        let descriptor = unsafe { std::os::fd::BorrowedFd::borrow_raw(ring.as_raw_fd()) };
        let watch = remora_loop::wake_on(descriptor)?;
        let state = State {
            ring,
            flights: Slab::new(),
            waiting: VecDeque::new(),
            spare_buffer_lists: Vec::new(),
        };
        let ring = Rc::new(Self { state: RefCell::new(state), _watch: watch });
        remora_loop::add_poller(&ring);
        Ok(ring)
    }

    pub fn submit(&self, job: Job, ticket: Ticket) {
        let state = &mut *self.state.borrow_mut();
        let buffers = state.spare_buffer_lists.pop().unwrap_or_default();
        let key = state.flights.insert(Flight { job, ticket, buffers });
        state.waiting.push_back(key);
    }
}

impl Poller for Ring {
    fn poll(&self) -> bool {
        let state = &mut *self.state.borrow_mut();
        !state.flights.is_empty() && (state.send() | state.reap())
    }

    fn may_sleep(&self) -> bool {
        let state = &mut *self.state.borrow_mut();
        let is_quiet = state.ring.submission().is_empty() && state.ring.completion().is_empty();
        is_quiet && state.waiting.is_empty()
    }
}

impl State {
    fn send(&mut self) -> bool {
        let mut queue = self.ring.submission();
        while !queue.is_full()
            && let Some(key) = self.waiting.pop_front()
        {
            let entry = self.flights[key].entry().user_data(key as u64);
            // SAFETY: the flight keeps the file, the pages and their list until its completion
            // has been reaped. If that never happens, it is leaked.
            unsafe { queue.push(&entry) }.expect("there is room");
        }
        let has_work = !queue.is_empty() || queue.taskrun() || queue.cq_overflow();
        drop(queue);
        if has_work {
            // What the kernel does not take stays queued for the next turn.
            let _ = self.ring.submit();
        }
        has_work
    }

    fn reap(&mut self) -> bool {
        let completions = self.ring.completion();
        let has_work = !completions.is_empty();
        for completion in completions {
            let key = usize::try_from(completion.user_data()).expect("our own key");
            let code = completion.result();
            let result = usize::try_from(code).map_err(|_| Errno::from_raw_os_error(-code));
            match self.flights[key].job.advance(result) {
                Some(outcome) => {
                    let Flight { job, ticket, buffers } = self.flights.remove(key);
                    self.spare_buffer_lists.push(buffers);
                    job.conclude(outcome, ticket);
                }
                None => self.waiting.push_back(key),
            }
        }
        has_work
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.reap();
        self.waiting.drain(..).for_each(|key| drop(self.flights.remove(key)));
        // The kernel may still use these pages, and holds the file itself until it is done.
        for Flight { job, buffers, .. } in self.flights.drain() {
            std::mem::forget((job.work, buffers));
        }
    }
}

impl Flight {
    fn entry(&mut self) -> squeue::Entry {
        let Self { job, buffers, .. } = self;
        let (file, offset) = (types::Fd(job.backing.file.as_raw_fd()), job.offset());
        buffers.clear();
        job.sinks().for_each(|sink| append(buffers, sink.as_mut_ptr(), sink.len()));
        job.sources().for_each(|source| append(buffers, source.as_ptr().cast_mut(), source.len()));
        let count = u32::try_from(buffers.len()).expect("a bounded list");
        match job.work {
            Work::Read(_) => {
                opcode::Readv::new(file, buffers.as_ptr(), count).offset(offset).build()
            }
            Work::Write(_, durability) => opcode::Writev::new(file, buffers.as_ptr(), count)
                .offset(offset)
                .rw_flags(if durability == Durability::Durable { libc::RWF_DSYNC } else { 0 })
                .build(),
            Work::Flush => opcode::Fsync::new(file).flags(types::FsyncFlags::DATASYNC).build(),
            Work::Discard { .. } => unreachable!("discards go to threads"),
        }
    }
}

/// Pages that are neighbours in memory become one buffer, which the kernel pins in one go.
fn append(buffers: &mut Vec<iovec>, start: *mut u8, bytes: usize) {
    match buffers.last_mut() {
        Some(last) if last.iov_base.wrapping_byte_add(last.iov_len) == start.cast() => {
            last.iov_len += bytes;
        }
        _ => buffers.push(iovec { iov_base: start.cast(), iov_len: bytes }),
    }
}
