//! What the operator has been told, and may hold the array to.

use std::cell::{Cell, RefCell};

#[derive(Default)]
pub(crate) struct Records {
    pub has_main: Cell<bool>,
    /// Unknown if a command was cut short.
    pub has_scratch: Cell<Option<bool>>,
    /// What the main volume's note may be.
    pub notes: RefCell<Vec<Vec<u8>>>,
    /// A scrub has begun since the faults ceased and the array was healthy.
    pub is_scrubbing: Cell<bool>,
}
