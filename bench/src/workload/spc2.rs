//! A mix like SPC-2's three workloads, run at once. It is no audited SPC-2.

use rand::RngExt;
use remora_block::ByteRange;

use super::access::{Access, Geometry, MIX_UNIT, Share, Workload, choose_direction};
use crate::units::{KIB, MIB};

/// The request size and read share of each kind of stream, which are dealt in turn.
const KINDS: [(u64, f64); 4] = [
    (MIB, 1.0),       // A large file being read,
    (256 * KIB, 0.0), // and one being written.
    (64 * KIB, 0.99), // A table scan.
    (256 * KIB, 1.0), // A video.
];

pub fn workload(geometry: Geometry, streams: u16, share: Share) -> Workload {
    let megabytes = geometry.bytes / MIB;
    let most = geometry.max_transfer_bytes / MIX_UNIT * MIX_UNIT;
    let mut next: Vec<_> = (0..streams).map(|n| share.start(n, streams, megabytes) * MIB).collect();
    Box::new(move |random| {
        let stream = random.random_range(0..next.len());
        let (bytes, read_share) = KINDS[stream % KINDS.len()];
        let length = bytes.min(most);
        let offset = if next[stream] + length > geometry.bytes { 0 } else { next[stream] };
        next[stream] = offset + length;
        Access {
            direction: choose_direction(random, read_share),
            range: ByteRange::new(offset, length),
        }
    })
}
