//! What follows `spdk:` in a drive's name: SPDK's transport ID, with a few keys of our own.

use std::str::FromStr;

use crate::error::Problem;
use crate::pci::PciAddress;

const EXAMPLES: &str = "write `spdk:trtype:PCIe traddr:0000:02:00.0`, or \
                        `spdk:trtype:TCP adrfam:IPv4 traddr:ADDRESS trsvcid:4420 subnqn:NQN`";

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Target {
    /// The keys that are SPDK's.
    pub transport_id: String,
    /// If the drive is local.
    pub pci_address: Option<PciAddress>,
    /// Then no device touches our memory.
    pub is_tcp: bool,
    pub namespace: Option<u32>,
    pub host_nqn: Option<String>,
    pub reserves: bool,
}

impl FromStr for Target {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let wrong = |what: String| Problem::Unusable(format!("{what}; {EXAMPLES}"));
        let mut keys = std::collections::BTreeMap::new();
        for word in text.split_whitespace() {
            let (key, value) = word
                .split_once([':', '='])
                .ok_or_else(|| wrong(format!("`{word}` has no value")))?;
            if keys.insert(key.to_ascii_lowercase(), value).is_some() {
                return Err(wrong(format!("`{key}` is given twice")));
            }
        }
        let namespace = keys.remove("ns").map(|id| {
            let number = id.parse().ok().filter(|id| (1..u32::MAX).contains(id));
            number.ok_or_else(|| wrong(format!("`ns:{id}` is not a namespace's number")))
        });
        let host_nqn = keys.remove("hostnqn").map(str::to_owned);
        let reserves = match keys.remove("reserve") {
            None | Some("yes") => true,
            Some("no") => false,
            Some(other) => return Err(wrong(format!("`reserve:{other}` is neither yes nor no"))),
        };
        let known = ["trtype", "adrfam", "traddr", "trsvcid", "subnqn", "priority"];
        if let Some(key) = keys.keys().find(|key| !known.contains(&key.as_str())) {
            return Err(wrong(format!("the key `{key}` is unknown")));
        }
        let required =
            |key| keys.get(key).copied().ok_or_else(|| wrong(format!("`{key}` is missing")));
        let (transport, address) = (required("trtype")?.to_ascii_lowercase(), required("traddr")?);
        let pci_address = (transport == "pcie").then(|| address.parse()).transpose()?;
        if ["tcp", "rdma"].contains(&transport.as_str()) {
            required("subnqn")?;
            keys.entry("adrfam".into()).or_insert(if address.contains(':') {
                "IPv6"
            } else {
                "IPv4"
            });
            keys.entry("trsvcid".into()).or_insert("4420");
        }
        let words: Vec<_> = keys.iter().map(|(key, value)| format!("{key}:{value}")).collect();
        Ok(Self {
            transport_id: words.join(" "),
            pci_address,
            is_tcp: transport == "tcp",
            namespace: namespace.transpose()?,
            host_nqn,
            reserves,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn our_keys_are_taken_out_and_defaults_put_in() {
        let target = "trtype=TCP traddr:::1 subnqn:nqn.a:b ns:2 hostnqn:nqn.c reserve:no".parse();
        let expected = Target {
            transport_id: "adrfam:IPv6 subnqn:nqn.a:b traddr:::1 trsvcid:4420 trtype:TCP".into(),
            pci_address: None,
            is_tcp: true,
            namespace: Some(2),
            host_nqn: Some("nqn.c".into()),
            reserves: false,
        };
        assert_eq!(target, Ok(expected));
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, complaint) in [
            ("", "`trtype` is missing"),
            ("trtype:TCP traddr:127.0.0.1", "`subnqn` is missing"),
            ("trtype:PCIe traddr:left", "not a PCI address"),
            ("trtype:PCIe tradr:01:00.0", "`tradr` is unknown"),
            ("trtype:PCIe traddr:01:00.0 ns:0", "not a namespace"),
            ("PCIe", "`PCIe` has no value"),
        ] {
            let message = text.parse::<Target>().unwrap_err().to_string();
            assert!(message.contains(complaint), "{message}");
        }
    }
}
