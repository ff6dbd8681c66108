//! What a load needs of a connection, whatever its protocol.

use anyhow::Result;

use crate::workload::Access;

/// One connection, which never waits. Requests are known by their tags.
pub trait Link {
    /// Queues a request. `data` is empty unless it is a write.
    fn submit(&mut self, tag: u16, access: Access, data: &[u8]);

    /// Sends what is queued, and tells `replies` of what has come.
    fn poll(&mut self, replies: &mut dyn Replies) -> Result<()>;
}

/// Takes what a target says. The target chose the numbers, so each method may refuse them.
pub trait Replies {
    /// Some of a read's data, from `offset` in the request.
    fn data(&mut self, tag: u16, offset: u64, data: &[u8]) -> Result<()>;

    /// The part of a write's data that the target has asked for.
    fn data_to_write(&mut self, tag: u16, offset: u64, length: u64) -> Result<&[u8]>;

    /// The end of a request, with the target's reason if it failed.
    fn done(&mut self, tag: u16, outcome: Result<(), String>) -> Result<()>;
}

pub type Links = Vec<Box<dyn Link + Send>>;

/// Who the load says that it is, for a target that admits only some hosts.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    /// An NQN or an IQN.
    pub name: Option<String>,
    /// A DH-HMAC-CHAP key, or `user:secret` for CHAP.
    pub secret: Option<String>,
}
