//! How the host fails.

use remora_nvme_spec::Status;

use crate::pdu::Fault;

/// Why the host could not do something.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The connection failed or timed out.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// The target closed the connection.
    #[error("the target closed the connection")]
    Closed,
    /// The target ended the connection with this fatal error status.
    #[error("the target ended the connection with fatal error {0}")]
    Terminated(u16),
    /// The target broke the framing.
    #[error(transparent)]
    Fault(#[from] Fault),
    /// The target sent something that makes no sense.
    #[error("the target sent {0}")]
    Unexpected(&'static str),
    /// A command failed.
    #[error("the command failed: {0}")]
    Status(#[from] Status),
    /// The target did not accept the key.
    #[error("the target did not accept the key")]
    Authentication,
}
