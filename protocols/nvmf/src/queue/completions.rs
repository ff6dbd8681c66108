//! The completion side of a queue pair: the entries that it sends, and the buffers that they keep.

use std::collections::VecDeque;

use remora_block::ByteRange;
use remora_nvme_spec::{Completion, Status};
use remora_pages::{Page, PageMut};
use remora_target::stall::Progress;

use crate::command::{QueueShape, Reply};
use crate::transport::Transport;

/// SQHD on a queue without flow control.
const NO_HEAD: u16 = u16::MAX;

pub(super) struct Completions<T> {
    pub transport: T,
    pub shape: QueueShape,
    queue_head: u16,
    unsent: VecDeque<Unsent>,
}

/// A command whose reply the transport has yet to send.
struct Unsent {
    /// What [`Transport::queued`] said after the reply.
    end: u64,
    pages: usize,
    since: Progress,
}

impl<T: Transport> Completions<T> {
    pub fn new(transport: T) -> Self {
        Self { transport, shape: QueueShape::default(), queue_head: 0, unsent: VecDeque::new() }
    }

    /// Moves the submission queue's head past one command.
    #[inline]
    pub fn advance_head(&mut self) {
        let next = self.queue_head + 1;
        self.queue_head = if next >= self.shape.entries { 0 } else { next };
    }

    #[inline]
    pub fn complete(&mut self, id: u16, status: Status, result: u64) {
        let head = if self.shape.no_flow_control { NO_HEAD } else { self.queue_head };
        let completion = Completion {
            result: result.into(),
            queue_head: head.into(),
            queue_id: self.shape.id.into(),
            id: id.into(),
            status_and_phase: (status.0 << 1).into(),
        };
        self.transport.send_completion(&completion);
    }

    /// Completes a read with the bytes of `range`, which are sent from `pages` without a copy.
    #[inline]
    pub fn complete_read(&mut self, id: u16, range: ByteRange, pages: &mut Vec<Page>) {
        assert_eq!(pages.len(), range.page_count(), "a read gives every page that it touches");
        let pieces = pages.drain(..).zip(range.spans());
        if !self.transport.send_data(id, range.length, pieces, self.shape.no_flow_control) {
            self.complete(id, Status::SUCCESS, 0);
        }
    }

    /// Completes a command whose host expects `bytes` of data: the reply's, cut or padded to fit.
    pub fn complete_with(&mut self, id: u16, reply: &Reply, bytes: u64) {
        if reply.status.is_success() && bytes > 0 {
            let page = |chunk: &[u8]| {
                let mut page = PageMut::zeroed();
                page[..chunk.len()].copy_from_slice(chunk);
                page.freeze()
            };
            let pages = reply.data.chunks(remora_pages::PAGE_SIZE).map(page);
            let padded = pages.chain(std::iter::repeat_with(Page::zero));
            self.transport.send_data(
                id,
                bytes,
                padded.zip(ByteRange::new(0, bytes).spans()),
                false,
            );
        }
        self.complete(id, reply.status, reply.result);
    }

    /// Records that the reply just queued keeps `pages` of the budget until it has been sent.
    #[inline]
    pub fn keep_until_sent(&mut self, pages: usize, since: Progress) {
        self.unsent.push_back(Unsent { end: self.transport.queued(), pages, since });
    }

    /// Forgets the replies that have been sent, and says how many pages they kept.
    #[inline]
    pub fn retire(&mut self) -> usize {
        let mut pages = 0;
        while let Some(reply) = self.unsent.front().filter(|it| it.end <= self.transport.sent()) {
            pages += reply.pages;
            self.unsent.pop_front();
        }
        pages
    }

    pub fn unsent_replies(&self) -> usize {
        self.unsent.len()
    }

    pub fn unsent_since(&self) -> Option<Progress> {
        self.unsent.front().map(|reply| reply.since)
    }
}
