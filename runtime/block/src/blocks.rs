//! What a protocol sees of the volumes.

use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll};

use remora_loop::LocalFuture;
use remora_loop::sync::Listener;

use crate::request::{BlockError, Completion, Request};
use crate::volume::{Volume, VolumeCounters, VolumeId};

/// One reactor's way to every volume of the appliance.
pub trait Blocks {
    /// The volumes that can be served now.
    fn volumes(&self) -> Vec<Arc<Volume>>;

    /// Resolves when a volume next comes, goes or grows, or its array goes down or comes back.
    fn changed(&self) -> Listener;

    /// False while the array of `volume` is known to be down. A request may fail with
    /// [`BlockError::Unavailable`] a moment before that.
    fn is_available(&self, _volume: VolumeId) -> bool {
        true
    }

    /// False while an array is down, since it may hold volumes that are not among
    /// [`volumes`](Self::volumes).
    fn knows_all_volumes(&self) -> bool {
        true
    }

    /// Whether the store of `volume` [is read-only](Store::is_read_only).
    fn is_read_only(&self, _volume: VolumeId) -> bool {
        false
    }

    /// The first of `pages` that [may hold data](crate::Store::next_data) now. It tells how much
    /// work zeroing them is. They must still be zeroed, since changes may be under way.
    fn next_data(&self, _volume: VolumeId, pages: Range<u64>) -> Option<u64> {
        Some(pages.start)
    }

    /// A queue for one connection.
    fn open_queue(&self) -> Box<dyn BlockQueue>;

    /// Resolves once every change to `volume` that any reactor had submitted before the call has
    /// finished. Stop a host from submitting, then wait for this, and none of its writes can land.
    fn barrier(&self, volume: VolumeId) -> LocalFuture<()>;

    /// What hosts have done to `volume` since the start, over all reactors and protocols.
    fn counters(&self, volume: VolumeId) -> LocalFuture<VolumeCounters>;

    /// The bytes last given to [`Blocks::save_note`], in this run or an earlier one.
    fn note(&self, volume: VolumeId) -> LocalFuture<Result<Vec<u8>, BlockError>>;

    /// Durably keeps a few kilobytes beside the volume, for reservations that must persist.
    fn save_note(&self, volume: VolumeId, note: Vec<u8>) -> LocalFuture<Result<(), BlockError>>;
}

/// Requests in, completions out, in any order. The caller bounds how many are outstanding.
///
/// Dropping the queue drops its completions; what was submitted still runs to its end.
pub trait BlockQueue {
    /// Starts a request. Reads gather until the next poll, which completes the hits among them that
    /// lie in this reactor's own extents.
    fn submit(&mut self, request: Request);

    /// Takes a completion, or arranges for the task to be woken by the next one.
    fn poll_completion(&mut self, context: &mut Context<'_>) -> Poll<Completion>;
}
