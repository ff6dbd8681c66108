//! CHAP's arithmetic (RFC 1994, and RFC 7143, section 12.1.3), for both directions.

use sha2::Digest;
use subtle::ConstantTimeEq;

use crate::access::Credentials;
use crate::wire::text;

const MAX_CHALLENGE_BYTES: usize = 1024;

/// A hash that CHAP can use. The discriminants are CHAP_A's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChapAlgorithm {
    /// MD5, which every initiator has.
    Md5 = 5,
    /// SHA-1.
    Sha1 = 6,
    /// SHA-256.
    Sha256 = 7,
}

impl ChapAlgorithm {
    /// The first that we know in a CHAP_A list.
    pub(crate) fn choose(list: &str) -> Option<Self> {
        let known = [Self::Md5, Self::Sha1, Self::Sha256];
        let mut offered = list.split(',').filter_map(text::number);
        offered.find_map(|code| known.into_iter().find(|&algorithm| algorithm as u32 == code))
    }

    fn hash(self, message: &[u8]) -> Vec<u8> {
        match self {
            Self::Md5 => md5::Md5::digest(message).to_vec(),
            Self::Sha1 => sha1::Sha1::digest(message).to_vec(),
            Self::Sha256 => sha2::Sha256::digest(message).to_vec(),
        }
    }
}

/// A question that only the holder of a secret can answer.
#[derive(Debug)]
pub(crate) struct Challenge {
    pub algorithm: ChapAlgorithm,
    identifier: u8,
    value: Vec<u8>,
}

impl Challenge {
    /// A challenge as long as the hash. It comes from the kernel, since `reactor::random` can be
    /// predicted; nothing else depends on its value.
    pub fn random(algorithm: ChapAlgorithm) -> Option<Self> {
        let mut value = vec![0; 1 + algorithm.hash(&[]).len()];
        getrandom::fill(&mut value).ok()?;
        Some(Self { algorithm, identifier: value.pop()?, value })
    }

    /// The challenge that the other side put in `pairs`.
    pub fn parse(algorithm: ChapAlgorithm, pairs: &[(&str, &str)]) -> Option<Self> {
        let identifier = text::number(text::find(pairs, "CHAP_I")?)?.try_into().ok()?;
        let value = text::binary(text::find(pairs, "CHAP_C")?)?;
        let is_sound = (1..=MAX_CHALLENGE_BYTES).contains(&value.len());
        is_sound.then_some(Self { algorithm, identifier, value })
    }

    /// Whether this is `ours` sent back, by a host that wants us to answer it in its place.
    pub fn reflects(&self, ours: &Self) -> bool {
        self.value == ours.value
    }

    pub fn ask(&self, text: &mut Vec<u8>) {
        text::put(text, "CHAP_I", self.identifier);
        text::put(text, "CHAP_C", text::hexadecimal(&self.value));
    }

    pub fn answer(&self, credentials: &Credentials, text: &mut Vec<u8>) {
        text::put(text, "CHAP_N", &credentials.user);
        text::put(text, "CHAP_R", text::hexadecimal(&self.response(credentials)));
    }

    /// Whether `pairs` hold the right answer. The time taken says nothing of how near it was.
    pub fn is_answered(&self, credentials: &Credentials, pairs: &[(&str, &str)]) -> bool {
        let user = text::find(pairs, "CHAP_N").unwrap_or_default();
        let response = text::find(pairs, "CHAP_R").and_then(text::binary).unwrap_or_default();
        let is_user = comparable(user).ct_eq(&comparable(&credentials.user));
        (is_user & response.ct_eq(&self.response(credentials))).into()
    }

    fn response(&self, credentials: &Credentials) -> Vec<u8> {
        self.algorithm.hash(&[&[self.identifier][..], &credentials.secret, &self.value].concat())
    }
}

/// A user name that is an iSCSI name, as it is by default, is the same in any case (RFC 3722).
fn comparable(user: &str) -> Vec<u8> {
    let lower = user.to_ascii_lowercase();
    let is_iscsi_name = ["iqn.", "eui.", "naa."].iter().any(|start| lower.starts_with(start));
    if is_iscsi_name { lower.into() } else { user.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_host_s_order_decides() {
        let chosen = ["8,7,6,5", "5,7", "8", ""].map(ChapAlgorithm::choose);
        assert_eq!(chosen, [Some(ChapAlgorithm::Sha256), Some(ChapAlgorithm::Md5), None, None]);
    }

    #[test]
    fn only_a_user_that_is_an_iscsi_name_is_the_same_in_any_case() {
        assert_eq!(comparable("IQN.1991-05.com.microsoft:DB1"), b"iqn.1991-05.com.microsoft:db1");
        assert_eq!(comparable("eui.02004567A425678D"), comparable("eui.02004567a425678d"));
        assert_ne!(comparable("Backup"), comparable("backup"));
    }

    /// Identifier, secret and challenge spell "abc", whose hashes the standards publish.
    #[test]
    fn responses_are_the_published_hashes() {
        let credentials = Credentials { user: "u".into(), secret: b"b".into() };
        for (algorithm, hash) in [
            (ChapAlgorithm::Md5, "0x900150983cd24fb0d6963f7d28e17f72"),
            (ChapAlgorithm::Sha1, "0xa9993e364706816aba3e25717850c26c9cd0d89d"),
            (ChapAlgorithm::Sha256, "0bungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0="),
        ] {
            let asked = [("CHAP_I", "97"), ("CHAP_C", "0x63")];
            let challenge = Challenge::parse(algorithm, &asked).unwrap();
            assert!(challenge.is_answered(&credentials, &[("CHAP_N", "u"), ("CHAP_R", hash)]));
            assert!(!challenge.is_answered(&credentials, &[("CHAP_N", "v"), ("CHAP_R", hash)]));
            assert!(!challenge.is_answered(&credentials, &[("CHAP_N", "u"), ("CHAP_R", "0x")]));
        }
    }
}
