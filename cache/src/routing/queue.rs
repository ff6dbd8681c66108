//! A connection's queue.

use std::cell::RefCell;
use std::rc::Rc;
use std::task::{Context, Poll};

use remora_block::{BlockQueue, Completion, Operation, Request};

use super::completions::Completions;
use super::router::Router;

pub struct Queue {
    router: Rc<RefCell<Router>>,
    completions: Rc<RefCell<Completions>>,
    /// Those since the last poll, which are looked up together.
    reads: Vec<Request>,
}

impl Queue {
    pub fn new(router: Rc<RefCell<Router>>) -> Self {
        Self { router, completions: Rc::default(), reads: Vec::new() }
    }

    #[inline]
    fn submit_reads(&mut self) {
        if self.reads.is_empty() {
            return;
        }
        let router = &mut *self.router.borrow_mut();
        if self.reads.len() > 1 {
            router.cpu_prefetch(self.reads.iter().map(|read| (read.volume, read.range)));
        }
        self.reads.drain(..).for_each(|read| router.submit(read, &self.completions));
    }
}

impl BlockQueue for Queue {
    fn submit(&mut self, request: Request) {
        if matches!(request.operation, Operation::Read(_)) {
            self.reads.push(request);
            self.completions.borrow_mut().wake();
        } else {
            self.submit_reads();
            self.router.borrow_mut().submit(request, &self.completions);
        }
    }

    fn poll_completion(&mut self, context: &mut Context<'_>) -> Poll<Completion> {
        self.submit_reads();
        self.completions.borrow_mut().poll(context)
    }
}
