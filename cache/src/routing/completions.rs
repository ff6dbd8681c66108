//! Completions that a connection has yet to take.

use std::collections::VecDeque;
use std::task::{Context, Poll, Waker};

use remora_block::Completion;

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
    pub fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    #[inline]
    pub fn poll(&mut self, context: &mut Context<'_>) -> Poll<Completion> {
        if let Some(completion) = self.ready.pop_front() {
            return Poll::Ready(completion);
        }
        match &mut self.waker {
            Some(waker) => waker.clone_from(context.waker()),
            none => *none = Some(context.waker().clone()),
        }
        Poll::Pending
    }
}
