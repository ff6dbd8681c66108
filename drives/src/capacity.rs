//! How large an open drive is known to be.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_channel::oneshot;
use remora_loop::LocalFuture;

/// How long a drive gets to say its size.
const PATIENCE: Duration = Duration::from_secs(10);

/// The size that all the queues of one opening accept. It only grows. Clones are the same.
#[derive(Clone, Debug)]
pub(crate) struct Capacity(Arc<AtomicU64>);

/// Asks a drive's own thread to look at its size. Dropping it says that the look is over.
pub(crate) struct Inquiry {
    _pending: oneshot::Sender<()>,
}

impl Capacity {
    pub fn new(pages: u64) -> Self {
        Self(Arc::new(pages.into()))
    }

    pub fn pages(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }

    /// Ignores a smaller size.
    pub fn grow_to(&self, pages: u64) {
        self.0.fetch_max(pages, Ordering::AcqRel);
    }

    /// Resolves to the size once the inquiry is over, or has taken too long.
    pub fn refresh(&self, send: impl FnOnce(Inquiry)) -> LocalFuture<u64> {
        let (capacity, (pending, over)) = (self.clone(), oneshot::channel());
        send(Inquiry { _pending: pending });
        Box::pin(async move {
            remora_loop::timeout(PATIENCE, over).await;
            capacity.pages()
        })
    }
}
