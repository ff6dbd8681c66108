//! A queue's share of its reactor's buffers, and the commands that wait for more of it.

use std::collections::VecDeque;
use std::task::Context;

use remora_target::budget::Share;

/// Writes that bring their data take buffers out of turn. After this many have passed a command
/// that waits, no more are read until it has started.
const MOST_OVERTAKERS: usize = 64;

pub(super) struct Buffers {
    share: Share,
    /// The key of each command that waits, and how many pages it needs.
    waiting: VecDeque<(usize, usize)>,
    /// How many writes have passed the first of those.
    overtakers: usize,
}

impl Buffers {
    pub fn new(share: Share) -> Self {
        Self { share, waiting: VecDeque::new(), overtakers: 0 }
    }

    #[inline]
    pub fn share(&self) -> &Share {
        &self.share
    }

    /// Moves to another pool. The present share must be idle.
    pub fn replace_share(&mut self, share: Share) {
        assert!(self.share.is_idle(), "pages go back to the pool that gave them");
        self.share = share;
    }

    /// Takes pages for a command if it is its turn, and says so. Otherwise the command waits.
    #[inline]
    pub fn take_or_wait(&mut self, context: &mut Context<'_>, key: usize, pages: usize) -> bool {
        let has_taken = self.waiting.is_empty() && self.share.poll_take(context, pages);
        if !has_taken {
            self.wait(key, pages);
        }
        has_taken
    }

    /// Puts a command behind those that wait.
    pub fn wait(&mut self, key: usize, pages: usize) {
        self.waiting.push_back((key, pages));
    }

    /// Takes the pages of the first command that waits, if they can be had, and gives its key.
    #[inline]
    pub fn take_for_next(&mut self, context: &mut Context<'_>) -> Option<usize> {
        let &(key, pages) = self.waiting.front()?;
        self.share.poll_take(context, pages).then(|| {
            self.waiting.pop_front();
            self.overtakers = 0;
            key
        })
    }

    /// Takes pages for data that comes in its command's capsule.
    #[inline]
    pub fn take_for_capsule(&mut self, pages: usize) {
        self.overtakers += usize::from(self.has_waiting());
        self.share.take_anyway(pages);
    }

    /// Takes pages for a command that must not wait.
    #[inline]
    pub fn take_anyway(&mut self, pages: usize) {
        self.share.take_anyway(pages);
    }

    #[inline]
    pub fn give_back(&mut self, pages: usize) {
        self.share.give_back(pages);
    }

    #[inline]
    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Whether more input would make things worse.
    #[inline]
    pub fn is_short(&self) -> bool {
        self.share.is_overdrawn() || self.overtakers >= MOST_OVERTAKERS
    }

    /// Forgets the commands that wait. The share keeps the pages of the others until it is dropped.
    pub fn close(mut self) -> Share {
        self.share.stop_waiting();
        self.share
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use remora_target::budget::{Fairness, Limits, Pool};

    use super::*;

    fn buffers(share: usize) -> Buffers {
        let fairness = Fairness::Caps { host: 1000, lean_share: share };
        Buffers::new(Pool::new(Limits { total: 1000, share, small: 1, fairness }).share(None))
    }

    #[test]
    fn a_small_command_waits_behind_a_large_one() {
        let (mut buffers, context) = (buffers(8), &mut Context::from_waker(Waker::noop()));
        let taken =
            [(0, 4), (1, 6), (2, 1)].map(|(key, pages)| buffers.take_or_wait(context, key, pages));
        assert_eq!((taken, buffers.take_for_next(context)), ([true, false, false], None));
        buffers.give_back(4);
        assert_eq!([(); 3].map(|()| buffers.take_for_next(context)), [Some(1), Some(2), None]);
        assert_eq!(buffers.share().pages(), 7);
    }

    #[test]
    fn only_so_many_capsules_pass_a_command_that_waits() {
        let (mut buffers, context) = (buffers(200), &mut Context::from_waker(Waker::noop()));
        (0..100).for_each(|_| buffers.take_for_capsule(1));
        assert!(!buffers.take_or_wait(context, 0, 200) && !buffers.is_short());
        let passed = (1..100).find(|_| {
            buffers.take_for_capsule(1);
            buffers.is_short()
        });
        assert_eq!(passed, Some(MOST_OVERTAKERS));
        buffers.give_back(100 + MOST_OVERTAKERS);
        assert_eq!((buffers.take_for_next(context), buffers.is_short()), (Some(0), false));
    }
}
