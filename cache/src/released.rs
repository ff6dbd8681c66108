//! [`Config`] and [`Policy`], which programs build and match on whole, and which so cannot grow.
//! The cache itself knows only their successors, [`Settings`] and [`PolicyKind`].

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::config::{PolicyKind, Settings, UnknownPolicy};

/// How a cache is built. [`Settings`] takes every policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    /// The bytes of data that it holds, over all shards.
    pub size_bytes: u64,
    /// What it fetches and what it keeps.
    pub policy: Policy,
    /// Keeps a stream's unread tracks together at the top of their list. Turn it off only to
    /// watch the prefetch anomaly.
    pub anomaly_fix: bool,
}

impl Config {
    /// A cache of `size_bytes` under `policy`.
    pub const fn new(size_bytes: u64, policy: Policy) -> Self {
        Self { size_bytes, policy, anomaly_fix: true }
    }

    /// See [`Settings::page_budget`].
    pub fn page_budget(&self, reactors: usize) -> usize {
        Settings::from(*self).page_budget(reactors)
    }
}

impl From<Config> for Settings {
    fn from(Config { size_bytes, policy, anomaly_fix }: Config) -> Self {
        Self { anomaly_fix, ..Self::new(size_bytes, policy.into()) }
    }
}

/// The first ten policies. [`PolicyKind`] has these and any later ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    /// SARC with adaptive staging, and read-ahead that backs off where it is not used.
    #[default]
    Sarc,
    /// SARC as Gill and Modha describe it: whole tracks, and 24 of them ahead.
    SarcPublished,
    /// As published, but a stream reads ahead at most twice as far as it has come.
    SarcRamp,
    /// One list of whole tracks, and no read-ahead.
    Lru,
    /// One list, with the published read-ahead entering at its top.
    LruTop,
    /// One list, with the published read-ahead entering a tenth of the way up.
    LruBottom,
    /// Prefetches after every read.
    PrefetchAlways,
    /// Prefetches after a read that misses.
    PrefetchOnMiss,
    /// Prefetches after a read that hits, or that follows a cached one.
    PrefetchOnHit,
    /// Switches between those techniques by the share of random reads.
    GrayBox,
}

impl Policy {
    /// All ten, the default first.
    pub const ALL: [Self; 10] = [
        Self::Sarc,
        Self::SarcPublished,
        Self::SarcRamp,
        Self::Lru,
        Self::LruTop,
        Self::LruBottom,
        Self::PrefetchAlways,
        Self::PrefetchOnMiss,
        Self::PrefetchOnHit,
        Self::GrayBox,
    ];

    /// Its name in configurations and on command lines.
    pub const fn name(self) -> &'static str {
        self.kind().name()
    }

    const fn kind(self) -> PolicyKind {
        match self {
            Self::Sarc => PolicyKind::Sarc,
            Self::SarcPublished => PolicyKind::SarcPublished,
            Self::SarcRamp => PolicyKind::SarcRamp,
            Self::Lru => PolicyKind::Lru,
            Self::LruTop => PolicyKind::LruTop,
            Self::LruBottom => PolicyKind::LruBottom,
            Self::PrefetchAlways => PolicyKind::PrefetchAlways,
            Self::PrefetchOnMiss => PolicyKind::PrefetchOnMiss,
            Self::PrefetchOnHit => PolicyKind::PrefetchOnHit,
            Self::GrayBox => PolicyKind::GrayBox,
        }
    }
}

impl From<Policy> for PolicyKind {
    fn from(policy: Policy) -> Self {
        policy.kind()
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

impl FromStr for Policy {
    type Err = UnknownPolicy;

    fn from_str(name: &str) -> Result<Self, UnknownPolicy> {
        UnknownPolicy::find(name, &Self::ALL, Self::name)
    }
}

#[cfg(test)]
mod tests {
    use serde::de::IntoDeserializer;
    use serde::de::value::Error;

    use super::*;

    #[test]
    fn a_policy_and_its_successor_have_one_name() {
        for policy in Policy::ALL {
            let name = PolicyKind::from(policy).name();
            let read: Result<_, Error> = Policy::deserialize(name.into_deserializer());
            assert_eq!((read, name.parse()), (Ok(policy), Ok(policy)));
        }
    }

    #[test]
    fn a_config_loses_nothing_as_settings() {
        let config = Config { size_bytes: 7, policy: Policy::LruTop, anomaly_fix: false };
        let settings = Settings { size_bytes: 7, policy: PolicyKind::LruTop, anomaly_fix: false };
        assert_eq!(Settings::from(config), settings);
    }
}
