//! The logical unit as one I_T nexus sees it: who may do what now, and what the host must be told.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use remora_block::{Blocks, Volume};
use remora_loop as reactor;
use remora_reservations::{self as reservations, Attachment};
use remora_target::Hold;

use super::cdb::Cdb;
use super::command::Command;
use super::encoding::with_length;
use super::sense::{Failure, Sense};
use super::table::{CommandName, Entry};
use crate::fence::WriteGate;

pub(crate) const LUN_ZERO: [u8; 8] = [0; 8];

/// What a host has set in the Control page.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Controls {
    /// D_SENSE.
    pub descriptor_sense: bool,
    /// SWP.
    pub write_protect: bool,
}

/// How far a copy has come.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct CopyStatus {
    /// 0 in progress, 1 complete, 2 failed.
    pub state: u8,
    pub segments: u16,
    pub bytes: u64,
}

pub(crate) struct Disk {
    blocks: Rc<dyn Blocks>,
    volume: Arc<Volume>,
    reservations: Attachment,
    hold: Hold,
    gate: Rc<WriteGate>,
    is_read_only: bool,
    hint_source: u64,
    controls: Cell<Controls>,
    /// How copies ended, by the identifiers that the host gave them.
    copies: RefCell<BTreeMap<u8, CopyStatus>>,
    /// The unit attention of a reset, which outranks all others.
    reset_attention: Cell<Option<Sense>>,
    /// The size that the host was last told of.
    known_size: Cell<u64>,
    resets: Cell<u64>,
    is_closed: Cell<bool>,
}

impl Disk {
    pub fn new(
        blocks: Rc<dyn Blocks>,
        volume: Arc<Volume>,
        reservations: Attachment,
        hold: Hold,
        gate: Rc<WriteGate>,
        is_read_only: bool,
    ) -> Self {
        Self {
            blocks,
            known_size: volume.size().into(),
            volume,
            reservations,
            hold,
            gate,
            is_read_only,
            hint_source: reactor::random(),
            controls: Cell::default(),
            copies: RefCell::default(),
            reset_attention: Some(Sense::POWER_ON_OR_RESET).into(),
            resets: Cell::new(0),
            is_closed: Cell::new(false),
        }
    }

    #[inline]
    pub fn volume(&self) -> &Arc<Volume> {
        &self.volume
    }

    pub fn reservations(&self) -> &Attachment {
        &self.reservations
    }

    #[inline]
    pub fn hold(&self) -> &Hold {
        &self.hold
    }

    #[inline]
    pub fn gate(&self) -> &WriteGate {
        &self.gate
    }

    /// Whether the host may only read, whatever it sets in the Control page.
    pub fn is_read_only(&self) -> bool {
        self.is_read_only
    }

    pub(super) fn blocks(&self) -> &dyn Blocks {
        &*self.blocks
    }

    /// Tells this session's hints from those of others.
    pub(super) fn hint_source(&self) -> u64 {
        self.hint_source
    }

    pub(super) fn controls(&self) -> Controls {
        self.controls.get()
    }

    pub(super) fn set_controls(&self, controls: Controls) {
        self.controls.set(controls);
    }

    pub(super) fn copy_status(&self, list_id: u8) -> Option<CopyStatus> {
        self.copies.borrow().get(&list_id).copied()
    }

    pub(super) fn record_copy(&self, list_id: u8, status: CopyStatus) {
        self.copies.borrow_mut().insert(list_id, status);
    }

    /// Takes a command as it arrives, or says why it ends at once.
    pub fn accept(&self, lun: [u8; 8], cdb: [u8; 16]) -> Result<Command, Failure> {
        let (cdb, is_stray) = (Cdb(cdb), lun != LUN_ZERO);
        let entry = Entry::of(&cdb);
        let is_always_answered = |entry: &Entry| {
            matches!(
                entry.name,
                CommandName::Inquiry | CommandName::ReportLuns | CommandName::RequestSense
            )
        };
        if !entry.is_ok_and(is_always_answered) {
            if is_stray {
                return Err(Sense::LOGICAL_UNIT_NOT_SUPPORTED.into());
            }
            if let Some(attention) = self.take_attention() {
                return Err(attention.into());
            }
        }
        let command = Command::decode(entry?, cdb, &self.volume)?;
        let command = Command { epoch: self.epoch(), is_stray, ..command };
        self.permit(&command).map(|()| command)
    }

    /// Whether `command` may touch the volume now. Ask in the same poll as each submission.
    pub fn permit(&self, command: &Command) -> Result<(), Failure> {
        if self.is_closed.get() || command.epoch != self.epoch() {
            Err(Failure::TaskAborted)
        } else if !self.reservations.allows(command.entry.access) {
            Err(Failure::ReservationConflict)
        } else if self.is_write_protected() && command.changes_data() {
            Err(Sense::WRITE_PROTECTED.into())
        } else {
            Ok(())
        }
    }

    /// Whether the volume's array is known to be down.
    pub fn is_down(&self) -> bool {
        !self.blocks.is_available(self.volume.id)
    }

    /// A logical unit reset, by any host. Commands that are not yet submitted never will be.
    pub fn reset(&self) {
        self.resets.update(|resets| resets + 1);
        self.controls.take();
        self.reset_attention.update(|pending| pending.or(Some(Sense::DEVICE_RESET)));
    }

    /// The loss of the nexus. The future says when its RESERVE has been released, which happens
    /// even if nobody waits.
    pub fn close(&self) -> impl Future<Output = ()> + use<> {
        // Only once: a second time could release what the host's next session has reserved.
        let is_first = !self.is_closed.replace(true);
        let left = is_first.then(|| self.reservations.execute(reservations::Command::Leave));
        async move {
            if let Some(left) = left {
                // This fails only if the volume is gone.
                let _ = left.await;
            }
        }
    }

    /// Sense data behind its two-byte length, as a response carries it.
    pub fn autosense(&self, sense: Sense) -> Vec<u8> {
        let data = sense.encode(self.controls.get().descriptor_sense);
        with_length::<2>([&[0, 0], &data[..]].concat(), 0)
    }

    pub(super) fn is_write_protected(&self) -> bool {
        self.is_read_only || self.controls.get().write_protect
    }

    pub(super) fn take_attention(&self) -> Option<Sense> {
        let has_grown = || {
            let size = self.volume.size();
            (self.known_size.replace(size) != size).then_some(Sense::CAPACITY_CHANGED)
        };
        let notice = || self.reservations.take_notice().map(Sense::from);
        self.reset_attention.take().or_else(notice).or_else(has_grown)
    }

    fn epoch(&self) -> u64 {
        self.resets.get() + self.reservations.aborts()
    }
}

#[cfg(test)]
mod tests {
    use remora_block::RamBlocks;
    use remora_loop::Simulation;
    use remora_loop::sync::Semaphore;
    use remora_reservations::{Host, Reservations};

    use super::*;

    const TEST_UNIT_READY: [u8; 16] = [0; 16];
    const INQUIRY: [u8; 16] = [0x12, 0, 0, 0, 36, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    const READ: [u8; 16] = [0x28, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0];
    const WRITE: [u8; 16] = [0x2a, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0];

    fn with_disk(test: impl AsyncFnOnce(Disk, RamBlocks) + 'static) {
        Simulation::new(1, 0).block_on(async {
            let (ram, reservations) = (RamBlocks::default(), Reservations::default());
            let volume = ram.add("vol0", 1 << 20, 512);
            let blocks: Rc<dyn Blocks> = Rc::new(ram.clone());
            reservations.install(&blocks);
            let host = Host::Iscsi { name: "host".into(), isid: [0; 6] };
            let attachment = reservations.attach(volume.id, host).await.unwrap();
            let hold = Hold::new(blocks.clone(), Semaphore::new(0));
            test(Disk::new(blocks, volume, attachment, hold, Rc::default(), false), ram).await;
        });
    }

    fn failure(disk: &Disk, cdb: [u8; 16]) -> Option<Failure> {
        disk.accept(LUN_ZERO, cdb).err()
    }

    #[test]
    fn each_unit_attention_is_told_once_and_inquiry_leaves_it() {
        with_disk(async |disk, ram| {
            ram.resize(disk.volume(), Some(2 << 20)).await;
            assert_eq!(failure(&disk, INQUIRY), None);
            let told = [TEST_UNIT_READY; 3].map(|cdb| failure(&disk, cdb));
            let attentions = [Some(Sense::POWER_ON_OR_RESET), Some(Sense::CAPACITY_CHANGED), None];
            assert_eq!(told, attentions.map(|sense| sense.map(Failure::Check)));
        });
    }

    #[test]
    fn a_reset_aborts_what_was_accepted_and_lifts_write_protection() {
        with_disk(async |disk, _| {
            disk.take_attention();
            disk.set_controls(Controls { write_protect: true, ..Controls::default() });
            assert_eq!(failure(&disk, WRITE), Some(Sense::WRITE_PROTECTED.into()));
            let read = disk.accept(LUN_ZERO, READ).unwrap();
            disk.reset();
            assert_eq!(disk.permit(&read), Err(Failure::TaskAborted));
            assert_eq!(
                [WRITE; 2].map(|cdb| failure(&disk, cdb)),
                [Some(Sense::DEVICE_RESET.into()), None]
            );
            disk.close().await;
            assert_eq!(failure(&disk, READ), Some(Failure::TaskAborted));
        });
    }
}
