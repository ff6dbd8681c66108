//! Asks a controller for its namespace's size on request, without ever waiting for the answer.

use std::task::Poll;

use super::controller::Controller;
use crate::capacity::{Capacity, Inquiry};

pub(super) struct SizeReader {
    capacity: Capacity,
    /// Those that the read under way will answer.
    current: Vec<Inquiry>,
    /// Those that came after it began. The drive may have grown in between.
    next: Vec<Inquiry>,
}

impl SizeReader {
    pub fn new(capacity: Capacity) -> Self {
        Self { capacity, current: Vec::new(), next: Vec::new() }
    }

    pub fn add(&mut self, inquiry: Inquiry) {
        self.next.push(inquiry);
    }

    /// Call it several times a second.
    pub fn tend(&mut self, controller: &mut impl Controller) {
        if self.current.is_empty() {
            self.current.append(&mut self.next);
        }
        if !self.current.is_empty()
            && let Poll::Ready(pages) = controller.poll_pages()
        {
            self.capacity.grow_to(pages);
            self.current.clear();
        }
    }
}
