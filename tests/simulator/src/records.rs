//! What the operator, the faults and a migration remember from one boot to the next.

use std::cell::{Cell, RefCell};

use remora_drives::sim::Snapshot;

/// What the operator has been told, and may hold the array to.
#[derive(Default)]
pub(crate) struct Records {
    pub has_main: Cell<bool>,
    /// Unknown if a command was cut short.
    pub has_scratch: Cell<Option<bool>>,
    /// What the main volume's note may be.
    pub notes: RefCell<Vec<Vec<u8>>>,
}

#[derive(Default)]
pub(crate) struct Faults {
    pub may_exceed_budget: bool,
    pub old_copy: RefCell<Option<(String, Snapshot)>>,
    /// The members that have caught up since the last scrub, which would hide what they missed.
    pub returned: RefCell<Vec<String>>,
}

impl Faults {
    pub(crate) fn new(may_exceed_budget: bool) -> Self {
        Self { may_exceed_budget, ..Self::default() }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    /// For so many more boots.
    PutOff(u64),
    Due,
    Done,
}

pub(crate) struct Migration {
    pub stage: Cell<Stage>,
    /// This boot is to be cut short once its migration begins.
    pub is_aimed_at: Cell<bool>,
}

impl Migration {
    /// One that comes after so many boots, or none if the array is of format 2 anyway.
    pub(crate) fn new(boots: Option<u64>) -> Self {
        Self { stage: boots.map_or(Stage::Done, Stage::PutOff).into(), is_aimed_at: false.into() }
    }

    pub(crate) fn is_put_off(&self) -> bool {
        matches!(self.stage.get(), Stage::PutOff(_))
    }
}
