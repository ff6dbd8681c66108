//! Waiting for the requests that a reactor has taken so far, but not for later ones.

use remora_block::Operation;
use remora_loop::sync::oneshot;

use crate::directory::track::VolumeIndex;

/// Which requests a barrier waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Changes,
    Everything,
}

/// What barriers need to know of a request.
#[derive(Clone, Copy)]
pub struct Registration {
    serial: u64,
    volume: VolumeIndex,
    is_change: bool,
}

struct Barrier {
    volume: VolumeIndex,
    scope: Scope,
    before_serial: u64,
    remaining: usize,
    /// Dropping this opens the barrier.
    _open: oneshot::Sender<()>,
}

impl Barrier {
    fn covers(&self, request: Registration) -> bool {
        request.volume == self.volume
            && request.serial < self.before_serial
            && (request.is_change || self.scope == Scope::Everything)
    }
}

#[derive(Default)]
pub struct Barriers {
    next_serial: u64,
    closed: Vec<Barrier>,
}

impl Barriers {
    pub fn begin_request(&mut self, volume: VolumeIndex, operation: Operation) -> Registration {
        let is_change =
            matches!(operation, Operation::Write(_) | Operation::Zero | Operation::CompareAndWrite);
        self.next_serial += 1;
        Registration { serial: self.next_serial - 1, volume, is_change }
    }

    pub fn end_request(&mut self, request: Registration) {
        self.closed.retain_mut(|barrier| {
            barrier.remaining -= usize::from(barrier.covers(request));
            barrier.remaining > 0
        });
    }

    /// Drops `open` once those of the `pending` requests that are in `scope` have ended.
    pub fn add(
        &mut self,
        volume: VolumeIndex,
        scope: Scope,
        pending: impl Iterator<Item = Registration>,
        open: oneshot::Sender<()>,
    ) {
        let before_serial = self.next_serial;
        let mut barrier = Barrier { volume, scope, before_serial, remaining: 0, _open: open };
        barrier.remaining = pending.filter(|&request| barrier.covers(request)).count();
        self.closed.extend((barrier.remaining > 0).then_some(barrier));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_barrier_waits_only_for_earlier_requests_in_its_scope() {
        let (mut barriers, volume) = (Barriers::default(), VolumeIndex(0));
        let change = barriers.begin_request(volume, Operation::Zero);
        let query = barriers.begin_request(volume, Operation::Allocation);
        let elsewhere = barriers.begin_request(VolumeIndex(1), Operation::Zero);
        for scope in [Scope::Changes, Scope::Everything] {
            barriers.add(
                volume,
                scope,
                [change, query, elsewhere].into_iter(),
                oneshot::channel().0,
            );
        }
        let later = barriers.begin_request(volume, Operation::Zero);
        let closed = [later, change, query].map(|request| {
            barriers.end_request(request);
            barriers.closed.len()
        });
        assert_eq!(closed, [2, 1, 0]);
    }
}
