//! What lies under the cache.

use std::ops::Range;
use std::sync::Arc;

use remora_loop::LocalFuture;
use remora_pages::Pages;

use crate::range::ByteRange;
use crate::request::{Allocation, BlockError};
use crate::volume::Volume;

/// One volume's durable storage.
///
/// The caller keeps three rules, which are why no store needs a lock:
/// - A range is not empty, lies in one extent, and is used only on that extent's owner.
/// - No page has two changes in flight. A read may overlap a change, and then gets the old or the
///   new content of each page.
/// - A future is polled to its end, unless the reactor itself is stopping.
pub trait Store: Send + Sync {
    /// Reads the pages with these numbers. It fails as a whole if one of them is lost.
    fn read(&self, pages: Range<u64>) -> LocalFuture<Result<Pages, BlockError>>;

    /// Durably writes whole sectors. `pages` has one entry for each page that `range` touches.
    fn write(&self, range: ByteRange, pages: Pages) -> LocalFuture<Result<(), BlockError>>;

    /// Durably makes whole sectors read as zeros.
    fn zero(&self, range: ByteRange) -> LocalFuture<Result<(), BlockError>>;

    /// How the start of `range` is stored.
    fn allocation(&self, range: ByteRange) -> Result<Allocation, BlockError>;

    /// Whether nothing is stored for any of these pages, so that reading them takes no drive.
    /// False if the store cannot tell cheaply.
    fn is_unwritten(&self, _pages: Range<u64>) -> bool {
        false
    }

    /// The first of `pages` that may hold data. Each page before it durably reads as zeros, and has
    /// nothing that [`Store::zero`] would free or mend.
    ///
    /// Unlike other ranges, `pages` may span any number of extents, and is asked about on any
    /// reactor. The answer may be too early, so a store should stop a long search and give the page
    /// that it has reached. It is never too late: a write counts, on every reactor, by the time that
    /// it ends or a read can return its data. A store that is unavailable gives `pages.start`.
    fn next_data(&self, pages: Range<u64>) -> Option<u64> {
        Some(pages.start)
    }

    /// The volume's note. Callable on any reactor.
    fn note(&self) -> LocalFuture<Result<Vec<u8>, BlockError>>;

    /// Durably replaces the volume's note. Callable on any reactor.
    fn save_note(&self, note: Vec<u8>) -> LocalFuture<Result<(), BlockError>>;

    /// Whether nothing may be changed, not even the note. Hosts then see the volume as
    /// write-protected. The answer is the same for as long as the store lives.
    fn is_read_only(&self) -> bool {
        false
    }
}

/// A volume together with its storage, as an array hands it to the cache.
#[derive(Clone)]
pub struct Export {
    /// The volume.
    pub volume: Arc<Volume>,
    /// Its storage.
    pub store: Arc<dyn Store>,
}
