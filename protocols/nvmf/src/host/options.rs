//! How the host connects.

use std::time::Duration;

use uuid::Uuid;

use crate::auth::Key;
use crate::pdu::Framing;

/// Who the host is, and what it asks for.
#[derive(Clone, Debug)]
pub struct Options {
    /// Its name. By default, a new one.
    pub host_nqn: String,
    /// Its Host Identifier. By default, a new one.
    pub host_id: Uuid,
    /// Its secret, for a target that asks it to authenticate.
    pub key: Option<Key>,
    /// The digests and alignment to ask for. By default, none.
    pub framing: Framing,
    /// Whether to let a read end without a completion entry. By default, it does.
    pub no_flow_control: bool,
    /// How soon the target may expect each Keep Alive. By default zero: never.
    pub keep_alive_ms: u32,
    /// How long to wait for the target.
    pub timeout: Duration,
}

impl Default for Options {
    fn default() -> Self {
        let host_id = Uuid::new_v4();
        Self {
            host_nqn: format!("nqn.2014-08.org.nvmexpress:uuid:{host_id}"),
            host_id,
            key: None,
            framing: Framing::default(),
            no_flow_control: true,
            keep_alive_ms: 0,
            timeout: Duration::from_secs(30),
        }
    }
}
