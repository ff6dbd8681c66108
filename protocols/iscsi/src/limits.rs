//! What the target takes from a host before it refuses. docs/iscsi.md lists these.

use std::time::Duration;

use remora_target::stall;

/// Sessions on one reactor.
pub const SESSIONS_PER_REACTOR: usize = 2048;
/// How many of those one initiator name may have.
pub const SESSIONS_PER_HOST: usize = 1024;
/// Connections on one reactor that have yet to log in. One more displaces the oldest.
pub const LOGINS_PER_REACTOR: usize = 1024;
/// Commands that a session may have outstanding: the CmdSN window.
pub const COMMAND_WINDOW: u32 = 128;
/// The window while the reactor is short of buffers.
pub const NARROW_COMMAND_WINDOW: u32 = 8;
/// Immediate commands and task management requests, which stand outside the window.
pub const IMMEDIATE_REQUESTS: usize = 16;
/// Data in one PDU from a host.
pub const SEGMENT_BYTES: u32 = 64 << 10;
/// Data in one PDU during login.
pub const LOGIN_SEGMENT_BYTES: usize = 8192;
/// Data that a write may send without being asked.
pub const FIRST_BURST_BYTES: u32 = 64 << 10;
/// Data in answer to one R2T.
pub const BURST_BYTES: u32 = 1 << 20;
/// All the text of a login, or of one text request.
pub const TEXT_BYTES: usize = 64 << 10;
/// Requests in one login.
pub const LOGIN_REQUESTS: usize = 32;
/// An iSCSI name.
pub const NAME_BYTES: usize = 223;
/// Unsent headers and short replies, beyond which a connection is no longer read.
pub const BACKLOG_BYTES: usize = 256 << 10;

/// From connecting to the end of login.
pub const LOGIN_TIME: Duration = stall::LOGIN_TIME;
/// For how long a host may leave replies unread, or data and pings unanswered.
pub const STALL_TIME: Duration = stall::STALL_TIME;
/// The silence after which a host is pinged.
pub const PING_AFTER: Duration = Duration::from_secs(15);
