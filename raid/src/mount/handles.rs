//! How engines, on any reactor, reach the parts of their mount on the first.

use std::rc::Rc;

use remora_block::BlockError;
use remora_loop::{LocalFuture, PerReactor, ReactorId};

use crate::error::BlockResult;

/// Starts `work` with a part of a mount. Once the mount is gone, that fails.
pub(super) fn call_mount<P: 'static, T: Send + 'static>(
    part: PerReactor<P>,
    work: impl AsyncFnOnce(Rc<P>) -> BlockResult<T> + Send + 'static,
) -> LocalFuture<BlockResult<T>> {
    let answer = part.call(ReactorId::FIRST, work);
    Box::pin(async { answer.await.unwrap_or(Err(BlockError::Unavailable)) })
}

/// A part that other reactors can reach for as long as this is kept.
pub(super) struct Reachable<P: 'static> {
    part: Rc<P>,
    handle: PerReactor<P>,
}

impl<P> Reachable<P> {
    /// `handle` may have been given out already, since parts need each other's to be made.
    pub(super) fn new(handle: PerReactor<P>, part: P) -> Self {
        let part = Rc::new(part);
        handle.set(part.clone());
        Self { part, handle }
    }

    pub(super) fn handle(&self) -> PerReactor<P> {
        self.handle
    }
}

impl<P> std::ops::Deref for Reachable<P> {
    type Target = Rc<P>;

    fn deref(&self) -> &Rc<P> {
        &self.part
    }
}

impl<P> Drop for Reachable<P> {
    fn drop(&mut self) {
        self.handle.take();
    }
}
