//! What can go wrong with a drive.

use std::fmt;

#[cfg(not(feature = "spdk"))]
pub(crate) const NO_SPDK: &str = "this build has no SPDK; install SPDK, set PKG_CONFIG_PATH to its \
    lib/pkgconfig folder and build with `--features spdk`, or use `vfio:ADDRESS` for a local drive";

/// Why a command failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DriveError {
    /// The drive answered, and could not do it. Other pages may be fine.
    #[error("the drive reported an I/O error")]
    Medium,
    /// The storage under a sparse file or thin device is full.
    #[error("the storage under the drive is full")]
    NoSpace,
    /// The drive has left, and with it whatever was not yet durable. Only a new open can reach it.
    #[error("the drive is gone")]
    Gone,
    /// The drive has stopped answering, or keeps taking seconds over its errors. A write that
    /// ended so may still land.
    #[error("the drive did not answer in time")]
    TimedOut,
}

/// Why a drive could not be opened or moved. It displays as a sentence that names the drive.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("drive {name} {problem}")]
pub struct OpenError {
    name: String,
    problem: Problem,
}

impl OpenError {
    /// There is no such drive now. It may come back.
    pub fn is_absent(&self) -> bool {
        matches!(self.problem, Problem::Absent(_))
    }

    /// The drive is there, but is read-only, too short or fails I/O, as a worn one does. It is not
    /// the operator's mistake.
    pub fn is_broken(&self) -> bool {
        matches!(self.problem, Problem::Broken(_))
    }

    /// Another process or node holds the drive.
    pub fn is_busy(&self) -> bool {
        matches!(self.problem, Problem::Busy(_))
    }

    /// This process has the drive open already, under this name or another.
    pub fn is_listed_twice(&self) -> bool {
        matches!(self.problem, Problem::ListedTwice { .. })
    }
}

/// An [`OpenError`] that does not yet know the drive's name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Problem {
    #[error("is absent: {0}")]
    Absent(String),
    #[error("is in use by {0}")]
    Busy(String),
    #[error("is listed twice: it is already open as {first_name}")]
    ListedTwice { first_name: String },
    /// The drive's own fault.
    #[error("cannot be used: {0}")]
    Broken(String),
    /// The fault of the configuration, the machine or the build.
    #[error("cannot be used: {0}")]
    Unusable(String),
}

impl Problem {
    pub fn unusable(reason: impl fmt::Display) -> Self {
        Self::Unusable(reason.to_string())
    }

    /// A write that timed out may still land, so its drive stays closed until it has ended.
    pub fn stuck() -> Self {
        Self::Broken("it has not finished the commands that timed out".to_owned())
    }

    /// For `map_err`: a step that has no better explanation than the system's.
    pub fn failed_to<E: fmt::Display>(step: &str) -> impl FnOnce(E) -> Self {
        move |error| Self::Unusable(format!("failed to {step}: {error}"))
    }

    pub fn of(self, name: &str) -> OpenError {
        OpenError { name: name.to_owned(), problem: self }
    }
}
