//! Addresses on the PCI bus.

use std::fmt;
use std::str::FromStr;

use crate::error::Problem;

/// Where a function sits on the PCI bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PciAddress {
    domain: u32,
    bus: u32,
    device: u32,
    function: u32,
}

impl FromStr for PciAddress {
    type Err = Problem;

    /// The domain may be left out, as `lspci` does.
    fn from_str(text: &str) -> Result<Self, Problem> {
        let numbers: Result<Vec<u32>, _> =
            text.split([':', '.']).map(|part| u32::from_str_radix(part, 16)).collect();
        match numbers.as_deref() {
            Ok(&[domain, bus, device, function]) => Ok(Self { domain, bus, device, function }),
            Ok(&[bus, device, function]) => Ok(Self { domain: 0, bus, device, function }),
            _ => Err(Problem::Unusable(format!(
                "`{text}` is not a PCI address such as 0000:01:00.0; see `remora drive list`"
            ))),
        }
    }
}

impl fmt::Display for PciAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { domain, bus, device, function } = self;
        write!(formatter, "{domain:04x}:{bus:02x}:{device:02x}.{function:x}")
    }
}
