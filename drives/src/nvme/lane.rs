//! One reactor's side of an NVMe drive.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::sync::{Arc, Mutex};

use remora_nvme_spec::Status;
use remora_nvme_spec::opcode::io;
use remora_reactor::{Page, Poller};
use slab::Slab;
use smallvec::SmallVec;

use super::request::Format;
use super::{Pair, Request, Shared, Trouble};
use crate::DriveError;
use crate::queue::{Channel, Command, Ticket};

const MOST_RETRIES: u8 = 3;
const ABORTED_BY_QUEUE_DELETION: Status = Status(0x08);
const PATH_ERROR_TYPE: u16 = 3;

/// A queue pair, on loan from the supervisor.
///
/// Its lock is a token of ownership. The reactor only ever tries it, and so never waits; the
/// supervisor takes it just long enough to put a pair in or take one out.
pub(super) struct Lane<P> {
    pub pair: Option<P>,
    /// What an earlier pair left unfinished, to be sent again.
    pub returned: Vec<Request>,
    /// The pair is of no use until the supervisor replaces it.
    pub is_lost: bool,
    /// No pair will come any more.
    pub is_dead: bool,
}

impl<P> Default for Lane<P> {
    fn default() -> Self {
        Self { pair: None, returned: Vec::new(), is_lost: false, is_dead: false }
    }
}

/// A queue command whose requests have not all ended.
struct Whole {
    ticket: Ticket,
    parts_left: usize,
    read: SmallVec<[Option<Page>; 8]>,
    error: Option<DriveError>,
}

pub(super) struct NvmeChannel<P> {
    shared: Arc<Shared<P>>,
    format: Format,
    lane: Arc<Mutex<Lane<P>>>,
    state: RefCell<State>,
}

#[derive(Default)]
struct State {
    wholes: Slab<Whole>,
    waiting: VecDeque<Request>,
}

impl<P: Pair> NvmeChannel<P> {
    /// A reactor's queues on one drive share a channel, since a drive has only so many pairs.
    pub fn of_this_reactor(shared: &Arc<Shared<P>>, format: Format) -> Rc<Self> {
        let known = remora_reactor::local::<RefCell<Vec<Weak<Self>>>>();
        let known = &mut *known.borrow_mut();
        known.retain(|channel| channel.strong_count() > 0);
        let mut channels = known.iter().filter_map(Weak::upgrade);
        channels.find(|channel| Arc::ptr_eq(&channel.shared, shared)).unwrap_or_else(|| {
            let (shared, lane) = (shared.clone(), shared.add_lane());
            let channel = Rc::new(Self { shared, format, lane, state: RefCell::default() });
            remora_reactor::add_poller(&channel);
            known.push(Rc::downgrade(&channel));
            channel
        })
    }

    fn drive(&self, lane: &mut Lane<P>, state: &mut State) -> bool {
        let Some(pair) = lane.pair.as_mut().filter(|_| !lane.is_lost) else { return false };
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
            trouble = trouble.max(state.take_answer(request, status));
        });
        if let Some(trouble) = trouble.max(polled.err().map(|_| Trouble::Broken)) {
            lane.is_lost = true;
            self.shared.report(trouble);
        }
        has_work
    }
}

impl<P: Pair> Channel for NvmeChannel<P> {
    fn submit(&self, command: Command<'_>, ticket: Ticket) {
        let State { wholes, waiting } = &mut *self.state.borrow_mut();
        let read_count = if let Command::Read { count, .. } = command { count } else { 0 };
        let before = waiting.len();
        self.format.split(command, wholes.vacant_key(), |request| waiting.push_back(request));
        match waiting.len() - before {
            0 => ticket.finish(Ok(SmallVec::new())),
            parts_left => {
                let read = SmallVec::from_elem(None, read_count);
                wholes.insert(Whole { ticket, parts_left, read, error: None });
            }
        }
    }

    fn stalled(&self) {
        self.shared.report(Trouble::Stalled);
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
        let Ok(mut lane) = self.lane.try_lock() else { return false };
        for request in lane.returned.drain(..).rev() {
            state.waiting.push_front(request);
        }
        if lane.is_dead {
            state.waiting.clear();
            state.wholes.drain().for_each(|whole| whole.ticket.finish(Err(DriveError::Gone)));
            return true;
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
    fn take_answer(&mut self, mut request: Request, status: Status) -> Option<Trouble> {
        let trouble = trouble_in(status);
        let is_passing = !status.is_success() && status.may_retry() && !status.is_media_error();
        if trouble.is_some() {
            self.waiting.push_back(request);
        } else if is_passing && request.part.retries < MOST_RETRIES {
            request.part.retries += 1;
            self.waiting.push_back(request);
        } else {
            self.end(request, status);
        }
        trouble
    }

    fn end(&mut self, request: Request, status: Status) {
        let whole = &mut self.wholes[request.part.whole];
        if status.is_success() {
            let places = &mut whole.read[request.part.first_index..];
            places.iter_mut().zip(request.sink).for_each(|(to, page)| *to = Some(page.freeze()));
        } else if status.is(Status::CAPACITY_EXCEEDED) {
            whole.error = Some(DriveError::NoSpace);
        } else if request.command.opcode != io::DATASET_MANAGEMENT {
            // A discard is only advice, which a drive may decline.
            whole.error = Some(DriveError::Medium);
        }
        whole.parts_left -= 1;
        if whole.parts_left == 0 {
            let Whole { ticket, read, error, .. } = self.wholes.remove(request.part.whole);
            ticket.finish(error.map_or_else(|| Ok(read.into_iter().flatten().collect()), Err));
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
