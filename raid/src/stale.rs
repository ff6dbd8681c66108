//! Reading from a drive that is not trusted, because it has failed or has missed writes.
//!
//! Its pages are only ever offered: a checksum from elsewhere decides whether one is right. So it
//! is blamed for nothing, and whatever it cannot give is simply missing.

use remora_drives::{DriveError, Queue};
use remora_pages::Page;
use smallvec::{SmallVec, smallvec};

/// Pages that follow each other on a drive, with those that could not be read left out.
pub(crate) type Salvaged = SmallVec<[Option<Page>; 8]>;

/// Reads as many of the pages as can be read. An error means that the drive is gone or stalls.
pub(crate) async fn salvage(
    queue: &Queue,
    drive_pages: u64,
    first: u64,
    count: usize,
) -> Result<Salvaged, DriveError> {
    let read = async |first: u64, count: usize| {
        if first + count as u64 > drive_pages {
            return Ok(None);
        }
        match queue.read(first, count).await {
            Ok(pages) => Ok(Some(pages)),
            Err(DriveError::Medium | DriveError::NoSpace) => Ok(None),
            Err(error) => Err(error),
        }
    };
    if let Some(pages) = read(first, count).await? {
        return Ok(pages.into_iter().map(Some).collect());
    }
    let mut pages: Salvaged = smallvec![None; count];
    for (number, page) in (first..).zip(&mut pages) {
        *page = read(number, 1).await?.and_then(|mut one| one.pop());
    }
    Ok(pages)
}
