//! Which faults may still strike, so that no stripe has more of them than it has parities.
//!
//! A victim, to which anything may happen, counts as one fault in every stripe. So does one round
//! of rot that is scattered one to a row. When those are used up, no others come until the array
//! has been healed.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use remora_raid::{ArrayState, ArrayStatus, DriveState};
use uuid::Uuid;

#[derive(Default)]
pub(crate) struct Budget {
    parity: usize,
    spent: Cell<usize>,
    victims: RefCell<Vec<String>>,
    /// There may be damage that the array knows nothing of, and that only a scrub would find.
    has_silent_damage: Cell<bool>,
    is_exceeded: Cell<bool>,
    /// The drives that have given cause to be failed since it was last renewed.
    suspects: RefCell<BTreeSet<String>>,
    /// The drives that have been seen to be failed.
    convicts: RefCell<BTreeSet<Uuid>>,
}

impl Budget {
    pub(crate) fn new(parity: usize) -> Self {
        Self { parity, ..Self::default() }
    }

    /// Whether every stripe is whole.
    pub(crate) fn is_unspent(&self) -> bool {
        self.spent.get() == 0
    }

    pub(crate) fn left(&self) -> usize {
        self.parity - self.spent.get()
    }

    pub(crate) fn spend(&self) {
        assert!(self.left() > 0);
        self.spent.update(|spent| spent + 1);
    }

    /// Nothing more may happen, not even to the victims.
    pub(crate) fn close(&self) {
        self.spent.set(self.parity);
        self.victims.take();
    }

    /// The array is healthy, and any silent damage has been scrubbed away since the faults ceased.
    pub(crate) fn renew(&self) {
        self.spent.take();
        self.has_silent_damage.take();
        self.suspects.take();
    }

    pub(crate) fn victims(&self) -> Vec<String> {
        self.victims.borrow().clone()
    }

    pub(crate) fn add_victim(&self, name: &str) {
        self.spend();
        self.suspect(name);
        self.victims.borrow_mut().push(name.into());
    }

    pub(crate) fn suspect(&self, name: &str) {
        self.suspects.borrow_mut().insert(name.into());
    }

    pub(crate) fn is_suspect(&self, name: &str) -> bool {
        self.suspects.borrow().contains(name)
    }

    pub(crate) fn note_silent_damage(&self) {
        self.has_silent_damage.set(true);
    }

    pub(crate) fn has_silent_damage(&self) -> bool {
        self.has_silent_damage.get()
    }

    /// From now on reads may fail.
    pub(crate) fn exceed(&self) {
        self.is_exceeded.set(true);
    }

    pub(crate) fn is_exceeded(&self) -> bool {
        self.is_exceeded.get()
    }

    /// A drive that has done nothing wrong must never be failed, however bad its neighbours. And
    /// without a fault, nothing that an operator does may cost any redundancy.
    pub(crate) fn check_blame(&self, status: &ArrayStatus) -> Result<(), String> {
        for drive in status.drives.iter().filter(|drive| drive.state == DriveState::Failed) {
            if self.convicts.borrow_mut().insert(drive.id) && !self.is_suspect(&drive.name) {
                return Err(format!("sound drive {} was failed: {:?}", drive.name, drive.reason));
            }
        }
        if status.state != ArrayState::Failed && status.missing_members > self.spent.get() {
            let (missing, faults) = (status.missing_members, self.spent.get());
            return Err(format!("{missing} members are missing after {faults} faults"));
        }
        let is_waiting = status.reshape.is_some_and(|reshape| reshape.is_waiting);
        if status.state != ArrayState::Failed && is_waiting && self.is_unspent() {
            return Err("a reshape waits for a drive, although none has had a fault".into());
        }
        Ok(())
    }
}
