//! Keeps one connection busy, and times it. The clock comes in from outside.

use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};
use rand::Rng;

use super::pace::Pace;
use super::tally::Recorder;
use super::verify::Ledger;
use crate::target::{Link, Replies};
use crate::units::index;
use crate::workload::{Access, Direction, Random, Workload};

/// How long after the end of a measurement its last requests are waited for.
const GRACE_NS: u64 = 2_000_000_000;
/// How long a target may leave every request unanswered.
const PATIENCE_SECONDS: u64 = 30;
/// A larger backlog than this is recorded in groups.
const BACKLOG_SAMPLES: u64 = 100_000;

/// What a connection is to do.
pub struct Plan {
    pub workload: Workload,
    pub random: Random,
    pub pace: Pace,
    pub depth: u16,
    pub ledger: Option<Arc<Ledger>>,
    pub recorder: Recorder,
}

/// Room for one request in flight.
#[derive(Default)]
struct Request {
    access: Option<Access>,
    due_ns: u64,
    received_bytes: u64,
    /// What is being written, or what has been read if it is to be verified.
    data: Vec<u8>,
    oldest_valid: Vec<u64>,
}

/// The requests in flight, as the link sees them.
struct Flight {
    requests: Vec<Request>,
    keeps_reads: bool,
    answered: Vec<(u16, Access)>,
}

/// What a turn came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    Worked,
    Waited,
    Finished,
}

pub struct Driver {
    plan: Plan,
    flight: Flight,
    free: Vec<u16>,
    /// When the target last answered, or had nothing to answer.
    heard_ns: u64,
}

impl Driver {
    pub fn new(plan: Plan) -> Self {
        let requests = (0..plan.depth).map(|_| Request::default()).collect();
        let flight = Flight { requests, keeps_reads: plan.ledger.is_some(), answered: Vec::new() };
        Self { free: (0..plan.depth).rev().collect(), plan, flight, heard_ns: 0 }
    }

    /// The workload, which the next load goes on with.
    pub fn into_workload(self) -> Workload {
        self.plan.workload
    }

    /// Ends the measurement early.
    pub fn stop_at(&mut self, now_ns: u64) {
        let window = &mut self.plan.recorder.window;
        window.end_ns = window.end_ns.min(now_ns);
    }

    /// Sends what is due and takes in what has come, without waiting.
    pub fn turn(&mut self, link: &mut dyn Link, clock: &impl Fn() -> u64) -> Result<Turn> {
        let sent = self.send_due(link, clock());
        link.poll(&mut self.flight)?;
        let (now_ns, answered) = (clock(), !self.flight.answered.is_empty());
        if answered {
            self.settle(now_ns)?;
        }

        let end_ns = self.plan.recorder.window.end_ns;
        let is_idle = self.free.len() == self.flight.requests.len();
        if answered || is_idle {
            self.heard_ns = now_ns;
        }
        if is_idle && self.plan.pace.next_due(now_ns, end_ns).is_none() {
            return Ok(Turn::Finished);
        }
        // An open loop that is behind sends no more, so that the link is left idle.
        if now_ns > end_ns.saturating_add(GRACE_NS / 2) {
            self.abandon_backlog(now_ns);
        }
        if now_ns > end_ns.saturating_add(GRACE_NS) && now_ns - self.heard_ns > GRACE_NS {
            self.abandon_flight(now_ns);
            bail!("the target had stopped answering when the measurement ended");
        }
        if now_ns - self.heard_ns > PATIENCE_SECONDS * 1_000_000_000 {
            self.abandon_flight(now_ns);
            bail!("the target has not answered for {PATIENCE_SECONDS} s");
        }
        Ok(if sent || answered { Turn::Worked } else { Turn::Waited })
    }

    fn send_due(&mut self, link: &mut dyn Link, now_ns: u64) -> bool {
        let Plan { workload, random, pace, ledger, recorder, .. } = &mut self.plan;
        let free_before = self.free.len();
        while let Some(due_ns) = pace.next_due(now_ns, recorder.window.end_ns)
            && due_ns <= now_ns
            && let Some(tag) = self.free.pop()
        {
            pace.advance(1, random);
            let access = workload(random);
            let request = &mut self.flight.requests[usize::from(tag)];
            (request.access, request.due_ns, request.received_bytes) = (Some(access), due_ns, 0);
            link.submit(tag, access, request.prepare(access, ledger.as_deref(), random));
        }
        self.free.len() < free_before
    }

    fn settle(&mut self, now_ns: u64) -> Result<()> {
        for (tag, access) in self.flight.answered.drain(..) {
            let request = &self.flight.requests[usize::from(tag)];
            match (&self.plan.ledger, access.direction) {
                (None, _) => {}
                (Some(ledger), Direction::Write) => ledger.end_write(access.range),
                (Some(ledger), Direction::Read) => {
                    let data = &request.data[..index(access.range.length)];
                    ledger.check(access.range, &request.oldest_valid, data)?;
                }
            }
            self.plan.recorder.finished(access, request.due_ns, now_ns);
            self.free.push(tag);
        }
        Ok(())
    }

    /// Records how long the requests that were never sent have waited, so that overload shows.
    fn abandon_backlog(&mut self, now_ns: u64) {
        let Plan { workload, random, pace, recorder, .. } = &mut self.plan;
        let end_ns = recorder.window.end_ns;
        let Some(backlog) = pace.backlog(end_ns) else { return };
        let group = 1 + backlog / BACKLOG_SAMPLES;
        while let Some(due_ns) = pace.next_due(now_ns, end_ns) {
            recorder.abandoned(workload(random).direction, due_ns, now_ns, group);
            pace.advance(group, random);
        }
    }

    fn abandon_flight(&mut self, now_ns: u64) {
        self.stop_at(now_ns);
        self.abandon_backlog(now_ns);
        for request in &self.flight.requests {
            if let Some(access) = request.access {
                self.plan.recorder.abandoned(access.direction, request.due_ns, now_ns, 1);
            }
        }
    }
}

impl Request {
    /// Gets ready for `access`, and gives the data to send with it.
    #[inline]
    fn prepare(&mut self, access: Access, ledger: Option<&Ledger>, random: &mut Random) -> &[u8] {
        let (length, held) = (index(access.range.length), self.data.len());
        let writes = access.direction == Direction::Write;
        if held < length && (writes || ledger.is_some()) {
            // Random, so that a target gains nothing by compressing it or by spotting zeros.
            self.data.resize(length, 0);
            random.fill_bytes(&mut self.data[held..]);
        }
        match ledger {
            Some(ledger) if writes => ledger.begin_write(access.range, &mut self.data[..length]),
            Some(ledger) => ledger.begin_read(access.range, &mut self.oldest_valid),
            None => {}
        }
        if writes { &self.data[..length] } else { &[] }
    }
}

impl Flight {
    #[inline]
    fn find(&mut self, tag: u16) -> Result<(Access, &mut Request)> {
        let request = self.requests.get_mut(usize::from(tag));
        let found = request.and_then(|request| Some((request.access?, request)));
        found.ok_or_else(|| anyhow!("the target answered a request that is not in flight"))
    }
}

impl Replies for Flight {
    fn data(&mut self, tag: u16, offset: u64, data: &[u8]) -> Result<()> {
        let keeps_reads = self.keeps_reads;
        let (access, request) = self.find(tag)?;
        let end = offset + data.len() as u64;
        ensure!(
            access.direction == Direction::Read
                && offset == request.received_bytes
                && end <= access.range.length,
            "the target sent data that {access} was not waiting for"
        );
        request.received_bytes = end;
        if keeps_reads {
            request.data[index(offset)..index(end)].copy_from_slice(data);
        }
        Ok(())
    }

    fn data_to_write(&mut self, tag: u16, offset: u64, length: u64) -> Result<&[u8]> {
        let (access, request) = self.find(tag)?;
        ensure!(
            access.direction == Direction::Write && offset + length <= access.range.length,
            "the target asked for data that {access} does not have"
        );
        Ok(&request.data[index(offset)..index(offset + length)])
    }

    fn done(&mut self, tag: u16, outcome: Result<(), String>) -> Result<()> {
        let (access, request) = self.find(tag)?;
        outcome.map_err(|why| anyhow!("{access} failed: {why}"))?;
        ensure!(
            access.direction == Direction::Write || request.received_bytes == access.range.length,
            "{access} succeeded with only {} bytes",
            request.received_bytes
        );
        request.access = None;
        self.answered.push((tag, access));
        Ok(())
    }
}

#[cfg(test)]
mod tests;
