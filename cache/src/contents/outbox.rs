//! What a shard needs its caller to do, since it does no I/O itself.

use std::collections::VecDeque;
use std::ops::Range;

use remora_loop::ReactorId;

use crate::directory::track::{Run, VolumeIndex};

/// The longest background read. A reader waits for all of the one that has its page.
const MAX_FETCH_PAGES: u64 = 256;

/// Something that a shard needs done.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Read these pages of one extent in the background. The shard already counts them as held.
    Fetch(VolumeIndex, Range<u64>),
    /// Pass this to another shard.
    Send(ReactorId, VolumeIndex, ShardMessage),
}

/// What one shard tells another. Losing one costs a miss at most.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ShardMessage {
    Handover(Handover),
    ReadAhead(ReadAhead),
    /// Put `pages` in the FIFO prefetch cache.
    Line {
        pages: Range<u64>,
        new_stream: bool,
    },
}

/// A stream has reached `page`, the first of an extent, in a request that ends at `request_end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handover {
    pub page: u64,
    pub run: Run,
    pub request_end: u64,
}

/// An order to read ahead of a stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReadAhead {
    pub pages: Range<u64>,
    /// How far the stream will have come at the first of `pages`.
    pub run: Run,
    /// Reading the track of this page starts the next read-ahead.
    pub trigger: u64,
    /// How often the sender has doubled the volume's read-ahead window.
    pub doublings: i8,
}

#[derive(Default)]
pub struct Outbox(VecDeque<Action>);

impl Outbox {
    /// Asks for `pages`, as part of the fetch before if they continue it within one extent.
    pub fn fetch(&mut self, volume: VolumeIndex, pages: Range<u64>, extent_pages: u64) {
        match self.0.back_mut() {
            Some(Action::Fetch(last_volume, last))
                if (*last_volume, last.end) == (volume, pages.start)
                    && !pages.start.is_multiple_of(extent_pages)
                    && pages.end - last.start <= MAX_FETCH_PAGES =>
            {
                last.end = pages.end;
            }
            _ => self.0.push_back(Action::Fetch(volume, pages)),
        }
    }

    pub fn send(&mut self, to: ReactorId, volume: VolumeIndex, message: ShardMessage) {
        self.0.push_back(Action::Send(to, volume, message));
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Action> {
        self.0.pop_front()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fetches_merge_up_to_a_limit_and_never_across_extents() {
        let mut outbox = Outbox::default();
        (0..50).for_each(|track| outbox.fetch(VolumeIndex(0), track * 8..track * 8 + 8, 320));
        let fetches: Vec<_> = std::iter::from_fn(|| outbox.pop()).collect();
        assert_eq!(
            fetches,
            [0..256, 256..320, 320..400].map(|pages| Action::Fetch(VolumeIndex(0), pages))
        );
    }
}
