//! Writing one reactor's lane: entries gather into records, which are acknowledged in order.
//!
//! ```text
//!        tail             acknowledged                          head
//!   free  | durable, applied |  in flight   |       unsent       |  free
//! ```
//!
//! The three positions only grow, stay in that order, and are at most one ring apart. Replay starts
//! at the tail, so a page before it may be overwritten, and no other.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

use remora_loop::sync::Event;
use remora_pages::Page;

use super::entry::{Entry, Source};
use super::header::{HeaderWriter, MAX_ENTRIES, MAX_ENTRY_BYTES};
use super::ring::Ring;
use crate::error::BlockResult;
use crate::integrity::Checksum;
use crate::members::{Members, Writes};
use crate::sabotage::Sabotage;
use crate::units::Position;

const MAX_CARRIED_PAGES: usize = 127;
/// With this many records on their way, new entries wait for company. That is the group commit.
const RECORDS_BEFORE_GROUPING: usize = 3;
/// Once those have so many entries, new ones wait sooner: each record costs a header in every copy.
const ENTRIES_WHEN_BUSY: usize = 6;
const RECORDS_WHEN_BUSY: usize = 2;
/// Records that are full have nothing to wait for, and go until there are this many.
const MAX_RECORDS_IN_FLIGHT: usize = 8;

pub(crate) struct Record {
    pub(crate) position: Position,
    pub(crate) entries: Vec<Entry>,
    entry_bytes: usize,
    /// The header's place, and then the pages carried.
    pages: Vec<Page>,
    settled: Event,
}

impl Record {
    /// Adds a page to the record, for the entry that is being made.
    pub(crate) fn carry(&mut self, page: Page) -> Source {
        let source = Source { position: self.end(), checksum: Checksum::of(&page) };
        self.pages.push(page);
        source
    }

    pub(crate) fn page(&self, source: Source) -> &Page {
        &self.pages[source.position - self.position]
    }

    fn end(&self) -> Position {
        self.position + self.pages.len()
    }

    fn has_room(&self, entry_bytes: usize, pages: usize) -> bool {
        self.entries.len() < MAX_ENTRIES
            && self.entry_bytes + entry_bytes <= MAX_ENTRY_BYTES
            && self.pages.len() + pages <= 1 + MAX_CARRIED_PAGES
    }
}

/// A claim on an entry's acknowledgement, and so on that of all before it.
#[must_use = "an entry does not count until it is acknowledged"]
pub(crate) struct Ticket {
    position: Position,
    settled: Event,
}

pub(crate) struct Lane {
    ring: Ring,
    /// Where the label says that replay starts.
    tail: Cell<Position>,
    /// The end of the last record that is durable and applied.
    acknowledged: Cell<Position>,
    /// The end of the last record, sent or not.
    head: Cell<Position>,
    unsent: RefCell<VecDeque<Record>>,
    in_flight: RefCell<VecDeque<(Record, Writes)>>,
    may_send: Event,
    was_sent: Event,
}

impl Lane {
    pub(crate) fn new(ring: Ring) -> Self {
        let (tail, acknowledged, head, unsent, in_flight, may_send, was_sent) = Default::default();
        Self { ring, tail, acknowledged, head, unsent, in_flight, may_send, was_sent }
    }

    pub(crate) fn tail(&self) -> Position {
        self.tail.get()
    }

    pub(crate) fn head(&self) -> Position {
        self.head.get()
    }

    pub(crate) fn acknowledged(&self) -> Position {
        self.acknowledged.get()
    }

    pub(crate) fn capacity_pages(&self) -> usize {
        self.ring.pages
    }

    pub(crate) fn used_pages(&self) -> usize {
        self.head.get() - self.tail.get()
    }

    /// Frees the pages before `tail`, which a durable label now has.
    pub(crate) fn release(&self, tail: Position) {
        assert!(self.tail.replace(tail) <= tail, "the tail never moves back");
        self.assert_order();
    }

    fn assert_order(&self) {
        let (tail, acknowledged, head) = (self.tail.get(), self.acknowledged(), self.head());
        assert!(tail <= acknowledged, "the tail has passed a record that is not durable");
        assert!(acknowledged <= head, "a record was acknowledged that was never made");
        assert!(head - tail <= self.ring.pages, "the journal would overwrite its own tail");
    }

    /// Adds the entry that `make` returns, which takes at most `entry_bytes` and carries at most
    /// `pages`. The caller has made sure of room for those and a header.
    pub(crate) fn append(
        &self,
        entry_bytes: usize,
        pages: usize,
        make: impl FnOnce(&mut Record) -> Entry,
    ) -> Ticket {
        let mut unsent = self.unsent.borrow_mut();
        if !unsent.back().is_some_and(|record| record.has_room(entry_bytes, pages)) {
            let (position, mut pages) = (self.head.get(), Vec::with_capacity(32));
            pages.push(Page::zero());
            unsent.push_back(Record {
                position,
                entries: Vec::with_capacity(16),
                entry_bytes: 0,
                pages,
                settled: Event::default(),
            });
            self.may_send.notify();
        }
        let record = unsent.back_mut().expect("there is one now");
        let entry = make(record);
        record.entries.push(entry);
        record.entry_bytes += entry_bytes;
        self.head.set(record.end());
        self.assert_order();
        Ticket { position: record.position, settled: record.settled.clone() }
    }

    /// Waits until the entry is durable and applied.
    pub(crate) async fn wait(&self, members: &Members, ticket: Ticket) -> BlockResult<()> {
        while self.acknowledged.get() <= ticket.position {
            members.check_running()?;
            ticket.settled.listen().await;
        }
        Ok(())
    }

    /// Wakes all who wait, so that they see that the members have halted.
    pub(crate) fn abandon(&self) {
        let (unsent, in_flight) = (self.unsent.borrow(), self.in_flight.borrow());
        unsent
            .iter()
            .chain(in_flight.iter().map(|(record, _)| record))
            .for_each(|record| record.settled.notify());
    }

    /// Sends records for ever. As a task of its own it runs after those that were ready along
    /// with the first to append, so their entries share its record.
    pub(crate) async fn send(&self, members: &Members) {
        let copies =
            if members.sabotage == Sabotage::OneJournalCopy { 1 } else { self.ring.copies().end };
        let mut headers = HeaderWriter::default();
        loop {
            self.may_send.until(|| self.is_ready_to_send()).await;
            let mut record = self.unsent.borrow_mut().pop_front().expect("one is ready");
            let carried = record.pages.len() - 1;
            record.pages[0] = headers.encode(
                &self.ring,
                record.position,
                self.acknowledged(),
                &record.entries,
                carried,
            );
            let mut writes = Writes::default();
            (0..copies).for_each(|copy| {
                self.ring.write(members, &mut writes, record.position, &record.pages, copy)
            });
            self.in_flight.borrow_mut().push_back((record, writes));
            self.was_sent.notify();
        }
    }

    fn is_ready_to_send(&self) -> bool {
        let in_flight = self.in_flight.borrow();
        let entries = || in_flight.iter().map(|(record, _)| record.entries.len()).sum::<usize>();
        in_flight.len()
            < match self.unsent.borrow().len() {
                0 => 0,
                1 if entries() < ENTRIES_WHEN_BUSY => RECORDS_BEFORE_GROUPING,
                1 => RECORDS_WHEN_BUSY,
                _ => MAX_RECORDS_IN_FLIGHT,
            }
    }

    /// Hands each record to `apply` as it becomes durable, in order, until a write cannot be made.
    pub(crate) async fn acknowledge(
        &self,
        members: &Members,
        mut apply: impl FnMut(&Record),
    ) -> BlockResult<()> {
        loop {
            self.was_sent.until(|| !self.in_flight.borrow().is_empty()).await;
            let writes = std::mem::take(&mut self.in_flight.borrow_mut()[0].1);
            members.finish(writes).await?;
            let (record, _) = self.in_flight.borrow_mut().pop_front().expect("only this task pops");
            let before = self.acknowledged.replace(record.end());
            assert_eq!(before, record.position, "records are acknowledged in order, with no gap");
            self.assert_order();
            apply(&record);
            record.settled.notify();
            self.may_send.notify();
        }
    }
}
