//! Keeps a remote namespace to one node, with an NVMe reservation that shows signs of life.
//!
//! The holder has Exclusive Access, and replaces its key twice a second. Whoever sees a key stand
//! still for three seconds may pre-empt it. Pre-empting names the key, so it fails if the holder
//! woke meanwhile; and once it has succeeded, the target refuses all that the old holder sends.
//! Timing thus decides only who wins, never whether two can write.

use std::time::{Duration, Instant};

use remora_nvme_spec::opcode::io;
use remora_nvme_spec::reservation::{Registrant, ReportHeader};
use remora_nvme_spec::{Command, Status};
use remora_pages::{PAGE_SIZE, PageMut};
use zerocopy::FromBytes;

use crate::error::Problem;
use crate::nvme::{Pair, Request, Trouble};

/// In a namespace's RESCAP.
pub(super) const SUPPORTS_EXCLUSIVE_ACCESS: u8 = 1 << 2;

const RENEWAL_INTERVAL: Duration = Duration::from_millis(500);
/// How often, and how far apart, a key must be seen unchanged before its holder counts as gone.
const LOOKS: u32 = 12;
const LOOK_INTERVAL: Duration = Duration::from_millis(250);
/// Counted in polls, so that a process that was stopped does not blame the target.
const ANSWER_POLLS: u32 = 4000;
const POLL_INTERVAL: Duration = Duration::from_millis(1);

// The fields of `dword10`. A reservation must not outlast the target's power: then finding ours
// still in place proves that the target's cache has survived too.
const REGISTER: u32 = FORGET_AT_POWER_ON;
const UNREGISTER: u32 = 1;
const REPLACE_KEY: u32 = 2;
const FORGET_AT_POWER_ON: u32 = 2 << 30;
const ACQUIRE: u32 = EXCLUSIVE_ACCESS;
const PREEMPT_AND_ABORT: u32 = EXCLUSIVE_ACCESS | 2;
const EXCLUSIVE_ACCESS: u32 = 2 << 8;
/// In `dword11` of a report.
const EXTENDED_REPORT: u32 = 1;

/// A key is a random number for the connection, over a count of its renewals.
const RENEWAL_BITS: u32 = 16;

pub(super) struct Lease<P> {
    pair: P,
    key: u64,
    /// When the last renewal was sent.
    renewed: Instant,
}

impl<P: Pair> Lease<P> {
    pub fn new(pair: P) -> Self {
        let key = (uuid::Uuid::new_v4().as_u64_pair().1 | 1) << RENEWAL_BITS;
        Self { pair, key, renewed: Instant::now() }
    }

    /// Takes the namespace, unless its holder lives.
    pub fn acquire(&mut self) -> Result<(), Problem> {
        let holder = self.holder()?;
        if holder.is_some() {
            for _ in 0..LOOKS {
                std::thread::sleep(LOOK_INTERVAL);
                match self.holder()? {
                    None => return self.take(None),
                    same if same == holder => {}
                    Some(_) => return Err(taken()),
                }
            }
        }
        self.take(holder)
    }

    /// Takes over from our own earlier connection, if that still holds the namespace.
    pub fn resume(&mut self, former_key: u64) -> Result<(), Problem> {
        match self.holder()? {
            Some(key) if key >> RENEWAL_BITS == former_key >> RENEWAL_BITS => self.take(Some(key)),
            Some(_) => Err(taken()),
            None => Err(Problem::Absent("its target has restarted".to_owned())),
        }
    }

    /// Renews the lease when that is due, without waiting. Call it several times a second.
    pub fn keep(&mut self) -> Result<(), Trouble> {
        if self.pair.is_idle() {
            if self.renewed.elapsed() < RENEWAL_INTERVAL {
                return Ok(());
            }
            let count_mask = (1 << RENEWAL_BITS) - 1;
            let next = self.key & !count_mask | self.key.wrapping_add(1) & count_mask;
            self.pair.submit(keyed(io::RESERVATION_REGISTER, REPLACE_KEY, [self.key, next]));
            (self.key, self.renewed) = (next, Instant::now());
        }
        let mut answer = Status::SUCCESS;
        self.pair.poll(|_, status| answer = status).map_err(|_| Trouble::Broken)?;
        match answer {
            status if status.is_success() => Ok(()),
            status if status.is(Status::RESERVATION_CONFLICT) => Err(Trouble::Fenced),
            _ => Err(Trouble::Broken),
        }
    }

    /// Lets the next node in without its having to wait. If this fails, it waits.
    pub fn release(mut self) {
        if self.pair.is_idle() || self.wait_for_answer().is_ok() {
            let _ = self.run(keyed(io::RESERVATION_REGISTER, UNREGISTER, [self.key, 0]));
        }
    }

    /// Gives back the pair and the key, leaving the reservation in place.
    pub fn dissolve(self) -> (P, u64) {
        (self.pair, self.key)
    }

    fn take(&mut self, from: Option<u64>) -> Result<(), Problem> {
        self.run(keyed(io::RESERVATION_REGISTER, REGISTER, [0, self.key]))?;
        let action = if from.is_some() { PREEMPT_AND_ABORT } else { ACQUIRE };
        let keys = [self.key, from.unwrap_or(0)];
        // Pre-empting a key that nobody has any more may well succeed, so look at the result.
        let outcome = self
            .run(keyed(io::RESERVATION_ACQUIRE, action, keys))
            .and_then(|_| (self.holder()? == Some(self.key)).then_some(()).ok_or_else(taken));
        if outcome.is_err() && self.pair.is_idle() {
            let _ = self.run(keyed(io::RESERVATION_REGISTER, UNREGISTER, [self.key, 0]));
        }
        outcome
    }

    /// The key of the host that holds the reservation.
    fn holder(&mut self) -> Result<Option<u64>, Problem> {
        let command = Command {
            dword10: u32::try_from(PAGE_SIZE / 4 - 1).expect("small").into(),
            dword11: EXTENDED_REPORT.into(),
            ..Command::new(io::RESERVATION_REPORT, 0)
        };
        let sink = [PageMut::zeroed()].into_iter().collect();
        let report = self.run(Request { command, sink, ..Request::default() })?;
        let (header, rest) = ReportHeader::ref_from_prefix(&report.sink[0][..]).expect("a page");
        let registrants = <[Registrant]>::ref_from_bytes(rest).expect("the rest of a page");
        let mut listed = registrants.iter().take(header.registrants.get().into());
        let holder = listed.find(|registrant| registrant.holds & 1 == 1);
        Ok(holder.filter(|_| header.reservation_type != 0).map(|holder| holder.key.get()))
    }

    fn run(&mut self, request: Request) -> Result<Request, Problem> {
        self.pair.submit(request);
        self.wait_for_answer()
    }

    fn wait_for_answer(&mut self) -> Result<Request, Problem> {
        let mut answer = None;
        for _ in 0..ANSWER_POLLS {
            let polled = self.pair.poll(|request, status| answer = Some((request, status)));
            if polled.is_err() || answer.is_some() {
                break;
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        match answer {
            Some((request, status)) if status.is_success() => Ok(request),
            Some((_, status)) if status.is(Status::RESERVATION_CONFLICT) => Err(taken()),
            Some((_, status)) => Err(Problem::Broken(format!("failed to reserve it: {status}"))),
            None => Err(Problem::Absent("its target does not answer".to_owned())),
        }
    }
}

fn taken() -> Problem {
    Problem::Busy("another node, which holds its NVMe reservation".to_owned())
}

/// A command whose data is our present key and one other.
fn keyed(opcode: u8, dword10: u32, keys: [u64; 2]) -> Request {
    let mut data = PageMut::zeroed();
    data[..16].copy_from_slice(keys.map(u64::to_le_bytes).as_flattened());
    let command = Command { dword10: dword10.into(), ..Command::new(opcode, 0) };
    Request { command, source: [data.freeze()].into_iter().collect(), ..Request::default() }
}
