//! What can go wrong in SPDK.

/// What SPDK could not do. Its own messages are logged at the debug level.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// DPDK's runtime did not start.
    #[error("SPDK's environment did not start")]
    Environment,
    /// Memory could not be pinned and mapped.
    #[error("SPDK could not map memory for DMA")]
    Memory,
    /// The transport ID or host NQN is malformed.
    #[error("SPDK does not understand the transport ID")]
    Address,
    /// Nothing answered, or it refused. With the first complaint that SPDK logged.
    #[error("SPDK could not connect to it ({0})")]
    Connect(String),
    /// SPDK would share a connection that this process already has.
    #[error("this process is already connected to that controller under the same host NQN")]
    AlreadyConnected,
    /// The controller has failed, left or stopped answering.
    #[error("the controller does not answer")]
    Lost,
    /// The controller refused a command.
    #[error("the controller answered: {0}")]
    Refused(remora_nvme_spec::Status),
}
