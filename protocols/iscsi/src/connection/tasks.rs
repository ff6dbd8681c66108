//! A session's SCSI commands, from their PDU to their status.
//!
//! READ and WRITE go straight to the block queue and allocate nothing. Every other command runs
//! as a future, a *job*.

use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use remora_block::{BlockError, BlockQueue, Completion, Request};
use remora_loop::Instant;
use remora_loop::sync::Listener;
use remora_net::Payload;
use remora_pages::Page;
use remora_target::budget::Share;
use remora_target::{HeldCommands, fence};
use slab::Slab;

use super::jobs::Jobs;
use super::sender::{Data, Rejection, Residual, Sender};
use super::task::{HEAD_OF_QUEUE, NOTHING, ORDERED, Stage, Task};
use crate::limits;
use crate::registry::Registry;
use crate::scsi::{Command, Disk, Failure, GOOD, Job};
use crate::wire::{Field, Header, NO_TAG, Pdu, flag, opcode};

pub(super) struct Tasks {
    disk: Rc<Disk>,
    blocks: Box<dyn BlockQueue>,
    tasks: Slab<Task>,
    /// The keys of the tasks that are queued, in order.
    queue: VecDeque<usize>,
    /// And of those that are fenced.
    fenced: VecDeque<usize>,
    jobs: Jobs,
    held: HeldCommands,
    unsolicited: Share,
    transfers: Share,
    /// Set while the head of the queue waits for buffers.
    freed: Option<Listener>,
    /// Empty vectors, to lend to the block layer.
    spares: Vec<Vec<Page>>,
    counts: Counts,
    last_transfer_tag: u32,
}

#[derive(Default)]
struct Counts {
    immediate: usize,
    started_ordered: usize,
    aborted: usize,
}

impl Tasks {
    pub fn new(registry: &Registry, initiator: &str, disk: Rc<Disk>) -> Self {
        Self {
            disk,
            blocks: registry.blocks().open_queue(),
            tasks: Slab::new(),
            queue: VecDeque::new(),
            fenced: VecDeque::new(),
            jobs: Jobs::default(),
            held: HeldCommands::default(),
            unsolicited: registry.budget().unsolicited_share(initiator),
            transfers: registry.budget().transfer_share(initiator),
            freed: None,
            spares: Vec::new(),
            counts: Counts::default(),
            last_transfer_tag: 0,
        }
    }

    pub fn disk(&self) -> &Rc<Disk> {
        &self.disk
    }

    /// Whether some aborted command is still in the block layer.
    pub fn is_aborting(&self) -> bool {
        self.counts.aborted > 0
    }

    /// Whether some command has waited too long for the host's data.
    pub fn is_starved(&self, now: Instant) -> bool {
        self.tasks.iter().any(|(_, task)| task.data_out.has_stalled(now))
    }

    pub fn receive_command(
        &mut self,
        pdu: &Pdu<'_>,
        sender: &mut Sender,
        now: Instant,
    ) -> Result<(), Rejection> {
        let header = pdu.header;
        if header.task_tag() == NO_TAG {
            return Err(Rejection::InvalidField);
        }
        if header.is_immediate() && self.counts.immediate == limits::IMMEDIATE_REQUESTS {
            return Err(Rejection::TooManyImmediate);
        }
        self.counts.immediate += usize::from(header.is_immediate());

        let task = Task::new(pdu, &self.disk, &sender.parameters, &mut self.unsolicited, now);
        match (task.attribute(), self.tasks.insert(task)) {
            (HEAD_OF_QUEUE, key) => self.queue.push_front(key),
            (_, key) => self.queue.push_back(key),
        }
        self.update_room(sender);
        self.dispatch(sender, now);
        Ok(())
    }

    pub fn receive_data(
        &mut self,
        pdu: &Pdu<'_>,
        sender: &mut Sender,
        now: Instant,
    ) -> Result<(), Rejection> {
        if pdu.is_damaged {
            sender.reject(&pdu.header, Rejection::DataDigest);
        }
        let is_its = |task: &Task| {
            task.header.task_tag() == pdu.header.task_tag() && task.stage != Stage::Aborted
        };
        // The data of an aborted command may still be on its way.
        let Some((key, task)) = self.tasks.iter_mut().find(|(_, task)| is_its(task)) else {
            return Ok(());
        };
        if let (Err(sense), Ok(_)) = (task.data_out.receive(pdu, now)?, &task.plan) {
            task.plan = Err(sense.into());
        }
        match task.stage {
            _ if task.data_out.is_owed() => {}
            Stage::Queued => self.dispatch(sender, now),
            _ => self.advance(key, sender, now),
        }
        Ok(())
    }

    /// Aborts the command with this tag, or all. Says whether there was any.
    pub fn abort(&mut self, task_tag: Option<u32>) -> bool {
        let is_meant = |task: &Task| task_tag.is_none_or(|tag| tag == task.header.task_tag());
        let meant = self.tasks.iter().filter(|(_, task)| is_meant(task));
        let keys: Vec<_> = meant.map(|(key, _)| key).collect();
        self.queue.retain(|key| !keys.contains(key));
        self.fenced.retain(|key| !keys.contains(key));
        for &key in &keys {
            match self.tasks[key].stage {
                Stage::Queued | Stage::Soliciting | Stage::Fenced | Stage::Held => {
                    self.held.remove(key);
                    let task = self.remove(key);
                    self.transfers.give_back(task.transfer_pages);
                }
                Stage::Running => {
                    self.jobs.abort(key);
                    self.tasks[key].stage = Stage::Aborted;
                    self.counts.aborted += 1;
                }
                Stage::Aborted => {}
            }
        }
        !keys.is_empty()
    }

    pub fn poll(&mut self, context: &mut Context<'_>, sender: &mut Sender, now: Instant) {
        self.transfers.give_back(sender.take_sent_pages());
        loop {
            while let Poll::Ready(completion) = self.blocks.poll_completion(context) {
                self.complete(completion, sender);
            }
            if let Poll::Ready(keys) = self.held.poll(context) {
                keys.into_iter().rev().for_each(|key| self.release(key, sender, now));
                continue;
            }
            self.poll_jobs(context, sender);
            let queued = self.queue.len();
            self.dispatch(sender, now);
            if !self.fenced.is_empty() && self.disk.gate().poll_open(context).is_ready() {
                let fenced = std::mem::take(&mut self.fenced);
                fenced.into_iter().for_each(|key| self.advance(key, sender, now));
            } else if self.queue.len() == queued && !self.must_answer_held() {
                break;
            }
        }
        if let Some(freed) = &mut self.freed {
            let is_pending = Pin::new(freed).poll(context).is_pending();
            debug_assert!(is_pending, "nothing was freed since the last dispatch");
        }
        self.update_room(sender);
    }

    /// Starts queued tasks, in order, for as long as the first can start.
    fn dispatch(&mut self, sender: &mut Sender, now: Instant) {
        self.freed = None;
        while let Some(&key) = self.queue.front() {
            let started = self.tasks.len() - self.queue.len();
            let task = &mut self.tasks[key];
            let may_start = match task.attribute() {
                HEAD_OF_QUEUE => true,
                ORDERED => started == 0,
                _ => self.counts.started_ordered == 0,
            };
            if !may_start || task.data_out.is_owed() {
                return;
            }
            let pages = task.plan.as_ref().map_or(0, Command::buffer_pages);
            let pages = pages.saturating_sub(task.unsolicited_pages);
            // While the array is down, data that has yet to be asked for is better left with the host.
            let is_held = task.data_out.payload.missing() > 0 && pages > 0 && self.disk.is_down();
            let pages = if is_held { 0 } else { pages };
            if !self.transfers.try_take(pages) {
                self.freed = Some(self.transfers.freed());
                return;
            }
            (task.stage, task.transfer_pages) = (Stage::Soliciting, pages);
            self.counts.started_ordered += usize::from(task.attribute() == ORDERED);
            self.queue.pop_front();
            if is_held { self.hold(key) } else { self.advance(key, sender, now) }
        }
    }

    #[cold]
    fn hold(&mut self, key: usize) {
        let task = &mut self.tasks[key];
        task.stage = Stage::Held;
        if task.written.is_empty() {
            self.transfers.give_back(std::mem::take(&mut task.transfer_pages));
        }
        self.held.push(key, self.disk.hold(), self.disk.volume().id, &mut task.deadline);
    }

    /// Retries a task that was held, or answers it if the hold has ended.
    #[cold]
    fn release(&mut self, key: usize, sender: &mut Sender, now: Instant) {
        let task = &mut self.tasks[key];
        if self.disk.hold().has_ended() {
            self.finish(key, Err(BlockError::Unavailable.into()), sender);
        } else if task.written.is_empty() {
            task.stage = Stage::Queued;
            self.counts.started_ordered -= usize::from(task.attribute() == ORDERED);
            self.queue.push_front(key);
        } else {
            self.advance(key, sender, now);
        }
    }

    /// Charges the hold with the session's buffers, and says whether it has ended with tasks in it.
    #[inline]
    fn must_answer_held(&self) -> bool {
        let hold = self.disk.hold();
        hold.is_holding() && {
            hold.charge(self.unsolicited.pages() + self.transfers.pages());
            hold.has_ended()
        }
    }

    /// Moves on a task that has its buffers, and for which the host owes nothing.
    fn advance(&mut self, key: usize, sender: &mut Sender, now: Instant) {
        let task = &mut self.tasks[key];
        // In the same poll as the submission, which is what makes a pre-empt or a cut a fence.
        let command =
            match task.plan.and_then(|command| self.disk.permit(&command).map(|()| command)) {
                Ok(command) => command,
                Err(failure) => return self.finish(key, Err(failure), sender),
            };
        if task.data_out.payload.missing() > 0 {
            self.last_transfer_tag = (self.last_transfer_tag + 1) % NO_TAG;
            return task.data_out.solicit(&task.header, self.last_transfer_tag, sender, now);
        }
        let is_write = command.simple_operation().is_some_and(fence::changes);
        if is_write && !(self.fenced.is_empty() && self.disk.gate().is_open()) {
            task.stage = Stage::Fenced;
            return self.fenced.push_back(key);
        }
        task.stage = Stage::Running;
        let data =
            std::mem::replace(&mut task.data_out.payload, Payload::new(NOTHING)).into_pages();
        match command.simple_operation() {
            Some(_) if command.range.length == 0 => {
                self.finish(key, Ok((Data::Bytes(&[]), 0)), sender)
            }
            Some(operation) => {
                let mut pages = self.spares.pop().unwrap_or_default();
                if command.data_out_bytes > 0 && task.written.is_empty() {
                    task.written = self.spares.pop().unwrap_or_default();
                    task.written.extend(data);
                }
                pages.extend_from_slice(&task.written);
                let (volume, range) = (self.disk.volume().id, command.range);
                self.blocks.submit(Request { tag: key as u64, volume, range, operation, pages });
            }
            None => self.jobs.start(key, Job::new(self.disk.clone(), command, data.collect())),
        }
    }

    fn complete(&mut self, Completion { tag, result, mut pages }: Completion, sender: &mut Sender) {
        let key = usize::try_from(tag).expect("the tag is a key");
        if result == Err(BlockError::Unavailable) && self.tasks[key].stage != Stage::Aborted {
            self.spares.push(pages);
            return self.hold(key);
        }
        let range = self.tasks[key].plan.as_ref().map_or(NOTHING, |command| command.range);
        let length = if pages.is_empty() { 0 } else { range.length };
        let data = Data::Pages(&pages, range.offset_in_page());
        self.finish(key, result.map(|_| (data, length)).map_err(Failure::from), sender);
        pages.clear();
        self.spares.push(pages);
    }

    fn poll_jobs(&mut self, context: &mut Context<'_>, sender: &mut Sender) {
        for (key, result) in self.jobs.poll(context) {
            let reply = result.as_ref().map(|reply| (Data::Bytes(reply), reply.len() as u64));
            self.finish(key, reply.map_err(|&failure| failure), sender);
        }
    }

    /// Ends a task with its data and how long that is, or with a failure.
    fn finish(
        &mut self,
        key: usize,
        result: Result<(Data<'_>, u64), Failure>,
        sender: &mut Sender,
    ) {
        let task = self.remove(key);
        self.update_room(sender);
        if task.stage != Stage::Aborted {
            let (data, length) = result.unwrap_or((Data::Bytes(&[]), 0));
            let length = u32::try_from(length).expect("at most one transfer");
            let residual = task.residual(length);
            let sent = length.min(task.header.expected_length(flag::READ));
            if sent > 0 {
                sender.send_data(task.header.task_tag(), data, sent, residual);
                return sender.hold_until_sent(task.transfer_pages);
            }
            self.send_status(&task, result.err(), residual, sender);
        }
        self.transfers.give_back(task.transfer_pages);
    }

    fn send_status(
        &self,
        task: &Task,
        failure: Option<Failure>,
        residual: Residual,
        sender: &mut Sender,
    ) {
        let flags = flag::FINAL | residual.flag;
        let header = Header::new(opcode::SCSI_RESPONSE, flags, task.header.task_tag())
            .with_bytes(3, &[failure.map_or(GOOD, Failure::status)])
            .with(Field::DATA_SN, task.data_out.r2t_count)
            .with(Field::RESIDUAL, residual.count);
        match failure {
            Some(Failure::Check(sense)) => sender.respond(header, &self.disk.autosense(sense)),
            _ => sender.respond(header, &[]),
        }
    }

    /// Takes a task off the books, all but its transfer buffers.
    fn remove(&mut self, key: usize) -> Task {
        let mut task = self.tasks.remove(key);
        if !task.written.is_empty() {
            task.written.clear();
            self.spares.push(std::mem::take(&mut task.written));
        }
        let is_started_ordered = task.stage != Stage::Queued && task.attribute() == ORDERED;
        self.counts.immediate -= usize::from(task.header.is_immediate());
        self.counts.started_ordered -= usize::from(is_started_ordered);
        self.counts.aborted -= usize::from(task.stage == Stage::Aborted);
        self.unsolicited.give_back(task.unsolicited_pages);
        task
    }

    fn update_room(&self, sender: &mut Sender) {
        let is_scarce = self.unsolicited.is_scarce();
        let window = if is_scarce { limits::NARROW_COMMAND_WINDOW } else { limits::COMMAND_WINDOW };
        let counted =
            u32::try_from(self.tasks.len() - self.counts.immediate).expect("in the window");
        sender.room = window.saturating_sub(counted);
    }
}
