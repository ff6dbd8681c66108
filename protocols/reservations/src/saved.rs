//! Saved reservations: how those that persist (APTPL, PTPL) are written beside their volume.
//!
//! ```text
//! saved      = nothing, if they do not persist
//!            | version (1), RTYPE or 0, registrant*
//! registrant = key (8 bytes, big-endian), holds (0 or 1), host
//! host       = 1, ISID (6 bytes), length of the name (1 byte), name
//!            | 2, Host Identifier (16 bytes)
//! ```
//!
//! The array checksums these bytes and replaces them atomically.

use crate::state::{Registrant, State};
use crate::terms::{Host, Key, Kind};

const VERSION: u8 = 1;
const ISCSI: u8 = 1;
const NVME: u8 = 2;

pub(crate) fn encode(state: &State) -> Vec<u8> {
    if !state.persists {
        return Vec::new();
    }
    let mut bytes = vec![VERSION, state.kind.map_or(0, Kind::nvme_code)];
    for registrant in &state.registrants {
        bytes.extend(registrant.key.0.to_be_bytes());
        bytes.push(registrant.holds.into());
        match &registrant.host {
            Host::Iscsi { name, isid } => {
                bytes.push(ISCSI);
                bytes.extend(isid);
                bytes.push(name.len().try_into().expect("login bounds the name"));
                bytes.extend(name.as_bytes());
            }
            Host::Nvme(identifier) => {
                bytes.push(NVME);
                bytes.extend(identifier);
            }
        }
    }
    bytes
}

pub(crate) fn decode(mut bytes: &[u8]) -> Option<State> {
    if bytes.is_empty() {
        return Some(State::default());
    }
    let kind = match take(&mut bytes)? {
        [VERSION, 0] => None,
        [VERSION, code] => Some(Kind::from_nvme_code(code)?),
        _ => return None,
    };
    let mut registrants = Vec::new();
    while !bytes.is_empty() {
        let key = Key(u64::from_be_bytes(take(&mut bytes)?));
        let holds = take(&mut bytes)? != [0];
        registrants.push(Registrant { key, holds, host: take_host(&mut bytes)? });
    }
    (kind.is_some() == registrants.iter().any(|registrant| registrant.holds)).then(|| State {
        persists: true,
        kind,
        registrants,
        ..State::default()
    })
}

fn take_host(bytes: &mut &[u8]) -> Option<Host> {
    match take(bytes)? {
        [ISCSI] => {
            let (isid, [length]) = (take(bytes)?, take(bytes)?);
            let name = str::from_utf8(bytes.split_off(..usize::from(length))?).ok()?;
            Some(Host::Iscsi { name: name.into(), isid })
        }
        [NVME] => take(bytes).map(Host::Nvme),
        _ => None,
    }
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every later version must read this.
    const FIRST_VERSION: &[u8] = b"\x01\x03\
        \0\0\0\0\0\0\x12\x34\x01\x01isid00\x05iqn.a\
        \0\0\0\0\0\0\0\x07\x00\x02host-identifier!";

    #[test]
    fn the_first_version_is_read_and_written() {
        let state = decode(FIRST_VERSION).unwrap();
        assert_eq!(state.kind(), Some(Kind::WriteExclusiveRegistrantsOnly));
        let iscsi = Host::Iscsi { name: "iqn.a".into(), isid: *b"isid00" };
        let expected = [
            Registrant { host: iscsi, key: Key(0x1234), holds: true },
            Registrant { host: Host::Nvme(*b"host-identifier!"), key: Key(7), holds: false },
        ];
        assert_eq!(state.registrants(), expected);
        assert_eq!(encode(&state), FIRST_VERSION);
    }

    #[test]
    fn newer_or_broken_bytes_are_refused() {
        assert_eq!(decode(b"\x02\x00"), None);
        assert_eq!(decode(b"\x01\x01"), None, "a reservation with no holder");
        assert_eq!(decode(&FIRST_VERSION[..FIRST_VERSION.len() - 1]), None);
    }
}
