//! How a simulated drive answers commands. A command takes effect when it ends.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use fastrand::Rng;
use remora_loop::Instant;
use remora_pages::{PAGE_SIZE, Pages};

use super::medium::{Medium, Tearing};
use super::timing::Timing;
use crate::claim::Holder;
use crate::error::DriveError;
use crate::queue::{Command, Durability, Outcome, QueueCounters};

/// A way for one command to go wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A write succeeds, and changes nothing.
    DroppedWrite,
    /// A write succeeds, and lands somewhere else.
    MisdirectedWrite,
    /// A write fails, having changed any of its sectors.
    FailedWrite,
    /// A read fails, this once.
    ReadError,
}

/// The share of commands, from 0 to 1, that have each [`Fault`].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct FaultRates {
    /// Of [`Fault::DroppedWrite`].
    pub dropped_writes: f64,
    /// Of [`Fault::MisdirectedWrite`].
    pub misdirected_writes: f64,
    /// Of [`Fault::FailedWrite`].
    pub failed_writes: f64,
    /// Of [`Fault::ReadError`].
    pub read_errors: f64,
}

/// A fault that has happened.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Injected {
    /// Which.
    pub fault: Fault,
    /// The pages that the command named.
    pub pages: Range<u64>,
    /// The pages that a misdirected write hit instead.
    pub landed: Option<Range<u64>>,
}

enum InFlight {
    Read(Range<u64>),
    Write { first_page: u64, pages: Pages, durability: Durability },
    Flush { clock: u64 },
    Discard(Range<u64>),
}

pub(super) struct Device {
    pub pages: u64,
    pub sector_size: u32,
    pub medium: Medium,
    pub unreadable: BTreeSet<u64>,
    pub holder: Holder,
    /// Advances whenever the drive is cut off from its host.
    pub session: u64,
    pub is_present: bool,
    pub is_broken: bool,
    pub open_delay: Duration,
    pub is_full: bool,
    pub is_write_protected: bool,
    pub fails_writes: bool,
    pub ignores_flushes: bool,
    pub is_recovering: bool,
    pub timing: Timing,
    pub rates: FaultRates,
    pub planned: Vec<Fault>,
    pub injected: Vec<Injected>,
    pub counts: QueueCounters,
    pub pages_discarded: u64,
    pub read_log: Option<Vec<Range<u64>>>,
    in_flight: BTreeMap<u64, InFlight>,
    random: Rng,
}

impl Device {
    pub fn new(pages: u64, sector_size: u32, random: Rng) -> Self {
        Self {
            pages,
            sector_size,
            medium: Medium::default(),
            unreadable: BTreeSet::new(),
            holder: Holder::default(),
            session: 0,
            is_present: true,
            is_broken: false,
            open_delay: Duration::ZERO,
            is_full: false,
            is_write_protected: false,
            fails_writes: false,
            ignores_flushes: false,
            is_recovering: false,
            timing: Timing::new(),
            rates: FaultRates::default(),
            planned: Vec::new(),
            injected: Vec::new(),
            counts: QueueCounters::default(),
            pages_discarded: 0,
            read_log: None,
            in_flight: BTreeMap::new(),
            random,
        }
    }

    /// Takes a command, unless `session` is over. Returns its serial number.
    pub fn accept(&mut self, session: u64, command: Command<'_>) -> Option<u64> {
        if session != self.session {
            return None;
        }
        self.counts.record_start(&command);
        if let Command::Discard(pages) = &command {
            self.pages_discarded += pages.end - pages.start;
        }
        let in_flight = match command {
            Command::Read { first_page, count } => {
                let pages = first_page..first_page + count as u64;
                if let Some(log) = &mut self.read_log {
                    log.push(pages.clone());
                }
                InFlight::Read(pages)
            }
            Command::Write { first_page, pages, durability } => {
                InFlight::Write { first_page, pages: pages.into(), durability }
            }
            Command::Flush => InFlight::Flush { clock: self.medium.clock() },
            Command::Discard(pages) => InFlight::Discard(pages),
        };
        let serial = self.counts.operations();
        self.in_flight.insert(serial, in_flight);
        Some(serial)
    }

    pub fn schedule(&mut self, serial: u64) -> Instant {
        self.timing.schedule(serial, &mut self.random)
    }

    pub fn complete(&mut self, serial: u64, context: &mut Context<'_>) -> Poll<Outcome> {
        if self.in_flight.contains_key(&serial) {
            ready!(self.timing.poll_release(serial, context));
        }
        match self.in_flight.remove(&serial).ok_or(DriveError::Gone)? {
            InFlight::Read(pages) => return Poll::Ready(self.read(pages)),
            InFlight::Discard(_) if self.refuses_changes() => {}
            InFlight::Write { .. } if self.refuses_changes() => {
                return Poll::Ready(Err(DriveError::Medium));
            }
            InFlight::Write { first_page, pages, durability } => {
                self.write(first_page, pages, durability)?;
            }
            InFlight::Flush { .. } if self.ignores_flushes => {}
            InFlight::Flush { clock } => self.medium.flush(clock),
            InFlight::Discard(pages) => self.discard(pages),
        }
        Poll::Ready(Ok(Pages::new()))
    }

    pub fn has_stuck_commands(&self) -> bool {
        self.timing.is_stuck() && !self.in_flight.is_empty()
    }

    fn refuses_changes(&self) -> bool {
        self.is_write_protected || self.fails_writes
    }

    fn read(&mut self, pages: Range<u64>) -> Outcome {
        if self.strikes(Fault::ReadError, self.rates.read_errors, &pages)
            || self.unreadable.range(pages.clone()).next().is_some()
        {
            return Err(DriveError::Medium);
        }
        Ok(pages.map(|page| self.medium.read(page)).collect())
    }

    fn write(
        &mut self,
        first: u64,
        pages: Pages,
        durability: Durability,
    ) -> Result<(), DriveError> {
        let mut place = first..first + pages.len() as u64;
        if self.is_full && self.medium.written(place.clone()).count() < pages.len() {
            return Err(DriveError::NoSpace);
        }
        if self.strikes(Fault::FailedWrite, self.rates.failed_writes, &place) {
            self.write_torn(first, pages);
            return Err(DriveError::Medium);
        }
        if self.strikes(Fault::DroppedWrite, self.rates.dropped_writes, &place) {
            return Ok(());
        }
        if self.strikes(Fault::MisdirectedWrite, self.rates.misdirected_writes, &place) {
            place = self.wrong_place(&place);
            self.injected.last_mut().expect("just noted").landed = Some(place.clone());
        }
        for (page, content) in place.zip(pages) {
            self.unreadable.remove(&page);
            match durability {
                Durability::Durable => self.medium.write_durably(page, content),
                Durability::Volatile => self.medium.write_to_cache(page, Some(content)),
            }
        }
        Ok(())
    }

    fn write_torn(&mut self, first_page: u64, pages: Pages) {
        let mut tearing = Tearing::new(&mut self.random, self.sector_size);
        for (page, content) in (first_page..).zip(pages) {
            self.medium.write_torn(page, Some(content), &mut tearing);
        }
    }

    fn discard(&mut self, pages: Range<u64>) {
        self.medium.discard(pages, self.random.u64(..));
    }

    /// Somewhere that holds data if there is such a place, since a miss would test nothing.
    fn wrong_place(&mut self, right: &Range<u64>) -> Range<u64> {
        let length = right.end - right.start;
        let starts = self.pages - length + 1;
        let aim = self.random.u64(..starts);
        let mut used = self.medium.written(aim..starts).chain(self.medium.written(0..aim));
        let start = used.find(|&page| page != right.start).unwrap_or((right.start + 1) % starts);
        start..start + length
    }

    fn strikes(&mut self, fault: Fault, rate: f64, pages: &Range<u64>) -> bool {
        let planned = self.planned.iter().position(|&planned| planned == fault);
        let strikes = planned.map(|index| self.planned.remove(index)).is_some()
            || rate > 0.0 && self.random.f64() < rate;
        if strikes {
            self.injected.push(Injected { fault, pages: pages.clone(), landed: None });
        }
        strikes
    }

    pub fn rot(&mut self, page: u64) {
        let mut content = self.medium.read(page).into_mut();
        content[self.random.usize(..PAGE_SIZE)] ^= 1 << self.random.u8(..8);
        self.medium.write_durably(page, content.freeze());
    }

    /// The host is gone. Any part of what it had in flight gets as far as the cache.
    pub fn disconnect(&mut self) {
        self.session += 1;
        self.holder = Holder::default();
        self.timing.disconnect();
        let mut interrupted: Vec<_> = std::mem::take(&mut self.in_flight).into_values().collect();
        self.random.shuffle(&mut interrupted);
        for command in interrupted {
            match command {
                _ if self.refuses_changes() => {}
                InFlight::Write { first_page, pages, .. } if self.random.bool() => {
                    self.write_torn(first_page, pages);
                }
                InFlight::Write { first_page, pages, .. } => {
                    for (page, content) in (first_page..).zip(pages) {
                        self.medium.write_to_cache(page, Some(content));
                    }
                }
                InFlight::Discard(pages) => self.discard(pages),
                InFlight::Read(_) | InFlight::Flush { .. } => {}
            }
        }
    }

    pub fn cut_power(&mut self) {
        self.disconnect();
        self.medium.lose_cache(&mut Tearing::new(&mut self.random, self.sector_size));
    }
}
