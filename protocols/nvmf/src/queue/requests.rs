//! A queue's block requests that are in flight, and the lists of pages that it lends them.

use std::future::poll_fn;
use std::task::{Context, Poll};

use remora_block::{BlockQueue, Completion, Request};
use remora_pages::Page;

pub(super) struct BlockRequests {
    queue: Box<dyn BlockQueue>,
    in_flight: usize,
    /// Empty lists that keep their capacity, so that a request allocates nothing.
    spare_lists: Vec<Vec<Page>>,
}

impl BlockRequests {
    pub fn new(queue: Box<dyn BlockQueue>) -> Self {
        Self { queue, in_flight: 0, spare_lists: Vec::new() }
    }

    /// An empty list, which is to be [recycled](Self::recycle).
    #[inline]
    pub fn spare_list(&mut self) -> Vec<Page> {
        self.spare_lists.pop().unwrap_or_default()
    }

    #[inline]
    pub fn recycle(&mut self, mut list: Vec<Page>) {
        list.clear();
        self.spare_lists.push(list);
    }

    #[inline]
    pub fn submit(&mut self, request: Request) {
        self.in_flight += 1;
        self.queue.submit(request);
    }

    /// The next request that has ended. If any is in flight, the task is woken when there is one.
    #[inline]
    pub fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Completion> {
        if self.in_flight == 0 {
            return Poll::Pending;
        }
        let completion = std::task::ready!(self.queue.poll_completion(context));
        self.in_flight -= 1;
        Poll::Ready(completion)
    }

    /// Waits until none is in flight.
    pub async fn drain(&mut self) {
        while self.in_flight > 0 {
            poll_fn(|context| self.poll_next(context)).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use remora_block::{Blocks, ByteRange, Operation, RamBlocks};
    use remora_loop::Simulation;

    use super::*;

    #[test]
    fn draining_takes_every_completion_and_a_list_comes_back_empty() {
        Simulation::new(1, 0).block_on(async {
            let ram = RamBlocks::default();
            let (volume, range) = (ram.add("vol0", 1 << 20, 512).id, ByteRange::new(0, 4096));
            let mut requests = BlockRequests::new(ram.open_queue());
            for tag in 0..3 {
                let (operation, pages) = (Operation::Zero, requests.spare_list());
                requests.submit(Request { tag, volume, range, operation, pages });
            }
            requests.drain().await;
            let left = poll_fn(|context| Poll::Ready(requests.queue.poll_completion(context)));
            assert!(left.await.is_pending());

            requests.recycle(vec![Page::zero(); 5]);
            let list = requests.spare_list();
            assert_eq!((list.len(), list.capacity()), (0, 5));
        });
    }
}
