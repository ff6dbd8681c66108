//! Who may discover and attach what, and the names by which hosts know volumes.

use std::fmt;

use remora_block::Volume;
use remora_target::access::{Grant, Rights};

/// Who may log in.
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
    /// Its initiator name. Case does not matter.
    pub iqn: String,
    /// Its secrets, if it must authenticate, for discovery too.
    pub chap: Option<Chap>,
    /// The volumes that it sees.
    pub volumes: Vec<Grant>,
}

/// The secrets that a host and the target share.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chap {
    /// What the host proves.
    pub host: Credentials,
    /// What the target proves, if the host asks. The secret must differ from the host's.
    pub target: Option<Credentials>,
}

/// One side's CHAP name and secret. `Debug` leaves the secret out.
#[derive(Clone, PartialEq, Eq)]
pub struct Credentials {
    /// CHAP_N, which initiators call the user name.
    pub user: String,
    /// The secret.
    pub secret: Vec<u8>,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Credentials").field("user", &self.user).finish_non_exhaustive()
    }
}

impl Access {
    /// The rights of the host named `iqn`, if it has any.
    pub(crate) fn rights(&self, iqn: &str) -> Option<Rights<'_, Chap>> {
        let Self::Hosts(hosts) = self else { return Some(Rights::ALL) };
        let rule = hosts.iter().find(|host| host.iqn.eq_ignore_ascii_case(iqn))?;
        Some(Rights::new(rule.chap.as_ref(), &rule.volumes))
    }
}

/// The name of the target that serves `volume`. The volume's UUID makes it unique and lasting.
pub fn target_name(volume: &Volume) -> String {
    let legal = |letter: char| match letter.to_ascii_lowercase() {
        letter @ ('a'..='z' | '0'..='9' | '.') => letter,
        _ => '-',
    };
    let name: String = volume.name.chars().take(128).map(legal).collect();
    format!("iqn.2026-12.local.remora:{name}:{}", volume.uuid.simple())
}
