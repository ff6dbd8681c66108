//! The one error that commands and the API report.

use std::fmt::Display;

use remora_drives::OpenError;
use remora_raid::ArrayError;
use serde::{Deserialize, Serialize};

/// The result of anything that an operator asks for.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why something was not done.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// For programs.
    pub code: Code,
    /// For people: what is wrong and, where we can tell, what to do.
    pub message: String,
}

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    /// The request or the configuration is wrong in itself.
    Invalid,
    /// It names something that does not exist.
    NotFound,
    /// It would be unsafe, or does not fit with what exists.
    Refused,
    /// The array has no room.
    NoSpace,
    /// The appliance or the array cannot answer now. The same request may succeed later.
    Unavailable,
    /// An array needs attention, or data could not be repaired.
    Unhealthy,
    /// The system did not do its part.
    Failed,
}

impl Code {
    pub(crate) fn because(self, message: impl Display) -> Error {
        Error { code: self, message: message.to_string() }
    }

    pub(crate) const fn exit_status(self) -> u8 {
        match self {
            Self::Failed => 1,
            Self::Invalid => 2,
            Self::Unavailable => 3,
            Self::NotFound => 4,
            Self::Refused | Self::NoSpace => 5,
            Self::Unhealthy => 6,
        }
    }
}

/// For `map_err`: a step that has no better explanation than the system's.
pub(crate) fn failed_to<E: Display>(step: impl Display) -> impl FnOnce(E) -> Error {
    move |error| Code::Failed.because(format!("cannot {step}: {error}"))
}

impl From<remora_loop::Stopped> for Error {
    fn from(_: remora_loop::Stopped) -> Self {
        Code::Unavailable.because("the appliance is stopping")
    }
}

impl From<OpenError> for Error {
    fn from(error: OpenError) -> Self {
        if error.is_absent() { Code::NotFound } else { Code::Refused }.because(error)
    }
}

impl From<ArrayError> for Error {
    fn from(error: ArrayError) -> Self {
        let code = match error {
            ArrayError::Open(error) => return error.into(),
            ArrayError::Drive { .. } => Code::Failed,
            ArrayError::Unavailable(_) => Code::Unavailable,
            ArrayError::NotFound(_) | ArrayError::NotCreated(_) => Code::NotFound,
            ArrayError::Full(_) => Code::NoSpace,
            ArrayError::Invalid(_) => Code::Invalid,
            _ => Code::Refused,
        };
        code.because(error)
    }
}
