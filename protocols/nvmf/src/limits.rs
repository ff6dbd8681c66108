//! What the target takes from a host before it refuses. docs/nvme.md lists these.

use remora_block::MAX_TRANSFER_BYTES;
use remora_target::stall;

/// Connections to the whole target, logged in or not. Each is one queue.
pub const CONNECTIONS: usize = 4096;
/// I/O queues of one controller.
pub const IO_QUEUES: u16 = 128;
/// A host is offered two for each reactor, and at least this many.
pub const FEWEST_OFFERED_QUEUES: u16 = 16;
/// Entries in one queue.
pub const QUEUE_ENTRIES: u16 = 256;
/// Asynchronous Event Requests that one controller keeps open.
pub const EVENT_REQUESTS: u8 = 4;

/// The data of one command.
pub const TRANSFER_BYTES: u64 = MAX_TRANSFER_BYTES;
/// The data that may come in a command's own capsule.
pub const CAPSULE_BYTES: u32 = 16 << 10;
/// The data that a host may send with a command that is not a Write or a Compare.
pub const PARAMETER_BYTES: u64 = 8 << 10;
/// The data in transit on one reactor's I/O queues.
pub const REACTOR_BUFFER_BYTES: usize = 32 << 20;
/// One connection's share of that.
pub const CONNECTION_BUFFER_BYTES: usize = 8 << 20;
/// How much of a reactor's buffers all the queues of one host may have.
pub(crate) const HOST_BUFFER_BYTES: usize = REACTOR_BUFFER_BYTES / 4 * 3;
/// And how much the queues whose array is down may keep.
pub(crate) const HELD_BUFFER_BYTES: usize = REACTOR_BUFFER_BYTES / 4 * 3;
/// The data in transit on its other connections, which may have proved nothing.
pub const CONTROL_BUFFER_BYTES: usize = 4 << 20;
/// How much of the page arena to reserve for each reactor.
pub const ARENA_BYTES: usize = REACTOR_BUFFER_BYTES + CONTROL_BUFFER_BYTES;

/// From accepting a connection until it is connected and authenticated.
pub const LOGIN_SECONDS: u32 = stall::LOGIN_SECONDS;
/// For how long a host may leave a PDU unfinished, an R2T unanswered or a reply unread.
pub const STALL_SECONDS: u32 = stall::STALL_SECONDS;
/// For how long a host's TCP may answer nothing: well below the 30 s after which hosts retry.
pub const UNREACHABLE_SECONDS: u32 = stall::UNREACHABLE_SECONDS;
/// The keep-alive time-out of a discovery controller whose host asks for none.
pub const DISCOVERY_SECONDS: u32 = 120;
/// How much longer than its time-out a host may take over its first Keep Alive.
pub const FIRST_KEEP_ALIVE_SECONDS: u32 = 10;
