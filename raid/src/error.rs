//! Why an array could not do what it was asked.

use remora_block::BlockError;
use remora_drives::{DriveError, OpenError};

use crate::format::FORMAT_VERSION;

/// The result of something on the data path.
pub(crate) type BlockResult<T> = Result<T, BlockError>;

/// Why an array could not be made, started or changed. Each reads as a sentence for the operator.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ArrayError {
    /// A drive could not be opened.
    #[error(transparent)]
    Open(#[from] OpenError),
    /// A drive failed while it was being prepared.
    #[error("drive {drive}: {error}")]
    Drive {
        /// Its name.
        drive: String,
        /// What it said.
        error: DriveError,
    },
    /// Formatting a drive would destroy something.
    #[error("drive {drive} holds {found}; use --force if that may be destroyed")]
    InUse {
        /// Its name.
        drive: String,
        /// What is on it.
        found: String,
    },
    /// No drive has a label.
    #[error(
        "none of the drives holds array {0}; check their paths, or run `remora create` to format them"
    )]
    NotCreated(String),
    /// A later release wrote the drive.
    #[error(
        "drive {drive} has format version {version}, and this release reads up to {FORMAT_VERSION}; upgrade Remora"
    )]
    NewerFormat {
        /// Its name.
        drive: String,
        /// The version in its label.
        version: u32,
    },
    /// A later release wrote the drive, in a way that this one would misread.
    #[error(
        "drive {drive} uses the feature {feature}, which this release does not know; upgrade Remora"
    )]
    UnknownFeature {
        /// Its name.
        drive: String,
        /// The feature's name in its label.
        feature: String,
    },
    /// The array has failed or stopped.
    #[error("the array is not serving: {0}")]
    Unavailable(String),
    /// There is no volume or drive of that name.
    #[error("{0}")]
    NotFound(String),
    /// There is no room for it.
    #[error("{0}")]
    Full(String),
    /// It clashes with how things stand.
    #[error("{0}")]
    Conflict(String),
    /// It makes no sense.
    #[error("{0}")]
    Invalid(String),
}

impl ArrayError {
    /// The error as the reason for an array's being `failed`.
    pub(crate) fn reason(self) -> String {
        match self {
            Self::Unavailable(reason) => reason,
            error => error.to_string(),
        }
    }

    pub(crate) fn invalid(reason: impl Into<String>) -> Self {
        Self::Invalid(reason.into())
    }
}

impl From<BlockError> for ArrayError {
    fn from(error: BlockError) -> Self {
        Self::Unavailable(match error {
            BlockError::NoSpace => {
                "the file system under a drive is full; free some space there".into()
            }
            error => error.to_string(),
        })
    }
}
