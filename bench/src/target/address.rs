//! How targets are named on the command line.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use anyhow::{Context, Result};

const FORMS: &str = "write nvme://HOST[:PORT][/NQN[/NAMESPACE]], iscsi://HOST[:PORT][/IQN[/LUN]], \
                     local:nvme, local:iscsi or local:stack";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Nvme,
    Iscsi,
}

/// How the load reaches an appliance in this process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    Loopback(Protocol),
    /// Straight into the cache, on the reactors.
    Stack,
}

/// A volume on the network.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub protocol: Protocol,
    /// `HOST:PORT`.
    pub authority: String,
    /// The NQN or IQN; without one, discovery must offer exactly one.
    pub name: Option<String>,
    /// The namespace or LUN.
    pub unit: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Local(Way),
    Outside(Endpoint),
}

impl Protocol {
    /// Its URL scheme, its usual port, and the number of a target's first volume.
    fn facts(self) -> (&'static str, u16, u32) {
        match self {
            Self::Nvme => ("nvme", 4420, 1),
            Self::Iscsi => ("iscsi", 3260, 0),
        }
    }
}

impl Endpoint {
    /// The first volume of the subsystem or target with this name.
    pub fn new(protocol: Protocol, address: SocketAddr, name: Option<String>) -> Self {
        Self { protocol, authority: address.to_string(), name, unit: protocol.facts().2 }
    }

    /// The first of the host's addresses at which `connect` succeeds, and what it gave there.
    pub(super) fn reach<T>(&self, mut connect: impl FnMut(SocketAddr) -> Result<T>) -> Result<T> {
        let mut outcome = None;
        for address in self.authority.to_socket_addrs()? {
            match connect(address) {
                Ok(connected) => return Ok(connected),
                // An answer says more than a refusal at another of its addresses.
                Err(error) if outcome.is_some() && is_refusal(&error) => {}
                Err(error) => outcome = Some(Err(error)),
            }
        }
        outcome.context("the host has no address")?
    }
}

fn is_refusal(error: &anyhow::Error) -> bool {
    error.root_cause().to_string().contains("refused")
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (protocol, rest) = match text.split_once(':').ok_or(FORMS)? {
            ("local", "nvme") => return Ok(Self::Local(Way::Loopback(Protocol::Nvme))),
            ("local", "iscsi") => return Ok(Self::Local(Way::Loopback(Protocol::Iscsi))),
            ("local", "stack") => return Ok(Self::Local(Way::Stack)),
            ("nvme" | "nvme+tcp", rest) => (Protocol::Nvme, rest),
            ("iscsi", rest) => (Protocol::Iscsi, rest),
            _ => return Err(FORMS.into()),
        };
        let (_, usual_port, first_unit) = protocol.facts();
        let mut parts = rest.strip_prefix("//").ok_or(FORMS)?.trim_end_matches('/').splitn(3, '/');
        let host = parts.next().filter(|host| !host.is_empty()).ok_or(FORMS)?;
        if host.contains('@') {
            return Err("a secret does not belong in a URL: use --secret-file".into());
        }
        let authority = match host.rsplit_once(':').filter(|_| !host.ends_with(']')) {
            Some((_, port)) if port.parse::<u16>().is_err() => return Err(FORMS.into()),
            Some(_) => host.to_owned(),
            None => format!("{host}:{usual_port}"),
        };
        let name = parts.next().map(str::to_owned);
        let unit = parts.next().map_or(Ok(first_unit), str::parse).map_err(|_| FORMS)?;
        Ok(Self::Outside(Endpoint { protocol, authority, name, unit }))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(Way::Stack) => write!(formatter, "local:stack"),
            Self::Local(Way::Loopback(protocol)) => {
                write!(formatter, "local:{}", protocol.facts().0)
            }
            Self::Outside(Endpoint { protocol, authority, name, unit }) => {
                write!(formatter, "{}://{authority}", protocol.facts().0)?;
                name.iter().try_for_each(|name| write!(formatter, "/{name}/{unit}"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_url_leaves_out_is_the_usual() {
        for (short, whole) in [
            ("nvme://localhost/", "nvme://localhost:4420"),
            ("nvme+tcp://[::1]/nqn.a:b", "nvme://[::1]:4420/nqn.a:b/1"),
            ("iscsi://127.0.0.1/iqn.a:b", "iscsi://127.0.0.1:3260/iqn.a:b/0"),
            ("iscsi://[::1]:99/iqn.a:b/7", "iscsi://[::1]:99/iqn.a:b/7"),
            ("local:stack", "local:stack"),
        ] {
            assert_eq!(short.parse::<Address>().unwrap().to_string(), whole);
        }
        for bad in
            ["", "local:", "nvme://", "nvme://h:x", "nvme://h/n/x", "iscsi://u%p@h", "/dev/a"]
        {
            assert!(bad.parse::<Address>().is_err(), "{bad}");
        }
    }
}
