//! An open drive.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use remora_drives::{Drive, DriveError, Opener, Queue};

use crate::error::ArrayError;

/// Names are kept in labels.
const MAX_NAME_BYTES: usize = 1024;

/// What a drive is opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    ReadWrite,
    ReadOnly,
}

/// An open drive, with a queue on the first reactor for its labels.
#[derive(Clone)]
pub(crate) struct OpenDrive {
    pub drive: Arc<dyn Drive>,
    pub queue: Queue,
    name: String,
    /// Its size, as far as the array has taken note. Labels lie at its end.
    pages: Rc<Cell<u64>>,
}

impl OpenDrive {
    pub(crate) async fn open(
        opener: &dyn Opener,
        name: &str,
        access: Access,
    ) -> Result<Self, ArrayError> {
        if name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
            return Err(ArrayError::invalid(format!(
                "a drive's name has at most {MAX_NAME_BYTES} bytes, and no control character"
            )));
        }
        let drive = match access {
            Access::ReadWrite => opener.open(name).await?,
            Access::ReadOnly => opener.open_read_only(name).await?,
        };
        let pages = Rc::new(drive.info().pages.into());
        Ok(Self { queue: drive.open_queue()?, drive, name: name.into(), pages })
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn pages(&self) -> u64 {
        self.pages.get()
    }

    /// Takes note of any room that the drive has gained.
    pub(crate) async fn refresh_pages(&self) {
        self.pages.set(self.drive.refresh_pages().await);
    }

    pub(crate) fn failed(&self, error: DriveError) -> ArrayError {
        ArrayError::Drive { drive: self.name.clone(), error }
    }
}
