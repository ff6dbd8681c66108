//! A queue pair on any [`Transport`]: the life of its commands, and their buffers.
//!
//! ```text
//! begin -> Waiting for buffers -> Receiving data -> Running (once no fence is up) -> finish
//! ```
//!
//! While its array is down a command is held. A write that has its data then stays `Running`, and
//! any other gives its buffers back and is `Waiting` again.

mod completions;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use remora_block::{BlockError, BlockQueue, ByteRange, Completion, Operation, Request};
use remora_loop::LocalFuture;
use remora_net::Payload;
use remora_nvme_spec::{Command, Fuse, Status};
use remora_pages::Page;
use remora_target::budget::Share;
use remora_target::{Deadline, HeldCommands, Hold, fence};
use slab::Slab;

use self::completions::Completions;
use crate::command::{self, Plan, Reply, Session, Work};
use crate::limits;
use crate::parse::Flow;
use crate::registry::{RegistryClient, Signal};
use crate::resources::Resources;
use crate::transport::{Path, Transport};

/// Writes that bring their data take buffers out of turn. After this many have passed a command
/// that waits, no more are read until it has started.
const MOST_OVERTAKERS: usize = 64;

/// The queue's controller was reset or has ended.
#[derive(Debug)]
pub(crate) struct Dismissed;

/// A command that the queue pair has taken.
pub(crate) struct Accepted {
    /// By which its data is handed over.
    pub key: usize,
    /// How much data it asks for.
    pub read_bytes: u64,
}

/// The target's end of one submission queue and its completion queue.
///
/// Each time that it is woken, the transport calls [`start_poll`](Self::start_poll), hands over
/// commands and data, and calls [`end_poll`](Self::end_poll).
pub(crate) struct QueuePair<T> {
    resources: Rc<Resources>,
    registry: RegistryClient,
    hold: Hold,
    session: Rc<Session>,
    completions: Completions<T>,

    commands: Slab<ActiveCommand>,
    /// The commands that wait for buffers.
    waiting: VecDeque<usize>,
    /// How many writes have passed the first of those.
    overtakers: usize,
    /// The commands that wait for a fence.
    fenced: VecDeque<usize>,
    /// The commands that wait for their array to come back.
    held: HeldCommands,
    /// How many commands will end without any more input.
    running: usize,
    share: Share,
    /// Whether the share has moved to the I/O budget, as it does once this queue serves I/O.
    has_io_share: bool,

    blocks: Box<dyn BlockQueue>,
    submitted: usize,
    spare_lists: Vec<Vec<Page>>,
    /// The commands that are not plain reads and writes, each with its key.
    tasks: FuturesUnordered<LocalFuture<(usize, Option<Reply>)>>,

    /// Ticks so far, but for those during which we would not take input.
    seconds: u32,
}

struct ActiveCommand {
    id: u16,
    stage: Stage,
    /// When it entered [`Stage::Receiving`].
    since: u32,
    payload: Option<Payload>,
    flow: Flow,
    range: ByteRange,
    /// Taken when it runs, unless it is a block request, which may have to run again.
    work: Option<Work>,
    /// The data of a write that has been submitted, for the same reason.
    written: Vec<Page>,
    deadline: Deadline,
    /// Its pages of the budget.
    pages: usize,
    /// How often its host had been pre-empted when it came.
    aborts: u64,
    /// Whether, once it runs, it ends without any more input.
    is_independent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Waiting,
    Receiving,
    Running,
}

impl ActiveCommand {
    /// Makes the command fail once its data has come.
    fn spoil(&mut self, status: Status) {
        self.work = Some(Work::Answer(status));
    }
}

impl<T: Transport> QueuePair<T> {
    /// A queue that has yet to be connected. `waker` must wake the task that polls it.
    pub fn new(resources: Rc<Resources>, transport: T, path: Path, waker: Waker) -> Self {
        let registry = RegistryClient::new(resources.registry, waker);
        let hold = Hold::new(resources.blocks.clone(), resources.hold_allowance.clone());
        let session =
            Session::new(resources.clone(), registry.clone(), hold.clone(), path, T::PROFILE);
        Self {
            registry,
            hold,
            session: session.into(),
            completions: Completions::new(transport),
            commands: Slab::new(),
            waiting: VecDeque::new(),
            overtakers: 0,
            fenced: VecDeque::new(),
            held: HeldCommands::default(),
            running: 0,
            share: resources.control_pool.share(None),
            has_io_share: false,
            blocks: resources.blocks.open_queue(),
            submitted: 0,
            spare_lists: Vec::new(),
            tasks: FuturesUnordered::new(),
            seconds: 0,
            resources,
        }
    }

    #[inline]
    pub fn transport(&mut self) -> &mut T {
        &mut self.completions.transport
    }

    /// Acts on what the registry has signalled, and starts the commands that need wait no longer.
    #[inline]
    pub fn start_poll(&mut self, context: &mut Context<'_>) -> Result<(), Dismissed> {
        if self.registry.queue().is_closed() {
            if self.hold.is_holding() {
                self.give_up(context);
            }
            return Err(Dismissed);
        }
        if let Some(signals) = self.registry.queue().take_signals() {
            if signals.has(Signal::Suspect) {
                self.spoil_unfinished_writes();
                // What is held may have been sent again on the new controller.
                if self.hold.is_holding() {
                    self.hold.end();
                }
            }
            self.session.handle_signals(signals);
        }
        if !self.has_io_share && self.session.serves_io() && self.share.is_idle() {
            self.share = self.resources.io_pool.share(Some(self.session.host_nqn()));
            self.has_io_share = true;
        }
        self.resume(context);
        Ok(())
    }

    /// Answers the commands that have ended.
    #[inline]
    pub fn end_poll(&mut self, context: &mut Context<'_>) -> Result<(), Dismissed> {
        self.collect(context);
        if self.hold.is_holding() {
            self.hold.charge(self.share.pages());
        }
        if self.has_given_up() {
            self.give_up(context);
            return Err(Dismissed);
        }
        Ok(())
    }

    /// Takes back the buffers of what has been sent, and says whether there were any.
    #[inline]
    pub fn handle_sent(&mut self) -> bool {
        let pages = self.completions.retire();
        self.share.give_back(pages);
        pages > 0
    }

    /// Whether some command waits for buffers.
    pub fn needs_buffers(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Whether no command should be handed over until some other has ended.
    #[inline]
    pub fn is_paused(&self) -> bool {
        let is_short = self.share.is_overdrawn() || self.overtakers >= MOST_OVERTAKERS;
        // More commands would only be held too, but an admin queue must hear its Keep Alives.
        let is_holding = self.hold.is_holding() && self.completions.shape.id != 0;
        is_short && self.running > 0 || is_holding
    }

    /// Whether it has stopped waiting for its array, and has answered the held commands.
    #[inline]
    pub fn has_given_up(&self) -> bool {
        self.hold.has_ended()
    }

    #[inline]
    pub fn is_admin_queue(&self) -> bool {
        self.session.is_admin_queue()
    }

    /// The commands that the host has no reply to.
    #[inline]
    pub fn outstanding(&self) -> usize {
        self.commands.len() + self.completions.unsent_replies()
    }

    /// Whether the host may send no more commands.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.outstanding() >= self.completions.shape.entries.into()
    }

    /// Lets a second pass, which counts against the host unless the transport would take no input.
    /// An error is what the host has failed to do.
    pub fn tick(&mut self, was_paused: bool) -> Result<(), &'static str> {
        self.seconds += u32::from(!was_paused);
        let receiving = self.commands.iter().filter(|(_, active)| active.stage == Stage::Receiving);
        let duties = [
            (receiving.map(|(_, active)| active.since).min(), "send a command's data"),
            (self.completions.unsent_since(), "read its replies"),
        ];
        for (since, duty) in duties {
            if since.is_some_and(|since| self.seconds - since > limits::STALL_SECONDS) {
                return Err(duty);
            }
        }
        self.session.tick()
    }

    /// Ends the queue, and gives its transport back. Await the future too: it keeps the
    /// buffers of what was submitted on the budget, so that hanging up is no way round it.
    pub fn close(self) -> (T, impl Future<Output = ()> + use<T>) {
        let Self { session, completions, mut share, mut blocks, submitted, mut tasks, .. } = self;
        session.leave();
        share.leave_the_line();
        if completions.shape.id == 0 {
            // These submit nothing, and event requests would never end.
            tasks.clear();
        }
        let drained = async move {
            for _ in 0..submitted {
                poll_fn(|context| blocks.poll_completion(context)).await;
            }
            tasks.count().await;
            drop(share);
        };
        (completions.transport, drained)
    }

    /// Takes a command, which `capsule_bytes` of data follow.
    #[inline]
    pub fn begin(
        &mut self,
        context: &mut Context<'_>,
        command: &Command,
        capsule_bytes: u32,
    ) -> Accepted {
        self.completions.advance_head();
        let Plan { flow, range, work, extra_pages } =
            match self.session.plan(command, capsule_bytes) {
                _ if command.fuse() == Fuse::First && self.share.is_deeply_overdrawn() => {
                    Plan::answer(Status::TRANSIENT_TRANSPORT_ERROR)
                }
                plan => plan,
            };
        let pages = if flow == Flow::None { 0 } else { range.page_count() + extra_pages };
        let key = self.commands.insert(ActiveCommand {
            id: command.id.get(),
            stage: Stage::Waiting,
            since: self.seconds,
            payload: None,
            flow,
            range,
            work: Some(work),
            written: Vec::new(),
            deadline: Deadline::default(),
            pages,
            aborts: self.session.aborts(),
            is_independent: self.completions.shape.id != 0 && command.fuse() == Fuse::No,
        });
        if capsule_bytes > 0 {
            self.overtakers += usize::from(!self.waiting.is_empty());
            self.share.take_anyway(pages);
            self.expect_data(key);
        } else if pages == 0 || command.fuse() != Fuse::No {
            // Keep Alive never waits, and half of a fused pair must not wait for the other's pages.
            self.share.take_anyway(pages);
            self.start(key);
        } else if self.waiting.is_empty() && self.share.poll_take(context, pages) {
            self.start(key);
        } else {
            self.waiting.push_back(key);
        }
        Accepted { key, read_bytes: if flow == Flow::ToHost { range.length } else { 0 } }
    }

    /// The CID and the data so far, if `key` is a command that waits for data.
    pub fn expected_data(&self, key: usize) -> Option<(u16, &Payload)> {
        let active = self.commands.get(key).filter(|active| active.stage == Stage::Receiving)?;
        Some((active.id, active.payload.as_ref()?))
    }

    /// Where a command's data belongs. `None` if it was refused, and its data is to be thrown away.
    #[inline]
    pub fn payload(&mut self, key: usize) -> Option<&mut Payload> {
        self.commands[key].payload.as_mut()
    }

    /// Takes the end of one piece of a command's data, and runs the command if that was the last.
    #[inline]
    pub fn handle_data(&mut self, key: usize, is_intact: bool) {
        let active = &mut self.commands[key];
        if !is_intact {
            active.spoil(Status::TRANSIENT_TRANSPORT_ERROR);
        }
        if active.payload.as_ref().is_none_or(|payload| payload.missing() == 0) {
            self.run(key);
        }
    }

    /// Answers the held commands and ends the controller, so that its host reconnects.
    #[cold]
    fn give_up(&mut self, context: &mut Context<'_>) {
        self.hold.end();
        self.collect(context);
        self.registry.tell(|registry, queue| registry.dismiss(queue, "the volume's array is down"));
    }

    /// Whether the volume's array is known to be down.
    fn is_down(&self) -> bool {
        !self.resources.blocks.is_available(self.session.volume())
    }

    /// Starts the commands for which there are buffers now, and those that a fence held.
    #[inline]
    fn resume(&mut self, context: &mut Context<'_>) {
        while !self.fenced.is_empty() && !self.session.is_fenced() {
            let key = self.fenced.pop_front().expect("not empty");
            self.execute(key);
        }
        while let Some(&key) = self.waiting.front()
            && self.share.poll_take(context, self.commands[key].pages)
        {
            self.waiting.pop_front();
            self.overtakers = 0;
            self.start(key);
        }
    }

    /// Fails, in a way that a live host retries, the commands whose data is still to come.
    /// Command Interrupted would not do: dm-multipath takes that for a lasting error.
    fn spoil_unfinished_writes(&mut self) {
        for (_, active) in &mut self.commands {
            if active.stage == Stage::Receiving && self.completions.shape.id != 0 {
                active.spoil(Status::TRANSIENT_TRANSPORT_ERROR);
            }
        }
    }

    #[inline]
    fn start(&mut self, key: usize) {
        let ActiveCommand { id, flow, range, .. } = self.commands[key];
        if flow != Flow::FromHost {
            self.run(key);
        } else if matches!(self.commands[key].work, Some(Work::Block(_))) && self.is_down() {
            // Its data is better left with the host.
            self.hold_command(key);
        } else {
            self.expect_data(key);
            self.completions.transport.request_data(id, key, range.length);
        }
    }

    fn expect_data(&mut self, key: usize) {
        let active = &mut self.commands[key];
        (active.stage, active.since) = (Stage::Receiving, self.seconds);
        active.payload = (active.flow == Flow::FromHost).then(|| Payload::new(active.range));
    }

    /// Runs a command that has its buffers and its data.
    #[inline]
    fn run(&mut self, key: usize) {
        let active = &mut self.commands[key];
        active.stage = Stage::Running;
        self.running += usize::from(active.is_independent);
        self.execute_unless_fenced(key);
    }

    #[inline]
    fn execute_unless_fenced(&mut self, key: usize) {
        let work = &self.commands[key].work;
        let changes = matches!(*work, Some(Work::Block(operation)) if fence::changes(operation));
        if changes && self.session.is_fenced() {
            self.fenced.push_back(key);
        } else {
            self.execute(key);
        }
    }

    #[inline]
    fn execute(&mut self, key: usize) {
        let active = &mut self.commands[key];
        let data = active.payload.take().into_iter().flat_map(Payload::into_pages);
        match active.work.take().expect("only a block request runs twice") {
            Work::Block(operation) => match self.session.permit(operation, active.aborts) {
                Ok(volume) => {
                    active.work = Some(Work::Block(operation));
                    let mut pages = self.spare_lists.pop().unwrap_or_default();
                    if matches!(operation, Operation::Write(_)) {
                        if active.written.is_empty() {
                            active.written = self.spare_lists.pop().unwrap_or_default();
                            active.written.extend(data);
                        }
                        pages.extend_from_slice(&active.written);
                    }
                    let request =
                        Request { tag: key as u64, volume, range: active.range, operation, pages };
                    self.submitted += 1;
                    self.blocks.submit(request);
                }
                Err(status) => self.finish(key, &status.into()),
            },
            Work::Task(start) => {
                self.tasks.push(start(data.collect()).map(move |reply| (key, reply)).boxed_local());
            }
            Work::Answer(status) => self.finish(key, &status.into()),
        }
    }

    #[cold]
    fn hold_command(&mut self, key: usize) {
        let active = &mut self.commands[key];
        if active.written.is_empty() {
            self.running -= usize::from(active.is_independent && active.stage == Stage::Running);
            active.stage = Stage::Waiting;
            self.share.give_back(active.pages);
        }
        let volume = self.session.volume();
        self.held.push(key, &self.hold, volume, &mut active.deadline);
    }

    /// Retries a command that was held, or answers it if the hold has ended.
    #[cold]
    fn release(&mut self, key: usize) {
        let active = &mut self.commands[key];
        match (active.stage, self.hold.has_ended()) {
            (Stage::Waiting, false) => self.waiting.push_back(key),
            (_, false) => self.execute_unless_fenced(key),
            (stage, true) => {
                if stage == Stage::Waiting {
                    (active.pages, active.is_independent) = (0, false);
                }
                self.finish(key, &command::status_of(BlockError::Unavailable).into());
            }
        }
    }

    /// Answers the commands that have ended.
    #[inline]
    fn collect(&mut self, context: &mut Context<'_>) {
        while self.submitted > 0
            && let Poll::Ready(completion) = self.blocks.poll_completion(context)
        {
            self.submitted -= 1;
            self.finish_block(completion);
        }
        if let Poll::Ready(keys) = self.held.poll(context) {
            keys.into_iter().for_each(|key| self.release(key));
            context.waker().wake_by_ref();
        }
        while !self.tasks.is_empty()
            && let Poll::Ready(Some((key, reply))) = self.tasks.poll_next_unpin(context)
        {
            self.completions.shape = self.session.shape();
            match reply {
                Some(reply) => self.finish(key, &reply),
                None => self.free(key),
            }
        }
    }

    #[inline]
    fn finish_block(&mut self, Completion { tag, result, mut pages }: Completion) {
        let key = usize::try_from(tag).expect("a tag is a command's key");
        let ActiveCommand { id, flow, range, .. } = self.commands[key];
        match result {
            Ok(_) if flow == Flow::ToHost => self.completions.complete_read(id, range, &mut pages),
            Ok(_) => self.completions.complete(id, Status::SUCCESS, 0),
            Err(BlockError::Unavailable) => {}
            Err(error) => self.completions.complete(id, command::status_of(error), 0),
        }
        self.recycle(pages);
        if result == Err(BlockError::Unavailable) { self.hold_command(key) } else { self.free(key) }
    }

    #[inline]
    fn recycle(&mut self, mut list: Vec<Page>) {
        list.clear();
        self.spare_lists.push(list);
    }

    fn finish(&mut self, key: usize, reply: &Reply) {
        let ActiveCommand { id, flow, range, .. } = self.commands[key];
        self.completions.complete_with(
            id,
            reply,
            if flow == Flow::ToHost { range.length } else { 0 },
        );
        self.free(key);
    }

    #[inline]
    fn free(&mut self, key: usize) {
        let active = self.commands.remove(key);
        self.running -= usize::from(active.is_independent);
        self.completions.keep_until_sent(active.pages, self.seconds);
        if !active.written.is_empty() {
            self.recycle(active.written);
        }
    }
}
