//! Moves each command from one stage to the next.

use std::collections::VecDeque;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use remora_block::{BlockError, Completion, Operation, Request};
use remora_loop::LocalFuture;
use remora_net::Payload;
use remora_nvme_spec::{Command, Fuse, Status};
use remora_target::stall::StallClock;
use remora_target::{Deadline, HeldCommands, Hold, fence};
use slab::Slab;

use super::active::{ActiveCommand, Stage};
use super::buffers::Buffers;
use super::completions::Completions;
use super::requests::BlockRequests;
use crate::command::{self, Dispatcher, Plan, Reply, Work};
use crate::parse::Flow;
use crate::registry::{RegistryClient, Signal};
use crate::resources::Resources;
use crate::transport::{Path, Transport};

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
    dispatcher: Rc<Dispatcher>,
    completions: Completions<T>,

    commands: Slab<ActiveCommand>,
    /// The commands that wait for a fence.
    fenced: VecDeque<usize>,
    /// The commands that wait for their array to come back.
    held: HeldCommands,
    /// How many commands will end without any more input.
    running: usize,
    buffers: Buffers,
    /// Whether the share has moved to the I/O budget, as it does once this queue serves I/O.
    has_io_share: bool,

    requests: BlockRequests,
    /// The commands that are not plain reads and writes, each with its key.
    tasks: FuturesUnordered<LocalFuture<(usize, Option<Reply>)>>,

    clock: StallClock,
}

impl<T: Transport> QueuePair<T> {
    /// A queue that has yet to be connected. `waker` must wake the task that polls it.
    pub fn new(resources: Rc<Resources>, transport: T, path: Path, waker: Waker) -> Self {
        let registry = RegistryClient::new(resources.registry, waker);
        let hold = Hold::new(resources.blocks.clone(), resources.hold_allowance.clone());
        let dispatcher =
            Dispatcher::new(resources.clone(), registry.clone(), hold.clone(), path, T::PROFILE);
        Self {
            registry,
            hold,
            dispatcher: dispatcher.into(),
            completions: Completions::new(transport),
            commands: Slab::new(),
            fenced: VecDeque::new(),
            held: HeldCommands::default(),
            running: 0,
            buffers: Buffers::new(resources.control_pool.share(None)),
            has_io_share: false,
            requests: BlockRequests::new(resources.blocks.open_queue()),
            tasks: FuturesUnordered::new(),
            clock: StallClock::default(),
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
                self.fail_unfinished_writes();
                // What is held may have been sent again on the new controller.
                if self.hold.is_holding() {
                    self.hold.end();
                }
            }
            self.dispatcher.handle_signals(signals);
        }
        if !self.has_io_share && self.dispatcher.serves_io() && self.buffers.share().is_idle() {
            let share = self.resources.io_pool.share(Some(self.dispatcher.host_nqn()));
            self.buffers.replace_share(share);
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
            self.hold.charge(self.buffers.share().pages());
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
        self.buffers.give_back(pages);
        pages > 0
    }

    /// Whether some command waits for buffers.
    pub fn needs_buffers(&self) -> bool {
        self.buffers.has_waiting()
    }

    /// Whether no command should be handed over until some other has ended.
    #[inline]
    pub fn is_paused(&self) -> bool {
        // More commands would only be held too, but an admin queue must hear its Keep Alives.
        let is_holding = self.hold.is_holding() && self.completions.shape.id != 0;
        self.buffers.is_short() && self.running > 0 || is_holding
    }

    /// Whether it has stopped waiting for its array, and has answered the held commands.
    #[inline]
    pub fn has_given_up(&self) -> bool {
        self.hold.has_ended()
    }

    #[inline]
    pub fn is_admin_queue(&self) -> bool {
        self.dispatcher.is_admin_queue()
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
        self.clock.tick(was_paused);
        let has_stalled = |since| self.clock.has_stalled(since);
        let mut receiving = self.commands.iter().filter(|(_, it)| it.stage == Stage::Receiving);
        if receiving.any(|(_, active)| has_stalled(active.since)) {
            return Err("send a command's data");
        }
        if self.completions.unsent_since().is_some_and(has_stalled) {
            return Err("read its replies");
        }
        self.dispatcher.tick()
    }

    /// Ends the queue, and gives its transport back. Await the future too: it keeps the
    /// buffers of what was submitted on the budget, so that hanging up is no way round it.
    pub fn close(self) -> (T, impl Future<Output = ()> + use<T>) {
        let Self { dispatcher, completions, buffers, mut requests, mut tasks, .. } = self;
        dispatcher.leave();
        let share = buffers.close();
        if completions.shape.id == 0 {
            // These submit nothing, and event requests would never end.
            tasks.clear();
        }
        let drained = async move {
            requests.drain().await;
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
        let Plan { flow, range, work, extra_pages } = match self
            .dispatcher
            .plan(command, capsule_bytes)
        {
            _ if command.fuse() == Fuse::First && self.buffers.share().is_deeply_overdrawn() => {
                Plan::answer(Status::TRANSIENT_TRANSPORT_ERROR)
            }
            plan => plan,
        };
        let pages = if flow == Flow::None { 0 } else { range.page_count() + extra_pages };
        let key = self.commands.insert(ActiveCommand {
            id: command.id.get(),
            stage: Stage::Waiting,
            since: self.clock.begin(),
            payload: None,
            flow,
            range,
            work: Some(work),
            written: Vec::new(),
            deadline: Deadline::default(),
            pages,
            aborts: self.dispatcher.aborts(),
            is_independent: self.completions.shape.id != 0 && command.fuse() == Fuse::No,
        });
        if capsule_bytes > 0 {
            self.buffers.take_for_capsule(pages);
            self.expect_data(key);
        } else if pages == 0 || command.fuse() != Fuse::No {
            // Keep Alive never waits, and half of a fused pair must not wait for the other's pages.
            self.buffers.take_anyway(pages);
            self.start(key);
        } else if self.buffers.take_or_wait(context, key, pages) {
            self.start(key);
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
            active.fail_after_data(Status::TRANSIENT_TRANSPORT_ERROR);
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
        !self.resources.blocks.is_available(self.dispatcher.volume())
    }

    /// Starts the commands for which there are buffers now, and those that a fence held.
    #[inline]
    fn resume(&mut self, context: &mut Context<'_>) {
        while !self.fenced.is_empty() && !self.dispatcher.is_fenced() {
            let key = self.fenced.pop_front().expect("not empty");
            self.execute(key);
        }
        while let Some(key) = self.buffers.take_for_next(context) {
            self.start(key);
        }
    }

    /// Fails, in a way that a live host retries, the commands whose data is still to come.
    /// Command Interrupted would not do: dm-multipath takes that for a lasting error.
    fn fail_unfinished_writes(&mut self) {
        for (_, active) in &mut self.commands {
            if active.stage == Stage::Receiving && self.completions.shape.id != 0 {
                active.fail_after_data(Status::TRANSIENT_TRANSPORT_ERROR);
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
        (active.stage, active.since) = (Stage::Receiving, self.clock.begin());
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
        if changes && self.dispatcher.is_fenced() {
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
            Work::Block(operation) => match self.dispatcher.permit(operation, active.aborts) {
                Ok(volume) => {
                    active.work = Some(Work::Block(operation));
                    let mut pages = self.requests.spare_list();
                    if matches!(operation, Operation::Write(_)) {
                        if active.written.is_empty() {
                            active.written = self.requests.spare_list();
                            active.written.extend(data);
                        }
                        pages.extend_from_slice(&active.written);
                    }
                    let request =
                        Request { tag: key as u64, volume, range: active.range, operation, pages };
                    self.requests.submit(request);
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
            self.buffers.give_back(active.pages);
        }
        let volume = self.dispatcher.volume();
        self.held.push(key, &self.hold, volume, &mut active.deadline);
    }

    /// Retries a command that was held, or answers it if the hold has ended.
    #[cold]
    fn release(&mut self, key: usize) {
        let active = &mut self.commands[key];
        match (active.stage, self.hold.has_ended()) {
            (Stage::Waiting, false) => self.buffers.wait(key, active.pages),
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
        while let Poll::Ready(completion) = self.requests.poll_next(context) {
            self.finish_block(completion);
        }
        if let Poll::Ready(keys) = self.held.poll(context) {
            keys.into_iter().for_each(|key| self.release(key));
            context.waker().wake_by_ref();
        }
        while !self.tasks.is_empty()
            && let Poll::Ready(Some((key, reply))) = self.tasks.poll_next_unpin(context)
        {
            self.completions.shape = self.dispatcher.shape();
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
        self.requests.recycle(pages);
        if result == Err(BlockError::Unavailable) { self.hold_command(key) } else { self.free(key) }
    }

    fn finish(&mut self, key: usize, reply: &Reply) {
        let active = &self.commands[key];
        self.completions.complete_with(active.id, reply, active.read_bytes());
        self.free(key);
    }

    #[inline]
    fn free(&mut self, key: usize) {
        let active = self.commands.remove(key);
        self.running -= usize::from(active.is_independent);
        self.completions.keep_until_sent(active.pages, self.clock.begin());
        if !active.written.is_empty() {
            self.requests.recycle(active.written);
        }
    }
}
