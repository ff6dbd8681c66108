//! From a drive's name to the drive.

use std::sync::Arc;

use remora_loop::LocalFuture;

use crate::access::Access;
use crate::drive::Drive;
use crate::error::OpenError;

/// Finds drives by name.
pub trait Opener {
    /// Opens a drive, and holds it exclusively until the last [`Arc`] and [`Queue`](crate::Queue)
    /// of it is dropped. Call it on a reactor.
    fn open(&self, name: &str) -> LocalFuture<Result<Arc<dyn Drive>, OpenError>>;

    /// As [`Opener::open`], but only to read, so that a write-protected drive opens too.
    ///
    /// Writes and discards fail with [`DriveError::Medium`](crate::DriveError::Medium)
    /// and flushes succeed, all without reaching the drive. The default opens as usual, and only
    /// keeps them away.
    fn open_read_only(&self, name: &str) -> LocalFuture<Result<Arc<dyn Drive>, OpenError>> {
        let opening = self.open(name);
        Box::pin(async move { Ok(Access::ReadOnly.enforce(opening.await?)) })
    }
}
