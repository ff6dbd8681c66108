//! Who may discover and attach what, and the names by which hosts know volumes.

use remora_block::Volume;
use remora_nvme_spec::fabrics::MAX_NQN_BYTES;
use remora_target::access::{Grant, Rights};

use crate::auth::Keys;

/// Who may connect.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Access {
    /// Any host may attach any volume, with no secret.
    Anyone,
    /// Only these.
    Hosts(Vec<HostRule>),
}

/// What one host must prove, and what it gets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostRule {
    /// Its name.
    pub nqn: String,
    /// Its secrets, if it must authenticate before it attaches. Discovery goes by the name alone.
    pub keys: Option<Keys>,
    /// The volumes that it sees.
    pub volumes: Vec<Grant>,
}

impl Access {
    /// The rights of the host named `host_nqn`, if it has any.
    pub(crate) fn rights(&self, host_nqn: &str) -> Option<Rights<'_, Keys>> {
        let Self::Hosts(hosts) = self else { return Some(Rights::ALL) };
        let rule = hosts.iter().find(|host| host.nqn == host_nqn)?;
        Some(Rights::new(rule.keys.as_ref(), &rule.volumes))
    }
}

/// The name of the subsystem that serves `volume`. The volume's UUID makes it unique and lasting.
pub fn subsystem_nqn(volume: &Volume) -> String {
    // Linux takes its options as one string, cut at commas.
    let harmless = |letter: char| match letter {
        'a'..='z' | 'A'..='Z' | '0'..='9' | '.' | '_' => letter,
        _ => '-',
    };
    let name: String = volume.name.chars().take(128).map(harmless).collect();
    // No colon follows the name, or SPDK's tools would find the option `ns:` in a volume `plans`.
    format!("nqn.2026-12.local.remora:{name}.{}", volume.uuid.simple())
}

/// Whether `name` has the form of an NVMe qualified name.
pub fn is_nqn(name: &str) -> bool {
    name.starts_with("nqn.") && name.len() <= MAX_NQN_BYTES && !name.contains(char::is_control)
}
