//! Routers that are polled by hand, so that a test sees each step of a request.

use std::task::{Context, Poll, Waker};

use remora_block::Retention;
use remora_loop::{Simulation, ring};

use super::*;
use crate::config::PolicyKind;
use crate::routing::example::{export, request};

const READ: Operation = Operation::Read(Retention::Normal);

/// Two routers, which own extents of 64 pages in turn. Requests go to the first.
struct Pair {
    simulation: Simulation,
    routers: Vec<Rc<RefCell<Router>>>,
    completions: Rc<RefCell<Completions>>,
}

impl Pair {
    fn new() -> Self {
        let (simulation, aggregator) = (Simulation::new(2, 1), Arc::new(Aggregator::new(2)));
        let start = |(number, endpoint)| {
            simulation.enter(ReactorId(number), || {
                let settings = Settings::new(2 << 20, PolicyKind::Lru);
                let router = Router::new(settings, aggregator.clone(), endpoint);
                router.borrow_mut().attach(export(VolumeId(0)));
                router.borrow_mut().volumes_mut().set_listed(VolumeId(0), true);
                router
            })
        };
        let routers = ring::mesh(2, 8).into_iter().enumerate().map(start).collect();
        Self { simulation, routers, completions: Rc::default() }
    }

    fn on<T>(&self, reactor: usize, action: impl FnOnce(&mut Router) -> T) -> T {
        self.simulation
            .enter(ReactorId(reactor), || action(&mut self.routers[reactor].borrow_mut()))
    }

    /// Submits a request, and gives its end if that came at once.
    fn submit(&self, request: Request) -> Option<Result<Vec<u8>, BlockError>> {
        self.on(0, |router| router.submit(request, &self.completions));
        self.completed()
    }

    /// Lets one router take its messages, finish what it asks of the store, and reply.
    fn turn(&mut self, reactor: usize) {
        self.on(reactor, Router::poll);
        while self.simulation.step() {}
        self.on(reactor, Router::poll);
    }

    /// The first byte of each page of the next completion.
    fn completed(&self) -> Option<Result<Vec<u8>, BlockError>> {
        let context = &mut Context::from_waker(Waker::noop());
        let Poll::Ready(Completion { result, pages, .. }) =
            self.completions.borrow_mut().poll(context)
        else {
            return None;
        };
        Some(result.map(|_| pages.iter().map(|page| page[0]).collect()))
    }
}

#[test]
fn a_read_over_a_border_waits_for_both_owners_and_each_keeps_its_own_pages() {
    let mut pair = Pair::new();
    assert_eq!(pair.submit(request(READ, 62..66)), None);
    pair.turn(0);
    assert_eq!(pair.completed(), None);
    pair.turn(1);
    pair.turn(0);
    assert_eq!(pair.completed(), Some(Ok(vec![62, 63, 64, 65])));

    assert_eq!(pair.submit(request(READ, 62..64)), Some(Ok(vec![62, 63])));
    assert_eq!(pair.submit(request(READ, 64..66)), None);
    let Statistics { read_hits, read_misses, .. } = pair.on(0, Router::statistics);
    assert_eq!((read_hits, read_misses), (1, 1));
}

#[test]
fn a_request_with_nothing_to_route_ends_at_once() {
    let pair = Pair::new();
    assert_eq!(pair.submit(request(READ, 64..64)), Some(Ok(Vec::new())));
    assert_eq!(pair.submit(request(READ, 65_535..65_537)), Some(Err(BlockError::OutOfRange)));
    pair.on(0, |router| router.volumes_mut().set_listed(VolumeId(0), false));
    assert_eq!(pair.submit(request(READ, 0..1)), Some(Err(BlockError::NoSuchVolume)));
}

#[test]
fn another_owners_failure_comes_back_to_the_origin() {
    let mut pair = Pair::new();
    assert_eq!(pair.submit(request(Operation::Zero, 64..72)), None);
    [0, 1, 0].into_iter().for_each(|reactor| pair.turn(reactor));
    assert_eq!(pair.completed(), Some(Err(BlockError::Unavailable)));
}
