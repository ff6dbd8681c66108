//! The appliance's block interface as a link, with the one copy that a socket would make.

use std::hint::black_box;
use std::task::{Context, Poll, Waker};

use anyhow::Result;
use remora_block::{BlockQueue, Operation, Request, Retention, VolumeId};
use remora_net::Payload;
use remora_pages::{PAGE_SIZE, Page};

use super::link::{Link, Replies};
use crate::workload::{Access, Direction};

pub struct StackLink {
    queue: Box<dyn BlockQueue>,
    volume: VolumeId,
    /// By tag.
    accesses: Vec<Option<Access>>,
    spare_lists: Vec<Vec<Page>>,
    copy: Box<[u8; PAGE_SIZE]>,
}

impl StackLink {
    pub fn new(queue: Box<dyn BlockQueue>, volume: VolumeId) -> Self {
        let copy = Box::new([0; PAGE_SIZE]);
        Self { queue, volume, accesses: Vec::new(), spare_lists: Vec::new(), copy }
    }
}

impl Link for StackLink {
    fn submit(&mut self, tag: u16, access: Access, data: &[u8]) {
        let slot = usize::from(tag);
        self.accesses.resize(self.accesses.len().max(slot + 1), None);
        self.accesses[slot] = Some(access);
        let (range, mut pages) = (access.range, self.spare_lists.pop().unwrap_or_default());
        let operation = match access.direction {
            Direction::Read => Operation::Read(Retention::Normal),
            Direction::Write => {
                let mut payload = Payload::new(range);
                payload.extend(data);
                pages.extend(payload.into_pages());
                Operation::Write(Retention::Normal)
            }
        };
        self.queue.submit(Request {
            tag: tag.into(),
            volume: self.volume,
            range,
            operation,
            pages,
        });
    }

    fn poll(&mut self, replies: &mut dyn Replies) -> Result<()> {
        // The link's task runs in every turn of its reactor, so it needs no waking.
        let mut context = Context::from_waker(Waker::noop());
        while let Poll::Ready(mut completion) = self.queue.poll_completion(&mut context) {
            let tag = u16::try_from(completion.tag).expect("a tag comes back as it went");
            let access = self.accesses[usize::from(tag)].take().expect("a request ends once");
            let mut offset = 0;
            for (page, span) in completion.pages.drain(..).zip(access.range.spans()) {
                let copy = &mut self.copy[span.clone()];
                copy.copy_from_slice(&page[span]);
                replies.data(tag, offset, black_box(copy))?;
                offset += copy.len() as u64;
            }
            self.spare_lists.push(completion.pages);
            replies.done(tag, completion.result.map(drop).map_err(|error| error.to_string()))?;
        }
        Ok(())
    }
}
