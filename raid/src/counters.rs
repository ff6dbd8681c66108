//! What one reactor counts for an array's status.

use std::cell::{Cell, RefCell};

use remora_drives::QueueCounters;
use remora_pages::PAGE_BYTES;
use uuid::Uuid;

use crate::status::{ArrayStatus, Repairs};
use crate::units::FixedMap;

/// What this reactor has written, repaired, and found lost.
#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) repairs: Cell<Repairs>,
    repaired_by_drive: RefCell<FixedMap<Uuid, u64>>,
    host_bytes: Cell<u64>,
    drive_bytes: Cell<u64>,
}

impl Counters {
    fn add(&self, more: Repairs) {
        self.repairs.set(self.repairs.get() + more);
    }

    pub(crate) fn wrote_for_host(&self, bytes: u64) {
        self.host_bytes.update(|sum| sum + bytes);
    }

    pub(crate) fn wrote_to_drive(&self, pages: usize) {
        self.drive_bytes.update(|sum| sum + pages as u64 * PAGE_BYTES);
    }

    /// Counts a page of data or parity that was wrong on this drive.
    pub(crate) fn repaired_data(&self, drive: Option<Uuid>) {
        self.add(Repairs { data_pages: 1, ..Repairs::default() });
        if let Some(drive) = drive {
            *self.repaired_by_drive.borrow_mut().entry(drive).or_default() += 1;
        }
    }

    /// What has been counted so far, together with what the drives' queues have.
    pub(crate) fn counts(&self, queues: impl Iterator<Item = (Uuid, QueueCounters)>) -> Counts {
        let repaired = self.repaired_by_drive.borrow();
        let drives = queues.map(|(id, it)| (id, it, repaired.get(&id).copied().unwrap_or(0)));
        let (host_bytes, drive_bytes) = (self.host_bytes.get(), self.drive_bytes.get());
        Counts { repairs: self.repairs.get(), host_bytes, drive_bytes, drives: drives.collect() }
    }

    pub(crate) fn repaired_metadata(&self, metadata_pages: u64) {
        self.add(Repairs { metadata_pages, ..Repairs::default() });
    }

    pub(crate) fn lost(&self, unrepairable_pages: u64) {
        self.add(Repairs { unrepairable_pages, ..Repairs::default() });
    }
}

/// One reactor's counts at one moment.
pub(crate) struct Counts {
    repairs: Repairs,
    host_bytes: u64,
    drive_bytes: u64,
    /// Each drive's commands, and the pages that were repaired on it.
    drives: Vec<(Uuid, QueueCounters, u64)>,
}

impl Counts {
    pub(crate) fn add_to(&self, status: &mut ArrayStatus) {
        status.repairs = status.repairs + self.repairs;
        status.host_bytes_written += self.host_bytes;
        status.drive_bytes_written += self.drive_bytes;
        for (id, counters, repaired_pages) in &self.drives {
            if let Some(drive) = status.drives.iter_mut().find(|drive| drive.id == *id) {
                drive.add_counts(counters, *repaired_pages);
            }
        }
    }
}
