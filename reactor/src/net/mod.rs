//! Non-blocking TCP on a reactor, and the buffers that protocols put between it and themselves.

mod inbox;
mod outbox;
mod socket;

pub use inbox::{Inbox, Payload};
pub use outbox::Outbox;
pub use socket::{Listener, Socket};
