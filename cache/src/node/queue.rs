//! A connection's queue.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use remora_reactor::block::{BlockQueue, Completion, Operation, Request};

use super::Node;

/// Completions that a connection has yet to take.
#[derive(Default)]
pub struct Completions {
    ready: VecDeque<Completion>,
    waker: Option<Waker>,
}

impl Completions {
    #[inline]
    pub fn push(&mut self, completion: Completion) {
        // Unlike `push_back` this is inlined, and builds the completion in its place.
        self.ready.extend([completion]);
        self.wake();
    }

    #[inline]
    fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

pub struct Queue {
    node: Rc<RefCell<Node>>,
    completions: Rc<RefCell<Completions>>,
    /// Those since the last poll, which are looked up together.
    reads: Vec<Request>,
}

impl Queue {
    pub fn new(node: Rc<RefCell<Node>>) -> Self {
        Self { node, completions: Rc::default(), reads: Vec::new() }
    }

    #[inline]
    fn submit_reads(&mut self) {
        if self.reads.is_empty() {
            return;
        }
        let node = &mut *self.node.borrow_mut();
        if self.reads.len() > 1 {
            node.prefetch(self.reads.iter().map(|read| (read.volume, read.range)));
        }
        self.reads.drain(..).for_each(|read| node.submit(read, &self.completions));
    }
}

impl BlockQueue for Queue {
    fn submit(&mut self, request: Request) {
        if matches!(request.operation, Operation::Read(_)) {
            self.reads.push(request);
            self.completions.borrow_mut().wake();
        } else {
            self.submit_reads();
            self.node.borrow_mut().submit(request, &self.completions);
        }
    }

    fn poll_completion(&mut self, context: &mut Context<'_>) -> Poll<Completion> {
        self.submit_reads();
        let completions = &mut *self.completions.borrow_mut();
        if let Some(completion) = completions.ready.pop_front() {
            return Poll::Ready(completion);
        }
        match &mut completions.waker {
            Some(waker) => waker.clone_from(context.waker()),
            none => *none = Some(context.waker().clone()),
        }
        Poll::Pending
    }
}
