//! Bringing the catalogue up to date, ahead of the label that makes it count.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
use remora_drives::{DriveError, Durability};
use remora_pages::Page;
use uuid::Uuid;

use super::log;
use super::pages::{PAGES_PER_COMMAND, encode, first_page, pages_for};
use crate::error::ArrayError;
use crate::label::{CatalogueHead, Label};
use crate::open_drive::OpenDrive;

/// A log is written afresh when it has this many pages more than twice what it began with.
const SLACK_PAGES: u64 = 64;

/// What one mount knows of the log that it has written.
///
/// It never adds to the log of an earlier mount: a drive that is away may have other pages at the
/// end of that, from a commit that was cut short.
#[derive(Default)]
pub(crate) struct CatalogueWriter {
    /// The drives that have all of it.
    holders: BTreeSet<Uuid>,
    first_pages: u64,
}

/// Pages for every drive of the array.
pub(crate) struct Update {
    first: u64,
    pub pages: Vec<Page>,
}

/// Refuses volumes that the catalogue could not hold.
pub(crate) fn check_room(label: &Label) -> Result<(), ArrayError> {
    if label.is_format_1
        || pages_for(&log::whole(&label.volumes)) <= label.layout.catalogue_pages / 2
    {
        return Ok(());
    }
    Err(ArrayError::Full(format!(
        "array {} has no room in its catalogue for more about volumes",
        label.name
    )))
}

impl CatalogueWriter {
    /// Has the next update write every copy afresh, which repairs any that is damaged.
    pub(crate) fn start_afresh(&mut self) {
        self.holders.clear();
    }

    /// What must be written for `next` to follow the `committed` label. It sets the head of `next`.
    pub(crate) fn prepare(&mut self, committed: &Label, next: &mut Label) -> Option<Update> {
        let drives: BTreeSet<Uuid> =
            next.drives.iter().filter(|it| it.is_in()).map(|it| it.id).collect();
        let have_all = drives.is_subset(&self.holders);
        self.holders = drives;
        if have_all && next.volumes.is_same_as(&committed.volumes) {
            return None;
        }
        let (mut head, half) = (committed.catalogue, next.layout.catalogue_pages / 2);
        let mut log = log::changes(&committed.volumes, &next.volumes);
        if !have_all || head.pages + pages_for(&log) > half.min(2 * self.first_pages + SLACK_PAGES)
        {
            head = CatalogueHead {
                stamp: remora_loop::random(),
                second_half: !head.second_half,
                pages: 0,
            };
            log = log::whole(&next.volumes);
            self.first_pages = pages_for(&log);
        }
        next.catalogue = CatalogueHead { pages: head.pages + pages_for(&log), ..head };
        assert!(next.catalogue.pages <= half, "every change to the volumes checks for room");
        Some(Update {
            first: first_page(&next.layout, head) + head.pages,
            pages: encode(head, &log).collect(),
        })
    }
}

impl Update {
    /// Writes it durably, and gives the drives on which that failed.
    pub(crate) async fn write(&self, drives: BTreeMap<Uuid, OpenDrive>) -> Vec<(Uuid, DriveError)> {
        let write_to = async |(id, drive): (Uuid, OpenDrive)| {
            for (page, pages) in
                (self.first..).step_by(PAGES_PER_COMMAND).zip(self.pages.chunks(PAGES_PER_COMMAND))
            {
                if let Err(error) = drive.queue.write(page, pages, Durability::Durable).await {
                    return Some((id, error));
                }
            }
            None
        };
        join_all(drives.into_iter().map(write_to)).await.into_iter().flatten().collect()
    }
}
