//! Requests, and the room in which every kind of workload places them.

use std::fmt;

use rand::RngExt;
use remora_block::ByteRange;
use remora_traces::Direction;

use crate::units::{KIB, MIB, Size};

/// Fast, and the same on every machine.
pub type Random = rand::rngs::Xoshiro256PlusPlus;

/// The mixes are laid out in pages, and need room for their areas.
pub const MIX_UNIT: u64 = 4 * KIB;
pub const MIX_LEAST_SPAN: u64 = 16 * MIB;

pub fn choose_direction(random: &mut Random, read_share: f64) -> Direction {
    if random.random_bool(read_share) { Direction::Read } else { Direction::Write }
}

/// One request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub direction: Direction,
    pub range: ByteRange,
}

impl fmt::Display for Access {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = if self.direction == Direction::Read { "read" } else { "write" };
        write!(formatter, "the {verb} of {} at byte {}", Size(self.range.length), self.range.offset)
    }
}

/// The part of a volume that a workload may use, and what the volume can take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub bytes: u64,
    pub sector_bytes: u64,
    pub max_transfer_bytes: u64,
}

/// One of several connections that share a job.
#[derive(Clone, Copy, Debug)]
pub struct Share {
    pub number: u16,
    pub of: u16,
}

impl Share {
    pub const ALL: Self = Self { number: 0, of: 1 };

    /// Where `stream`, of this connection's `streams`, starts among `blocks`, so that the streams
    /// of all connections are evenly spaced.
    pub(super) fn start(self, stream: u16, streams: u16, blocks: u64) -> u64 {
        let all = u64::from(self.of) * u64::from(streams);
        let number = u64::from(self.number) * u64::from(streams) + u64::from(stream);
        (blocks / all).max(1) * number % blocks
    }
}

/// An endless series of requests.
pub type Workload = Box<dyn FnMut(&mut Random) -> Access + Send>;
