//! Bytes on their way out: headers copied, and data sent straight from its pages.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::task::{Context, Poll, ready};

use remora_pages::Page;
use smallvec::SmallVec;

use crate::socket::Socket;

/// The most pieces that one system call sends.
const SLICES_PER_SEND: usize = 512;

enum Segment {
    /// The next so many bytes of `Outbox::copied`.
    Copied(usize),
    Shared(Page, Range<usize>),
}

/// What waits to be sent. Once it has grown to a connection's needs it allocates no more.
#[derive(Default)]
pub struct Outbox {
    segments: VecDeque<Segment>,
    copied: Vec<u8>,
    copied_sent: usize,
    queued: u64,
    sent: u64,
}

impl Outbox {
    /// Queues a copy of `bytes`.
    pub fn push_bytes(&mut self, bytes: &[u8]) {
        match self.segments.back_mut() {
            _ if bytes.is_empty() => {}
            Some(Segment::Copied(length)) => *length += bytes.len(),
            _ => self.segments.push_back(Segment::Copied(bytes.len())),
        }
        self.copied.extend_from_slice(bytes);
        self.queued += bytes.len() as u64;
    }

    /// Queues the `span` of `page`, without copying it.
    pub fn push_page(&mut self, page: Page, span: Range<usize>) {
        if !span.is_empty() {
            self.queued += span.len() as u64;
            self.segments.push_back(Segment::Shared(page, span));
        }
    }

    /// Whether everything has been sent.
    pub fn is_empty(&self) -> bool {
        self.segments.is_empty()
    }

    /// How many bytes have ever been queued. A reply has left once [`Outbox::sent`] reaches what
    /// this was after queueing it.
    pub fn queued(&self) -> u64 {
        self.queued
    }

    /// How many bytes have ever been sent.
    pub fn sent(&self) -> u64 {
        self.sent
    }

    /// What is waiting, in order.
    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        let mut copied = &self.copied[self.copied_sent..];
        self.segments.iter().map(move |segment| match segment {
            Segment::Copied(length) => {
                copied.split_off(..*length).expect("segments match the buffer")
            }
            Segment::Shared(page, span) => &page[span.clone()],
        })
    }

    /// Lets go of the first `count` bytes, which have been sent.
    pub fn advance(&mut self, mut count: usize) {
        self.sent += count as u64;
        while count > 0 {
            let (step, left) = match self.segments.front_mut().expect("more sent than queued") {
                Segment::Copied(length) => {
                    let step = count.min(*length);
                    *length -= step;
                    self.copied_sent += step;
                    (step, *length)
                }
                Segment::Shared(_, span) => {
                    let step = count.min(span.len());
                    span.start += step;
                    (step, span.len())
                }
            };
            count -= step;
            if left == 0 {
                self.segments.pop_front();
            }
        }
        if self.copied_sent * 2 >= self.copied.len() {
            self.copied.drain(..std::mem::take(&mut self.copied_sent));
        }
    }

    /// Sends until nothing is left, or the socket is full.
    pub fn poll_flush(
        &mut self,
        context: &mut Context<'_>,
        socket: &Socket,
    ) -> Poll<io::Result<()>> {
        while !self.is_empty() {
            let mut slices = SmallVec::<[_; SLICES_PER_SEND]>::new();
            slices.extend(self.slices().take(SLICES_PER_SEND).map(IoSlice::new));
            // The kernel copies one slice after another, and would wait for the start of each.
            slices.iter().for_each(|slice| remora_pages::prefetch(slice.as_ptr()));
            let sent = ready!(socket.poll_send(context, &slices))?;
            drop(slices);
            self.advance(sent);
        }
        Poll::Ready(Ok(()))
    }
}
