//! A submission queue and its completion queue, in memory that the device reads and writes.

#![allow(unsafe_code)]

use std::mem::offset_of;
use std::sync::Arc;

use remora_nvme_spec::{Command, Completion, DataPointer, Status};
use remora_pages::PAGE_SIZE;
use slab::Slab;

use super::container::{DmaBuffer, Membership};
use super::registers::{Registers, device_fence};
use crate::error::Problem;
use crate::nvme::{Lost, PAIR_DEPTH, Pair, Request};

/// Keeps each command's PRP list to an eighth of a page, so that none needs chaining.
pub(super) const MAX_TRANSFER_PAGES: usize = 64;
const LIST_BYTES: usize = MAX_TRANSFER_PAGES * size_of::<u64>();

/// A full queue keeps one entry empty.
pub(super) const MAX_ENTRIES: u16 = PAIR_DEPTH + 1;

// Where each part of a pair starts in its buffer.
const SUBMISSIONS: usize = 0;
const COMPLETIONS: usize =
    (MAX_ENTRIES as usize * size_of::<Command>()).next_multiple_of(PAGE_SIZE);
const LISTS: usize =
    COMPLETIONS + (MAX_ENTRIES as usize * size_of::<Completion>()).next_multiple_of(PAGE_SIZE);

pub(super) struct VfioPair {
    buffer: DmaBuffer,
    registers: Arc<Registers>,
    doorbells: [u32; 2],
    arena_offset: u64,
    entries: u16,
    tail: u16,
    /// The tail as the device knows it.
    rung_tail: u16,
    head: u16,
    /// The phase tag of a completion that is new.
    phase: bool,
    /// By command identifier. With fewer of these than `entries`, neither queue can overflow.
    outstanding: Slab<Request>,
}

impl VfioPair {
    /// Only makes the memory. The controller must then be told of it.
    pub fn new(
        member: &Arc<Membership>,
        registers: &Arc<Registers>,
        id: u16,
        entries: u16,
    ) -> Result<Self, Problem> {
        assert!((2..=MAX_ENTRIES).contains(&entries));
        Ok(Self {
            buffer: DmaBuffer::new(member, LISTS + usize::from(entries) * LIST_BYTES)?,
            registers: registers.clone(),
            doorbells: registers.doorbells(id),
            arena_offset: member.arena_offset(),
            entries,
            tail: 0,
            rung_tail: 0,
            head: 0,
            phase: true,
            outstanding: Slab::with_capacity(entries.into()),
        })
    }

    /// The device's addresses for the submission and the completion queue.
    pub fn addresses(&self) -> [u64; 2] {
        [SUBMISSIONS, COMPLETIONS].map(|offset| self.buffer.iova(offset))
    }

    /// The requests that have not ended.
    ///
    /// # Safety
    /// The device must be unable to reach memory.
    pub unsafe fn abandon(mut self) -> Vec<Request> {
        self.outstanding.drain().collect()
    }

    /// Each doorbell is rung at most once, however many commands there are.
    pub fn poll_completions(
        &mut self,
        mut on_end: impl FnMut(Request, Completion),
    ) -> Result<(), Lost> {
        if self.tail != self.rung_tail {
            self.registers.write(self.doorbells[0], self.tail.into());
            self.rung_tail = self.tail;
        }
        let old_head = self.head;
        while let Some(completion) = self.next_completion() {
            let request = self.outstanding.try_remove(completion.id.get().into()).ok_or(Lost)?;
            on_end(request, completion);
        }
        if self.head != old_head {
            self.registers.write(self.doorbells[1], self.head.into());
        }
        Ok(())
    }

    fn data_pointer(&self, id: usize, request: &mut Request) -> DataPointer {
        let count = request.source.len() + request.sink.len();
        assert!(count <= MAX_TRANSFER_PAGES);
        if count == 0 {
            return request.command.data;
        }
        let sources = request.source.iter().map(|page| page.as_ptr().expose_provenance());
        let sinks = request.sink.iter_mut().map(|page| page.as_mut_ptr().expose_provenance());
        let mut pages = sources.chain(sinks).map(|at| (at as u64).wrapping_add(self.arena_offset));
        let first = pages.next().unwrap_or(0);
        if count <= 2 {
            return DataPointer::prp(first, pages.next().unwrap_or(0));
        }
        let list = LISTS + id * LIST_BYTES;
        for (offset, page) in (list..).step_by(size_of::<u64>()).zip(pages) {
            // SAFETY: the list belongs to this identifier, which the device does not have yet.
            unsafe { self.buffer.memory.at::<u64>(offset).write(page.to_le()) };
        }
        DataPointer::prp(first, self.buffer.iova(list))
    }

    fn next_completion(&mut self) -> Option<Completion> {
        let entry = COMPLETIONS + usize::from(self.head) * size_of::<Completion>();
        let last_field =
            self.buffer.memory.at::<u16>(entry + offset_of!(Completion, status_and_phase));
        // SAFETY: the place is in our buffer. The device writes it last, and in one piece.
        if (u16::from_le(unsafe { last_field.read_volatile() }) & 1 == 1) != self.phase {
            return None;
        }
        // Neither the rest of the entry nor the data may be read before the phase.
        device_fence();
        self.head = (self.head + 1) % self.entries;
        self.phase ^= self.head == 0;
        // SAFETY: the entry is ours until the doorbell says otherwise.
        Some(unsafe { self.buffer.memory.at::<Completion>(entry).read() })
    }
}

impl Pair for VfioPair {
    fn has_room(&self) -> bool {
        self.outstanding.len() + 1 < self.entries.into()
    }

    fn is_idle(&self) -> bool {
        self.outstanding.is_empty()
    }

    fn submit(&mut self, mut request: Request) {
        assert!(self.has_room());
        let id = self.outstanding.vacant_key();
        let command = Command {
            id: u16::try_from(id).expect("below the depth").into(),
            data: self.data_pointer(id, &mut request),
            ..request.command
        };
        self.outstanding.insert(request);
        let entry = SUBMISSIONS + usize::from(self.tail) * size_of::<Command>();
        // SAFETY: there is room, so the device has fetched what was here. The pages that the
        // command names stay in `outstanding` until it ends.
        unsafe { self.buffer.memory.at::<Command>(entry).write(command) };
        self.tail = (self.tail + 1) % self.entries;
    }

    fn poll(&mut self, mut on_end: impl FnMut(Request, Status)) -> Result<(), Lost> {
        self.poll_completions(|request, completion| on_end(request, completion.status()))
    }
}

impl Drop for VfioPair {
    fn drop(&mut self) {
        // Without a halt the device may yet write to these pages, so they are never reused.
        self.outstanding.drain().for_each(std::mem::forget);
    }
}
