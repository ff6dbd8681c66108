//! Bytes on their way in: headers into a buffer, and data into pages.

use std::io::{self, IoSliceMut};
use std::ops::Range;
use std::task::{Context, Poll, ready};

use remora_block::ByteRange;
use remora_pages::{PAGE_SIZE, Page, PageMut};
use smallvec::SmallVec;

use crate::socket::Socket;

/// The most pages that one system call receives into.
const PAGES_PER_RECEIVE: usize = 64;
/// How much is read past the end of a large payload: enough for the next header, and little of
/// the next payload, which would have to be copied.
const BYTES_PAST_PAYLOAD: usize = 256;

/// Bytes received and not yet parsed.
pub struct Inbox {
    buffer: Box<[u8]>,
    unread: Range<usize>,
}

impl Inbox {
    /// An inbox that holds up to `capacity` bytes.
    pub fn new(capacity: usize) -> Self {
        Self { buffer: vec![0; capacity].into(), unread: 0..0 }
    }

    /// The unread bytes.
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.unread.clone()]
    }

    /// Marks the first `count` of them as read.
    pub fn consume(&mut self, count: usize) {
        assert!(count <= self.unread.len());
        self.unread.start += count;
    }

    /// Whether nothing more can be received until something is consumed.
    pub fn is_full(&self) -> bool {
        self.unread.len() == self.buffer.len()
    }

    /// Receives more. Zero means that the peer has closed. The inbox must not be full.
    pub fn poll_receive(
        &mut self,
        context: &mut Context<'_>,
        socket: &Socket,
    ) -> Poll<io::Result<usize>> {
        assert!(!self.is_full());
        if self.unread.start > 0 {
            self.buffer.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
        }
        let room = IoSliceMut::new(&mut self.buffer[self.unread.end..]);
        let received = ready!(socket.poll_receive(context, &mut [room]))?;
        self.unread.end += received;
        Poll::Ready(Ok(received))
    }

    /// Receives up to `wanted` bytes straight into `payload`, and what follows them into the
    /// inbox, which must be empty. Gives how many went to the payload; zero means that the peer
    /// has closed.
    pub fn poll_receive_payload(
        &mut self,
        context: &mut Context<'_>,
        socket: &Socket,
        payload: &mut Payload,
        wanted: usize,
    ) -> Poll<io::Result<usize>> {
        assert!(self.unread.is_empty() && 0 < wanted && wanted <= payload.missing());
        let direct = wanted.min(PAGES_PER_RECEIVE * PAGE_SIZE);
        let mut buffers: SmallVec<[_; PAGES_PER_RECEIVE + 2]> =
            payload.room(direct).map(IoSliceMut::new).collect();
        if direct == wanted {
            let past = BYTES_PAST_PAYLOAD.min(self.buffer.len());
            buffers.push(IoSliceMut::new(&mut self.buffer[..past]));
        }
        let received = ready!(socket.poll_receive(context, &mut buffers))?;
        drop(buffers);
        payload.filled += received.min(direct);
        self.unread = 0..received.saturating_sub(direct);
        Poll::Ready(Ok(received.min(direct)))
    }
}

/// The data of a write, filled in order into pages that line up with the volume.
#[derive(Debug)]
pub struct Payload {
    pages: SmallVec<[PageMut; 8]>,
    start: usize,
    length: usize,
    filled: usize,
}

impl Payload {
    /// Room for the bytes of `range`, whose length the caller has checked. Pages are taken only
    /// as data comes.
    pub fn new(range: ByteRange) -> Self {
        let length = usize::try_from(range.length).expect("a transfer fits in memory");
        Self { pages: SmallVec::new(), start: range.offset_in_page(), length, filled: 0 }
    }

    /// How many bytes have come.
    pub fn filled(&self) -> usize {
        self.filled
    }

    /// How many are still to come.
    pub fn missing(&self) -> usize {
        self.length - self.filled
    }

    /// Copies in the next bytes, which must fit.
    pub fn extend(&mut self, mut bytes: &[u8]) {
        let count = bytes.len();
        assert!(count <= self.missing());
        for room in self.room(count) {
            let (piece, rest) = bytes.split_at(room.len());
            room.copy_from_slice(piece);
            bytes = rest;
        }
        self.filled += count;
    }

    /// The given bytes of what has come, for a digest.
    pub fn slices(&self, bytes: Range<usize>) -> impl Iterator<Item = &[u8]> {
        assert!(bytes.end <= self.filled);
        let (first, spans) = self.locate(bytes);
        self.pages.iter().skip(first).zip(spans).map(|(page, span)| &page[span])
    }

    /// The pages of a payload that is complete.
    pub fn into_pages(self) -> impl Iterator<Item = Page> {
        assert_eq!(self.missing(), 0, "stale bytes must not reach a volume");
        self.pages.into_iter().map(PageMut::freeze)
    }

    fn locate(&self, bytes: Range<usize>) -> (usize, impl Iterator<Item = Range<usize>> + use<>) {
        let start = self.start + bytes.start;
        (start / PAGE_SIZE, ByteRange::new(start as u64, bytes.len() as u64).spans())
    }

    fn room(&mut self, count: usize) -> impl Iterator<Item = &mut [u8]> {
        while self.pages.len() * PAGE_SIZE < self.start + self.filled + count {
            // The journal takes whole pages, and must not keep what another request left there.
            let first = self.pages.len() * PAGE_SIZE;
            let is_covered = self.start <= first && first + PAGE_SIZE <= self.start + self.length;
            self.pages.push(if is_covered { PageMut::recycled() } else { PageMut::zeroed() });
        }
        let (first, spans) = self.locate(self.filled..self.filled + count);
        self.pages.iter_mut().skip(first).zip(spans).map(|(page, span)| &mut page[span])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_payload_keeps_nothing_of_its_pages_last_users() {
        let mut used: Vec<_> = (0..3).map(|_| PageMut::recycled()).collect();
        used.iter_mut().for_each(|page| page.fill(0xee));
        drop(used);
        let mut payload = Payload::new(ByteRange::new(3584, 5120));
        payload.extend(&[1; 5120]);
        let bytes: Vec<u8> = payload.into_pages().flat_map(|page| *page).collect();
        assert_eq!(bytes, [&[0; 3584][..], &[1; 5120], &[0; 3584]].concat());
    }
}
