//! A connection's queue.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use remora_reactor::block::{BlockQueue, Completion, Request};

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
        self.ready.push_back(completion);
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

pub struct Queue {
    node: Rc<RefCell<Node>>,
    completions: Rc<RefCell<Completions>>,
}

impl Queue {
    pub fn new(node: Rc<RefCell<Node>>) -> Self {
        Self { node, completions: Rc::default() }
    }
}

impl BlockQueue for Queue {
    fn submit(&mut self, request: Request) {
        self.node.borrow_mut().submit(request, &self.completions);
    }

    fn poll_completion(&mut self, context: &mut Context<'_>) -> Poll<Completion> {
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
