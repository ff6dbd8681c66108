//! Network addresses in the configuration.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Deserializer};

use super::yaml::At;

/// Where hosts behind NAT reach a listener.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Advertised {
    pub ip: IpAddr,
    /// The listener's own, if absent.
    pub port: Option<u16>,
}

impl TryFrom<String> for Advertised {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let with_port = |address: SocketAddr| Self { ip: address.ip(), port: Some(address.port()) };
        let alone = |_| text.parse().map(|ip| Self { ip, port: None });
        text.parse().map(with_port).or_else(alone).map_err(|_| {
            format!("{text:?} is not an address: write an IP address, with or without a port")
        })
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Listener(SocketAddr);

impl TryFrom<String> for Listener {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.trim().replace("localhost:", "127.0.0.1:").parse().map(Self).map_err(|_| {
            format!(
                "{text:?} is not an address: write an IP address and a port, such as \
                 \"127.0.0.1:4420\" or \"[::1]:4420\""
            )
        })
    }
}

fn plain(listener: At<Listener>) -> At<SocketAddr> {
    At { value: listener.value.0, line: listener.line }
}

pub fn listeners<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<At<SocketAddr>>, D::Error> {
    Ok(Vec::deserialize(input)?.into_iter().map(plain).collect())
}

pub fn optional_listener<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<At<SocketAddr>>, D::Error> {
    Ok(Option::deserialize(input)?.map(plain))
}
