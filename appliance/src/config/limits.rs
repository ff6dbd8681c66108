//! How much a configuration may hold.

pub(super) const MAX_FILE_BYTES: usize = 1 << 20;
/// How deeply the YAML may nest.
pub(super) const MAX_DEPTH: usize = 16;
/// The YAML parser's events, counting those that aliases repeat.
pub(super) const MAX_EVENTS: usize = 200_000;
/// Also for the volumes made at run time.
pub const MAX_VOLUMES: usize = 1024;
pub(super) const MAX_HOSTS: usize = 4096;
