//! One reactor's side of an NVMe drive.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use remora_loop::{Instant, PerReactor, Poller};
use remora_nvme_spec::Status;
use remora_nvme_spec::opcode::io;
use remora_pages::Page;
use slab::Slab;
use smallvec::SmallVec;

use super::controller::{PAIR_DEPTH, Pair, Trouble};
use super::request::{Format, Request};
use super::shared::{Lane, Shared, SharedLane};
use crate::error::DriveError;
use crate::queue::{Channel, Command, Depth, Ticket};

const MOST_RETRIES: u8 = 3;
const ABORTED_BY_QUEUE_DELETION: Status = Status(0x08);
const PATH_ERROR_TYPE: u16 = 3;

/// How long commands wait for a reset. Hosts give theirs 30 s, in which the stall before the reset
/// and the commands' second try must fit too.
const RESET_PATIENCE: Duration = Duration::from_secs(15);

/// A queue command whose requests have not all ended.
struct Whole {
    ticket: Ticket,
    parts_left: usize,
    read: SmallVec<[Option<Page>; 8]>,
    /// What a discard has yet to put in a request.
    undiscarded: Range<u64>,
    error: Option<DriveError>,
    /// The drive's count of resets when the command began.
    earlier_resets: u32,
}

/// One drive's channel on each reactor that has a queue open.
pub(super) type Channels<P> = PerReactor<Weak<NvmeChannel<P>>>;

pub(super) struct NvmeChannel<P: 'static> {
    channels: Channels<P>,
    shared: Arc<Shared<P>>,
    format: Format,
    lane: SharedLane<P>,
    state: RefCell<State>,
}

#[derive(Default)]
struct State {
    wholes: Slab<Whole>,
    waiting: VecDeque<Request>,
    /// Since when commands have had no pair to go to.
    held_since: Option<Instant>,
}

impl<P: Pair> NvmeChannel<P> {
    /// A reactor's queues on one drive share a channel, since a drive has only so many pairs.
    pub fn of_this_reactor(
        channels: Channels<P>,
        shared: &Arc<Shared<P>>,
        format: Format,
    ) -> Rc<Self> {
        channels.get().and_then(|channel| channel.upgrade()).unwrap_or_else(|| {
            let (shared, lane) = (shared.clone(), shared.add_lane());
            let channel =
                Rc::new(Self { channels, shared, format, lane, state: RefCell::default() });
            remora_loop::add_poller(&channel);
            channels.set(Rc::new(Rc::downgrade(&channel)));
            channel
        })
    }

    fn drive(&self, lane: &mut Lane<P>, state: &mut State) -> bool {
        let Some(pair) = lane.pair.as_mut().filter(|_| !lane.is_lost) else {
            self.hold(state);
            return false;
        };
        state.held_since = None;
        let mut has_work = false;
        if !state.waiting.is_empty() && self.shared.reaches_all_pages() {
            while pair.has_room()
                && let Some(request) = state.waiting.pop_front()
            {
                pair.submit(request);
                has_work = true;
            }
        }
        let mut trouble = None;
        let polled = pair.poll(|request, status| {
            has_work = true;
            trouble = trouble.max(state.take_answer(&self.format, request, status));
        });
        if let Some(trouble) = trouble.max(polled.err().map(|_| Trouble::Broken)) {
            lane.is_lost = true;
            self.shared.report(trouble);
        }
        has_work
    }

    /// Lets commands wait for a pair, but no longer than hosts would. The drive is then gone rather
    /// than at fault, since its controller may be within its own limit, and so it may return.
    fn hold(&self, state: &mut State) {
        if state.held_since.get_or_insert_with(remora_loop::now).elapsed() > RESET_PATIENCE {
            self.shared.report(Trouble::Late);
        } else if self.most_resets_of_a_command(state) > 1 {
            self.shared.report(Trouble::Relapsed);
        }
    }

    fn most_resets_of_a_command(&self, state: &State) -> u32 {
        let resets = self.shared.resets();
        state.wholes.iter().map(|(_, whole)| resets - whole.earlier_resets).max().unwrap_or(0)
    }
}

impl<P> Drop for NvmeChannel<P> {
    fn drop(&mut self) {
        self.channels.take();
    }
}

impl<P: Pair> Channel for NvmeChannel<P> {
    fn submit(&self, command: Command<'_>, ticket: Ticket) {
        let State { wholes, waiting, .. } = &mut *self.state.borrow_mut();
        let read_count = if let Command::Read { count, .. } = command { count } else { 0 };
        let before = waiting.len();
        let undiscarded =
            self.format.split(command, wholes.vacant_key(), |request| waiting.push_back(request));
        match waiting.len() - before {
            0 => ticket.finish(Ok(SmallVec::new())),
            parts_left => {
                let read = SmallVec::from_elem(None, read_count);
                let earlier_resets = self.shared.resets();
                wholes.insert(Whole {
                    ticket,
                    parts_left,
                    read,
                    undiscarded,
                    error: None,
                    earlier_resets,
                });
            }
        }
    }

    fn depth(&self) -> Depth {
        Depth::of(PAIR_DEPTH.into())
    }

    fn is_recovering(&self) -> bool {
        self.state.borrow().held_since.is_some()
    }

    fn stalled(&self) {
        // A command that one reset did not save is left to time out.
        if self.most_resets_of_a_command(&self.state.borrow()) == 0 {
            self.shared.report(Trouble::Stalled);
        }
    }

    fn timed_out(&self) {
        self.shared.report(Trouble::TimedOut);
    }
}

impl<P: Pair> Poller for NvmeChannel<P> {
    fn poll(&self) -> bool {
        let state = &mut *self.state.borrow_mut();
        if state.wholes.is_empty() {
            return false;
        }
        if self.shared.is_gone() {
            (state.waiting, state.held_since) = (VecDeque::new(), None);
            state.wholes.drain().for_each(|whole| whole.ticket.finish(Err(DriveError::Gone)));
            return true;
        }
        let Ok(mut lane) = self.lane.try_lock() else { return false };
        for request in lane.returned.drain(..).rev() {
            state.waiting.push_front(request);
        }
        self.drive(&mut lane, state)
    }

    /// No interrupt will come.
    fn may_sleep(&self) -> bool {
        self.state.borrow().wholes.is_empty()
    }
}

impl State {
    /// Ends a request or queues it again. Returns what its status says of the whole controller.
    fn take_answer(
        &mut self,
        format: &Format,
        mut request: Request,
        status: Status,
    ) -> Option<Trouble> {
        let trouble = trouble_in(status);
        let is_passing = !status.is_success() && status.may_retry() && !status.is_media_error();
        if trouble.is_some() {
            self.waiting.push_back(request);
        } else if is_passing && request.part.retries < MOST_RETRIES {
            request.part.retries += 1;
            self.waiting.push_back(request);
        } else {
            self.end(format, request, status);
        }
        trouble
    }

    fn end(&mut self, format: &Format, request: Request, status: Status) {
        let whole = &mut self.wholes[request.part.whole];
        if status.is_success() {
            let places = &mut whole.read[request.part.first_index..];
            places.iter_mut().zip(request.sink).for_each(|(to, page)| *to = Some(page.freeze()));
            if let Some(next) = format.next_deallocate(&mut whole.undiscarded, request.part.whole) {
                self.waiting.push_back(next);
                whole.parts_left += 1;
            }
        } else if request.command.opcode == io::DATASET_MANAGEMENT {
            // A discard is only advice, which a drive may decline.
        } else if status.is(Status::CAPACITY_EXCEEDED) {
            whole.error = Some(DriveError::NoSpace);
        } else {
            whole.error = Some(DriveError::Medium);
        }
        whole.parts_left -= 1;
        if whole.parts_left == 0 {
            let Whole { ticket, read, error, .. } = self.wholes.remove(request.part.whole);
            ticket.finish(error.map_or_else(|| Ok(read.into_iter().flatten().collect()), Err));
        } else if status.is_success() {
            whole.ticket.note_progress();
        }
    }
}

fn trouble_in(status: Status) -> Option<Trouble> {
    if status.is(Status::RESERVATION_CONFLICT) {
        Some(Trouble::Fenced)
    } else if status.is(Status::INVALID_NAMESPACE) {
        Some(Trouble::Removed)
    } else if status.is(ABORTED_BY_QUEUE_DELETION) || status.0 >> 8 & 7 == PATH_ERROR_TYPE {
        Some(Trouble::Broken)
    } else {
        None
    }
}
