//! Which reactor serves a new connection. It stays there for life.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use remora_loop::ReactorId;

/// Counts the connections on each reactor, and gives a new one to the least loaded.
pub struct Placer(Vec<Arc<Load>>);

#[derive(Default)]
struct Load {
    connections: AtomicUsize,
    /// Those that do I/O, or may yet.
    busy: AtomicUsize,
}

/// Counts one connection on its reactor, for as long as it lives.
pub struct Placement {
    reactor: ReactorId,
    load: Arc<Load>,
    is_busy: bool,
}

impl Placer {
    /// For this many reactors, with no connections yet.
    pub fn new(reactors: usize) -> Self {
        Self((0..reactors).map(|_| Arc::default()).collect())
    }

    /// How many there are on all reactors.
    pub fn connections(&self) -> usize {
        self.0.iter().map(|load| load.connections.load(Relaxed)).sum()
    }

    /// Picks the reactor with the fewest busy connections, and then with the fewest of any kind.
    pub fn place(&self) -> Placement {
        let weight = |load: &Load| (load.busy.load(Relaxed), load.connections.load(Relaxed));
        let lightest = self.0.iter().enumerate().min_by_key(|(_, load)| weight(load));
        let (number, load) = lightest.expect("there is a reactor");
        load.connections.fetch_add(1, Relaxed);
        load.busy.fetch_add(1, Relaxed);
        Placement { reactor: ReactorId(number), load: load.clone(), is_busy: true }
    }
}

impl Placement {
    /// Where the connection is to run.
    pub fn reactor(&self) -> ReactorId {
        self.reactor
    }

    /// Says that the connection does no I/O, or no more.
    #[inline]
    pub fn set_idle(&mut self) {
        if std::mem::take(&mut self.is_busy) {
            self.load.busy.fetch_sub(1, Relaxed);
        }
    }
}

impl Drop for Placement {
    fn drop(&mut self) {
        self.set_idle();
        self.load.connections.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn like_connections_take_the_reactors_in_turn_and_fill_a_gap_first() {
        let placer = Placer::new(3);
        let mut placed: Vec<_> = (0..6).map(|_| placer.place()).collect();
        assert!(placed.iter().map(|it| it.reactor().0).eq([0, 1, 2, 0, 1, 2]));
        placed.remove(2);
        assert_eq!(placer.place().reactor(), ReactorId(2));
    }

    #[test]
    fn idle_connections_count_towards_the_limit_and_only_break_ties() {
        let loads = Placer::new(2);
        let mut idle = loads.place();
        idle.set_idle();
        idle.set_idle();
        let busy = [(); 3].map(|()| loads.place());
        assert_eq!(busy.each_ref().map(|it| it.reactor().0), [1, 0, 1]);
        assert_eq!(loads.connections(), 4);
        drop((idle, busy));
        assert_eq!((loads.connections(), loads.place().reactor()), (0, ReactorId(0)));
    }
}
