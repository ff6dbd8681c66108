//! The work that the servers are compared on.

use crate::target::Protocol;
use crate::units::{KIB, MIB};
use crate::workload::{Direction, Pattern, Shape};

pub const VOLUME_BYTES: u64 = 256 * MIB;
pub const DRIVES: u64 = 5;
pub const CHUNK_BYTES: u64 = 32 * KIB;
const STRIPE_BYTES: u64 = (DRIVES - 1) * CHUNK_BYTES;

/// What SPDK exports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    RamDisk,
    Raid5f,
}

#[derive(Clone, Copy, Debug)]
pub struct Row {
    pub name: &'static str,
    pub title: &'static str,
    pub protocol: Protocol,
    pub direction: Direction,
    pub block_bytes: u64,
    pub depth: u16,
    /// Remora's cache.
    pub cache_bytes: u64,
    pub backing: Backing,
    /// A throughput over SPDK's, for the JSON field of this name. Nothing is judged by it.
    pub aim: f64,
}

impl Row {
    pub fn shape(&self) -> Shape {
        let read_percent = if self.direction == Direction::Read { 100.0 } else { 0.0 };
        Shape {
            pattern: Pattern::Uniform,
            block_bytes: self.block_bytes,
            read_percent,
            ..Shape::default()
        }
    }
}

const HIT: Row = Row {
    name: "hit-32",
    title: "4 KiB hit, depth 32",
    protocol: Protocol::Nvme,
    direction: Direction::Read,
    block_bytes: 4 * KIB,
    depth: 32,
    cache_bytes: VOLUME_BYTES * 3 / 2,
    backing: Backing::RamDisk,
    aim: 1.15,
};

pub const ROWS: [Row; 8] = [
    Row { name: "hit-1", title: "4 KiB hit, depth 1", depth: 1, aim: 1.0, ..HIT },
    HIT,
    Row { name: "hit-120", title: "4 KiB hit, depth 120", depth: 120, aim: 1.5, ..HIT },
    Row {
        name: "hit-128k",
        title: "128 KiB hit, depth 8",
        block_bytes: 128 * KIB,
        depth: 8,
        aim: 1.1,
        ..HIT
    },
    Row {
        name: "miss",
        title: "4 KiB random miss, depth 32",
        cache_bytes: 16 * MIB,
        backing: Backing::Raid5f,
        aim: 0.9,
        ..HIT
    },
    Row {
        name: "stripe-write",
        title: "128 KiB whole-stripe write, depth 8",
        direction: Direction::Write,
        block_bytes: STRIPE_BYTES,
        depth: 8,
        backing: Backing::Raid5f,
        aim: 0.8,
        ..HIT
    },
    // SPDK's RAID-5 cannot take this write, so it is spared all protection.
    Row {
        name: "small-write",
        title: "4 KiB random write, depth 32",
        direction: Direction::Write,
        aim: 0.35,
        ..HIT
    },
    Row {
        name: "iscsi",
        title: "iSCSI 4 KiB hit, depth 32",
        protocol: Protocol::Iscsi,
        aim: 1.0,
        ..HIT
    },
];

/// The row with this name.
pub fn find(name: &str) -> Result<Row, String> {
    let found = ROWS.into_iter().find(|row| row.name == name);
    found.ok_or_else(|| format!("choose from {}", ROWS.map(|row| row.name).join(", ")))
}
