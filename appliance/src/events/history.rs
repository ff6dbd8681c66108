//! A bounded set of events, in which a flood of one kind pushes out no other.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::event::Event;

pub const KEPT_OF_EACH_KIND: usize = 256;
/// A kind of which more are waiting than this lets the others go first.
const FLOOD: usize = 16;

#[derive(Clone, Default)]
pub struct History {
    /// Oldest first, and never empty.
    by_kind: BTreeMap<String, VecDeque<Arc<Event>>>,
    last_sequence: u64,
}

impl History {
    pub fn push(&mut self, event: Arc<Event>) {
        self.last_sequence = self.last_sequence.max(event.sequence);
        let same_kind = self.by_kind.entry(event.kind.clone()).or_default();
        if same_kind.len() == KEPT_OF_EACH_KIND {
            same_kind.pop_front();
        }
        same_kind.push_back(event);
    }

    /// Takes out the oldest event that is not part of a flood, or else the oldest.
    pub fn pop(&mut self) -> Option<Arc<Event>> {
        let kinds = self.by_kind.values_mut();
        let next = kinds.min_by_key(|events| (events.len() > FLOOD, events[0].sequence))?;
        let event = next.pop_front();
        self.by_kind.retain(|_, events| !events.is_empty());
        event
    }

    pub fn in_order(&self) -> Vec<&Event> {
        let mut events: Vec<&Event> = self.by_kind.values().flatten().map(Arc::as_ref).collect();
        events.sort_by_key(|event| event.sequence);
        events
    }

    pub fn len(&self) -> usize {
        self.by_kind.values().map(VecDeque::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.by_kind.is_empty()
    }

    pub fn last_sequence(&self) -> u64 {
        self.last_sequence
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::events::event::sample;

    #[test]
    fn a_flood_neither_pushes_out_nor_delays_another_kind() {
        let mut history = History::default();
        for sequence in 1..=10_000 {
            let kind = match sequence {
                1 => "started",
                9_999 => "drive_failed",
                _ => "host_refused",
            };
            history.push(sample(sequence, kind));
        }
        let kept: Vec<u64> = history.in_order().iter().map(|event| event.sequence).collect();
        assert_eq!(kept, [1].into_iter().chain(9_744..=10_000).collect::<Vec<_>>());
        let popped: Vec<u64> = std::iter::from_fn(|| Some(history.pop()?.sequence)).collect();
        assert_eq!(popped[..4], [1, 9_999, 9_744, 9_745]);
        assert_eq!(popped.len(), kept.len());
    }
}
