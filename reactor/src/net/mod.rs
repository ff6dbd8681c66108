//! Non-blocking TCP on a reactor, and the buffers that protocols put between it and themselves.

mod inbox;
mod outbox;
mod socket;

pub use inbox::{Inbox, Payload};
pub use outbox::Outbox;
pub use socket::{Listener, Socket};

/// The most that Linux takes through its TCP stack in one piece. Each piece costs much the same.
pub const PACKET_BYTES: usize = 64 << 10;
/// How many replies of one page fit in that with their headers.
pub const REPLIES_PER_PACKET: usize = PACKET_BYTES / crate::PAGE_SIZE - 1;
