//! A controller's admin queue: one command that is waited for, and some reads that are not.

#![allow(unsafe_code)]

use std::task::Poll;

use remora_nvme_spec::identify::{Namespace, select};
use remora_nvme_spec::log::{SMART, Smart};
use remora_nvme_spec::{ALL_NAMESPACES, Command, Completion, DataPointer, Status, register};
use remora_pages::PAGE_SIZE;
use zerocopy::FromBytes;

use super::container::DmaBuffer;
use super::device::Device;
use super::pair::VfioPair;
use super::power;
use super::registers::Registers;
use crate::error::Problem;
use crate::nvme::limits::{ADMIN_TIMEOUT, wait_for};
use crate::nvme::{Pair, Request};

const ENTRIES: u16 = 32;

/// Where in the buffer the answer that is waited for goes.
const IDENTIFY_DATA: usize = 0;

/// What is read without waiting.
#[derive(Clone, Copy)]
enum Topic {
    Smart,
    Namespace,
}

impl Topic {
    const ALL: [Self; 2] = [Self::Smart, Self::Namespace];

    /// Where in the buffer its answer goes.
    fn offset(self) -> usize {
        (1 + self as usize) * PAGE_SIZE
    }
}

#[derive(Clone, Copy)]
enum Read {
    Unasked,
    Outstanding,
    Ended(Status),
}

/// It must be kept until the controller has stopped, since a late answer may still be written.
pub(super) struct AdminQueue {
    pair: VfioPair,
    answers: DmaBuffer,
    reads: [Read; Topic::ALL.len()],
    /// False once a command has gone unanswered, or an answer fitted no command.
    is_usable: bool,
}

impl AdminQueue {
    pub fn new(device: &Device) -> Result<Self, Problem> {
        Ok(Self {
            pair: VfioPair::new(&device.member, &device.registers, 0, ENTRIES)?,
            answers: DmaBuffer::new(&device.member, (1 + Topic::ALL.len()) * PAGE_SIZE)?,
            reads: [Read::Unasked; _],
            is_usable: true,
        })
    }

    /// Tells a disabled controller where the queue is.
    pub fn announce(&self, registers: &Registers) {
        let ([submissions, completions], last) = (self.pair.addresses(), u32::from(ENTRIES) - 1);
        registers.write(register::ADMIN_QUEUE_SIZES, last << 16 | last);
        registers.write_address(register::ADMIN_SUBMISSION_QUEUE, submissions);
        registers.write_address(register::ADMIN_COMPLETION_QUEUE, completions);
    }

    pub fn is_usable(&self) -> bool {
        self.is_usable
    }

    /// Runs a command, and waits for its end.
    pub fn run(&mut self, device: &Device, command: Command) -> Result<Completion, Problem> {
        if self.is_usable {
            self.pair.submit(Request { command, ..Request::default() });
        }
        let answer = wait_for(ADMIN_TIMEOUT, std::thread::sleep, || match self.poll() {
            Some(completion) => Some(Ok(completion)),
            None => power::check(device).err().or((!self.is_usable).then(silent)).map(Err),
        });
        let answer = answer.unwrap_or_else(|| Err(silent()));
        let completion = answer.inspect_err(|_| self.is_usable = false)?;
        match completion.status() {
            status if status.is_success() => Ok(completion),
            status => Err(Problem::Broken(format!(
                "it refused admin command {:#04x}: {status}",
                command.opcode
            ))),
        }
    }

    /// The start of Identify's answer.
    pub fn identify<T: FromBytes>(
        &mut self,
        device: &Device,
        select: u8,
        namespace: u32,
    ) -> Result<T, Problem> {
        const { assert!(size_of::<T>() <= PAGE_SIZE) };
        let data = DataPointer::prp(self.answers.iova(IDENTIFY_DATA), 0);
        self.run(device, Command { data, ..Command::identify(select, namespace) })?;
        // SAFETY: the device is done with this page, and any bytes make a `T`.
        Ok(unsafe { self.answers.memory.at::<T>(IDENTIFY_DATA).read() })
    }

    pub fn poll_smart_log(&mut self) -> Poll<Option<Smart>> {
        self.poll_read(Topic::Smart, Command::get_log(SMART, ALL_NAMESPACES, 0, 512))
    }

    pub fn poll_namespace(&mut self, id: u32) -> Poll<Option<Namespace>> {
        self.poll_read(Topic::Namespace, Command::identify(select::NAMESPACE, id))
    }

    /// Sends `command` unless it is outstanding, and gives the start of its answer once that is in.
    fn poll_read<T: FromBytes>(&mut self, topic: Topic, command: Command) -> Poll<Option<T>> {
        const { assert!(size_of::<T>() <= PAGE_SIZE) };
        if !self.is_usable {
            return Poll::Ready(None);
        }
        if let Read::Unasked = self.reads[topic as usize] {
            let data = DataPointer::prp(self.answers.iova(topic.offset()), 0);
            let command = Command { data, ..command };
            self.pair.submit(Request { command, ..Request::default() });
            self.reads[topic as usize] = Read::Outstanding;
        }
        self.poll();
        let Read::Ended(status) = self.reads[topic as usize] else { return Poll::Pending };
        self.reads[topic as usize] = Read::Unasked;
        // SAFETY: the device is done with this page, and any bytes make a `T`.
        let answer = unsafe { self.answers.memory.at::<T>(topic.offset()).read() };
        Poll::Ready(status.is_success().then_some(answer))
    }

    /// Notes the ends of the reads that nobody waits for, and returns that of any other command.
    fn poll(&mut self) -> Option<Completion> {
        let mut other = None;
        let polled = self.pair.poll_completions(|request, completion| {
            let is_answered =
                |topic: &Topic| request.command.data.first == self.answers.iova(topic.offset());
            match Topic::ALL.into_iter().find(is_answered) {
                Some(topic) => self.reads[topic as usize] = Read::Ended(completion.status()),
                None => other = Some(completion),
            }
        });
        self.is_usable &= polled.is_ok();
        other.filter(|_| self.is_usable)
    }
}

fn silent() -> Problem {
    Problem::Broken("it does not answer admin commands".to_owned())
}
