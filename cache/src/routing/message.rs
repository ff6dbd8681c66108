//! What crosses the rings. Pages go by reference, in a vector that returns to its origin.

use remora_block::{BlockError, ByteRange, Operation, Outcome, VolumeId};
use remora_pages::Page;

use crate::contents::outbox::ShardMessage;

pub enum Message {
    Piece(Piece),
    Reply(Reply),
    Shard(VolumeId, ShardMessage),
}

/// The part of a request that lies in one extent, unless it only waits.
pub struct Piece {
    /// The request's key among those pending at its origin.
    pub request_id: usize,
    pub volume: VolumeId,
    pub range: ByteRange,
    /// The range of the whole request.
    pub request: ByteRange,
    pub operation: Operation,
    /// It stands for extents that a `Zero` has skipped, and ends once the changes that its owner
    /// has under way in `range` have ended.
    pub only_waits: bool,
    pub pages: Vec<Page>,
}

impl Piece {
    /// A whole request for `pages`.
    #[cfg(test)]
    pub fn example(request_id: usize, operation: Operation, pages: std::ops::Range<u64>) -> Self {
        let range = ByteRange::of_pages(pages);
        Self {
            request_id,
            volume: VolumeId(0),
            range,
            request: range,
            operation,
            only_waits: false,
            pages: Vec::new(),
        }
    }
}

pub struct Reply {
    pub request_id: usize,
    /// Where the piece began.
    pub offset: u64,
    pub result: Result<Outcome, BlockError>,
    /// The piece had to start a drive read for itself.
    pub missed: bool,
    pub pages: Vec<Page>,
}

impl Reply {
    pub fn to(piece: Piece, result: Result<Outcome, BlockError>) -> Self {
        let Piece { request_id, range, pages, .. } = piece;
        Self { request_id, offset: range.offset, result, missed: false, pages }
    }
}
