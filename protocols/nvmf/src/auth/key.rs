//! Secrets, and the hash functions that use them.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256, Sha384, Sha512};

/// A DH-HMAC-CHAP secret, parsed from what `nvme gen-dhchap-key` prints. It never shows itself.
#[derive(Clone)]
pub struct Key {
    secret: Vec<u8>,
    transform: Option<Hash>,
}

/// Why some text is no [`Key`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    /// It is not of the form `DHHC-1:0N:BASE64:`.
    #[error("a key looks like `DHHC-1:00:...:`; make one with `nvme gen-dhchap-key`")]
    Form,
    /// The secret's length is none of those allowed.
    #[error("the key is not 32, 48 or 64 bytes long; was it cut short?")]
    Length,
    /// The secret does not match the checksum that follows it.
    #[error("the key does not match its own checksum; was it mistyped?")]
    Checksum,
}

impl FromStr for Key {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let fields = text.trim().strip_prefix("DHHC-1:").and_then(|rest| rest.strip_suffix(':'));
        let (transform, encoded) =
            fields.and_then(|it| it.split_once(':')).ok_or(KeyError::Form)?;
        let transform = match transform.parse().map_err(|_| KeyError::Form)? {
            0 => None,
            id => Some(Hash::from_id(id).ok_or(KeyError::Form)?),
        };
        let decoded = base64::prelude::BASE64_STANDARD.decode(encoded).or(Err(KeyError::Form))?;
        let (secret, checksum) = decoded.split_last_chunk().ok_or(KeyError::Length)?;
        if ![32, 48, 64].contains(&secret.len()) {
            return Err(KeyError::Length);
        }
        if crc_fast::crc32_iso_hdlc(secret) != u32::from_le_bytes(*checksum) {
            return Err(KeyError::Checksum);
        }
        Ok(Self { secret: secret.to_vec(), transform })
    }
}

impl Key {
    /// The key with which the owner of `nqn` signs.
    pub(super) fn bound_to(&self, nqn: &str) -> Vec<u8> {
        match self.transform {
            None => self.secret.clone(),
            Some(hash) => hash.hmac(&self.secret, &[nqn.as_bytes(), b"NVMe-over-Fabrics"].concat()),
        }
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        super::secret::same(&self.secret, &other.secret) && self.transform == other.transform
    }
}

impl Eq for Key {}

impl fmt::Debug for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Key(hidden)")
    }
}

/// A hash function. The discriminants are its identifiers in keys and messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Hash {
    Sha256 = 1,
    Sha384,
    Sha512,
}

impl Hash {
    pub fn from_id(id: u8) -> Option<Self> {
        [Self::Sha256, Self::Sha384, Self::Sha512].into_iter().find(|&hash| hash as u8 == id)
    }

    pub fn bytes(self) -> u8 {
        16 * (self as u8 + 1)
    }

    pub fn digest(self, message: &[u8]) -> Vec<u8> {
        match self {
            Self::Sha256 => Sha256::digest(message).to_vec(),
            Self::Sha384 => Sha384::digest(message).to_vec(),
            Self::Sha512 => Sha512::digest(message).to_vec(),
        }
    }

    pub fn hmac(self, key: &[u8], message: &[u8]) -> Vec<u8> {
        fn sign<M: Mac + KeyInit>(key: &[u8], message: &[u8]) -> Vec<u8> {
            let mac = M::new_from_slice(key).expect("HMAC takes a key of any length");
            mac.chain_update(message).finalize().into_bytes().to_vec()
        }
        match self {
            Self::Sha256 => sign::<Hmac<Sha256>>(key, message),
            Self::Sha384 => sign::<Hmac<Sha384>>(key, message),
            Self::Sha512 => sign::<Hmac<Sha512>>(key, message),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "DHHC-1:00:AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh+KfiaR:";

    #[test]
    fn a_key_from_nvme_cli_is_read_and_never_shown() {
        let key: Key = format!("{KEY}\n").parse().unwrap();
        assert_eq!(key.secret, (0..32).collect::<Vec<u8>>());
        assert_eq!(format!("{key:?}"), "Key(hidden)");
    }

    #[test]
    fn a_damaged_key_is_refused_with_the_reason() {
        let parse = |from, to| KEY.replacen(from, to, 1).parse::<Key>().unwrap_err();
        assert_eq!(parse(":00:", ":04:"), KeyError::Form);
        assert_eq!(parse("DHHC", "dhhc"), KeyError::Form);
        assert_eq!(parse("AAEC", ""), KeyError::Length);
        assert_eq!(parse("AAEC", "AAED"), KeyError::Checksum);
    }
}
