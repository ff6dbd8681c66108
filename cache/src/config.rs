//! What a user chooses: the size, the policy, and the switches that experiments need.

use std::fmt;
use std::str::FromStr;

use remora_pages::PAGE_BYTES;
use serde::{Deserialize, Serialize};

/// How a cache is built.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// The bytes of data that it holds, over all shards.
    pub size_bytes: u64,
    /// What it fetches and what it keeps.
    pub policy: PolicyKind,
    /// Keeps a stream's unread tracks together at the top of their list. Turn it off only to
    /// watch the prefetch anomaly.
    pub anomaly_fix: bool,
}

impl Settings {
    /// A cache of `size_bytes` under `policy`.
    pub const fn new(size_bytes: u64, policy: PolicyKind) -> Self {
        Self { size_bytes, policy, anomaly_fix: true }
    }

    /// The most pages that the cache holds on `reactors` reactors: its size, and the reads that no
    /// host is waiting for. The pages of hosts' outstanding requests are the protocols' to count.
    pub fn page_budget(&self, reactors: usize) -> usize {
        let pages = self.shard_pages(reactors) + self.background_pages(reactors);
        usize::try_from(pages).map_or(usize::MAX, |pages| pages.saturating_mul(reactors))
    }

    pub(crate) fn shard_pages(&self, shards: usize) -> u64 {
        (self.size_bytes / PAGE_BYTES / shards as u64).min(1 << 31)
    }

    /// The most pages that a shard may have on their way with no host having asked for them.
    pub(crate) fn background_pages(&self, shards: usize) -> u64 {
        (self.shard_pages(shards) / 4).clamp(16, 8192)
    }
}

/// What a cache fetches and what it keeps. A new policy gets its name here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum PolicyKind {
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

impl PolicyKind {
    /// Every policy, the default first.
    pub const ALL: &[Self] = &[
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
        match self {
            Self::Sarc => "sarc",
            Self::SarcPublished => "sarc-published",
            Self::SarcRamp => "sarc-ramp",
            Self::Lru => "lru",
            Self::LruTop => "lru-top",
            Self::LruBottom => "lru-bottom",
            Self::PrefetchAlways => "prefetch-always",
            Self::PrefetchOnMiss => "prefetch-on-miss",
            Self::PrefetchOnHit => "prefetch-on-hit",
            Self::GrayBox => "gray-box",
        }
    }
}

impl fmt::Display for PolicyKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

/// A name that no policy has.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("there is no policy {name:?}; choose from {}", choices.join(", "))]
pub struct UnknownPolicy {
    name: String,
    choices: Vec<&'static str>,
}

impl UnknownPolicy {
    /// The one of `policies` that has this name.
    pub(crate) fn find<P: Copy>(
        name: &str,
        policies: &[P],
        name_of: fn(P) -> &'static str,
    ) -> Result<P, Self> {
        let policies = policies.iter().copied();
        let found = policies.clone().find(|&policy| name_of(policy) == name);
        found
            .ok_or_else(|| Self { name: name.to_owned(), choices: policies.map(name_of).collect() })
    }
}

impl FromStr for PolicyKind {
    type Err = UnknownPolicy;

    fn from_str(name: &str) -> Result<Self, UnknownPolicy> {
        UnknownPolicy::find(name, Self::ALL, Self::name)
    }
}

#[cfg(test)]
mod tests {
    use serde::de::IntoDeserializer;
    use serde::de::value::Error;

    use super::*;

    #[test]
    fn a_policy_has_one_name_everywhere() {
        for &policy in PolicyKind::ALL {
            assert_eq!(policy.to_string().parse(), Ok(policy));
            let read: Result<_, Error> = PolicyKind::deserialize(policy.name().into_deserializer());
            assert_eq!(read, Ok(policy));
        }
        let error = "arc".parse::<PolicyKind>().unwrap_err().to_string();
        assert!(error.contains("\"arc\"") && error.contains("lru-top"), "{error}");
    }
}
