//! Endless series of requests. A workload knows nothing of time or of targets.

mod access;
mod spc1;
mod spc2;

use std::fmt;

use anyhow::{Result, ensure};
use rand::RngExt;
use rand_distr::Zipf;
use remora_block::ByteRange;
pub use remora_traces::Direction;
use serde::{Deserialize, Serialize};

pub use access::{Access, Geometry, Random, Share, Workload};

use crate::units::{KIB, Size, whole};
use access::{MIX_LEAST_SPAN, MIX_UNIT, choose_direction};

/// Spreads Zipf's popular blocks over the span. A prime, so that it only reorders them.
const SCATTER: u128 = 11_400_714_819_323_198_549;

/// Where requests fall.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Pattern {
    /// Any block, with equal chance
    Uniform,
    /// A few blocks often, and most seldom
    Zipf,
    /// One stream on each connection
    Sequential,
    /// Many streams on each connection, mingled
    Streams,
    /// Like SPC-1: small random and sequential requests, 40% of them reads
    Spc1,
    /// Like SPC-2: large streams of file copies, table scans and video
    Spc2,
}

impl Pattern {
    /// Whether it chooses sizes and directions too.
    pub fn is_mix(self) -> bool {
        matches!(self, Self::Spc1 | Self::Spc2)
    }
}

/// What a workload looks like on any volume.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape {
    pub pattern: Pattern,
    pub block_bytes: u64,
    pub read_percent: f64,
    pub streams: u16,
    pub zipf_exponent: f64,
}

impl Default for Shape {
    fn default() -> Self {
        Self {
            pattern: Pattern::Uniform,
            block_bytes: 4 * KIB,
            read_percent: 100.0,
            streams: 16,
            zipf_exponent: 0.99,
        }
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { streams, zipf_exponent, .. } = self;
        let place = match self.pattern {
            Pattern::Spc1 => return write!(formatter, "SPC-1-like, {streams} users"),
            Pattern::Spc2 => return write!(formatter, "SPC-2-like, {streams} streams"),
            Pattern::Uniform => "random".into(),
            Pattern::Zipf => format!("Zipf {zipf_exponent}"),
            Pattern::Sequential => "sequential".into(),
            Pattern::Streams => format!("{streams}-stream"),
        };
        let direction = match self.read_percent {
            100.0 => "read".into(),
            0.0 => "write".into(),
            percent => format!("{percent}% read"),
        };
        write!(formatter, "{} {place} {direction}", Size(self.block_bytes))
    }
}

impl Shape {
    /// Whether any request is a write.
    pub fn writes(&self) -> bool {
        self.pattern.is_mix() || self.read_percent < 100.0
    }

    /// What every offset and length is a multiple of.
    pub fn unit_bytes(&self) -> u64 {
        if self.pattern.is_mix() { MIX_UNIT } else { self.block_bytes }
    }

    /// Says why the volume cannot take this workload, if it cannot.
    pub fn check(&self, geometry: Geometry) -> Result<()> {
        let (unit, sector) = (self.unit_bytes(), geometry.sector_bytes);
        ensure!(
            unit.is_multiple_of(sector),
            "a request of {unit} bytes is not a whole number of the volume's {sector}-byte blocks"
        );
        let most = Size(geometry.max_transfer_bytes);
        ensure!(unit <= most.0, "the target takes at most {most} in one request");
        let least = Size(if self.pattern.is_mix() { MIX_LEAST_SPAN } else { unit });
        ensure!(geometry.bytes >= least.0, "this job needs a span of at least {least}");
        Ok(())
    }

    /// One connection's requests, on a volume that has passed [`Shape::check`].
    pub fn workload(&self, geometry: Geometry, share: Share, random: &mut Random) -> Workload {
        let blocks = geometry.bytes / self.block_bytes;
        match self.pattern {
            Pattern::Uniform => self.of_blocks(move |random| random.random_range(0..blocks)),
            Pattern::Zipf => {
                let ranks = Zipf::new(blocks as f64, self.zipf_exponent).expect("both are checked");
                self.of_blocks(move |random| {
                    let block = u128::from(whole(random.sample(ranks))) * SCATTER;
                    u64::try_from(block % u128::from(blocks)).expect("less than `blocks`")
                })
            }
            Pattern::Sequential => self.of_streams(1, share, blocks),
            Pattern::Streams => self.of_streams(self.streams, share, blocks),
            Pattern::Spc1 => spc1::workload(geometry, self.streams, random),
            Pattern::Spc2 => spc2::workload(geometry, self.streams, share),
        }
    }

    fn of_streams(&self, streams: u16, share: Share, blocks: u64) -> Workload {
        let mut next: Vec<_> = (0..streams).map(|n| share.start(n, streams, blocks)).collect();
        self.of_blocks(move |random| {
            let next = &mut next[random.random_range(0..usize::from(streams))];
            std::mem::replace(next, (*next + 1) % blocks)
        })
    }

    fn of_blocks(&self, mut block: impl FnMut(&mut Random) -> u64 + Send + 'static) -> Workload {
        let (bytes, read_share) = (self.block_bytes, self.read_percent / 100.0);
        Box::new(move |random| Access {
            direction: choose_direction(random, read_share),
            range: ByteRange::new(block(random) * bytes, bytes),
        })
    }
}

/// Goes through the whole span once, in large requests of whole units. Gives the workload and how
/// many requests it has.
pub fn once_through(geometry: Geometry, unit_bytes: u64, direction: Direction) -> (Workload, u64) {
    let step = (geometry.max_transfer_bytes.min(128 * KIB) / unit_bytes).max(1) * unit_bytes;
    let mut pieces = ByteRange::new(0, geometry.bytes).split(step);
    let next = move |_: &mut Random| Access {
        direction,
        range: pieces.next().expect("the caller counts its requests"),
    };
    (Box::new(next), geometry.bytes.div_ceil(step))
}

#[cfg(test)]
mod tests;
