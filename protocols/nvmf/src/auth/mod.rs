//! DH-HMAC-CHAP (Base, "NVMe over Fabrics In-band Authentication"), one-way and mutual.
//!
//! ```text
//! host: Negotiate     Reply              Success2 (if mutual)
//! us:            Challenge     Success1                        or Failure1 in place of either
//! ```

mod exchange;
mod key;
mod secret;
mod worker;

use remora_nvme_spec::auth::{self, Message, failure, kind};
use remora_nvme_spec::{Command, fabrics};
use zerocopy::{FromBytes, IntoBytes};

use exchange::Exchange;
use key::Hash;
pub use key::{Key, KeyError};
use secret::{random_bytes, same};
pub(crate) use worker::Worker;

/// The secrets that one host shares with the appliance.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Keys {
    /// What the host proves itself with: nvme-cli's `--dhchap-secret`.
    pub host: Key,
    /// What the appliance proves itself with if asked: nvme-cli's `--dhchap-ctrl-secret`.
    pub controller: Option<Key>,
}

/// The names that a response is bound to.
#[derive(Clone, Copy)]
pub(crate) struct Parties<'a> {
    pub host_nqn: &'a str,
    pub subsystem_nqn: &'a str,
}

/// The controller's side of one queue's authentication. A host may begin again at any time.
#[derive(Default)]
pub(crate) struct Authenticator {
    transaction: u16,
    step: Step,
    /// The message for the host to fetch, and what follows when it has.
    outgoing: Option<(Vec<u8>, AuthResult)>,
}

#[derive(Default)]
enum Step {
    #[default]
    Negotiate,
    Reply(Challenge),
    Success2,
}

struct Challenge {
    hash: Hash,
    value: Vec<u8>,
    sequence: u32,
    exchange: Option<Exchange>,
}

/// Where an authentication stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AuthResult {
    Open,
    Passed,
    Failed,
}

/// One of [`failure`].
type Failure = u8;

impl Authenticator {
    /// Takes the data of an Authentication Send.
    pub fn handle(&mut self, bytes: &[u8], keys: &Keys, parties: Parties<'_>) -> AuthResult {
        self.advance(bytes, keys, parties).unwrap_or_else(|explanation| {
            let mut message = self.message(kind::FAILURE1);
            message.extend([failure::REASON, explanation]);
            self.outgoing = Some((message, AuthResult::Failed));
            AuthResult::Open
        })
    }

    /// Whether [`handle`](Self::handle) may do Diffie-Hellman for these bytes, which is slow.
    pub fn needs_exchange(&self, bytes: &[u8]) -> bool {
        match (&self.step, Message::read_from_prefix(bytes)) {
            (Step::Negotiate, Ok((_, body))) => {
                choose(body).is_ok_and(|(_, group)| group != auth::NO_GROUP)
            }
            (Step::Reply(challenge), _) => challenge.exchange.is_some(),
            _ => false,
        }
    }

    /// The data for an Authentication Receive, if any is due.
    pub fn take_message(&mut self) -> Option<(Vec<u8>, AuthResult)> {
        self.outgoing.take()
    }

    fn advance(
        &mut self,
        bytes: &[u8],
        keys: &Keys,
        who: Parties<'_>,
    ) -> Result<AuthResult, Failure> {
        if matches!(self.outgoing, Some((_, AuthResult::Failed))) {
            // One guess for each connection.
            return Ok(AuthResult::Failed);
        }
        let step = std::mem::take(&mut self.step);
        let (message, body) = Message::read_from_prefix(bytes).or(Err(failure::PAYLOAD))?;
        let continues = message.transaction == self.transaction && self.outgoing.is_none();
        match (message.kind, step) {
            (kind::NEGOTIATE, Step::Negotiate) => {
                self.transaction = message.transaction.get();
                self.challenge(body)?;
            }
            (kind::REPLY, Step::Reply(challenge)) if continues => {
                self.verify(body, &challenge, keys, who)?;
            }
            (kind::SUCCESS2, Step::Success2) if continues => return Ok(AuthResult::Passed),
            (kind::FAILURE2, _) => return Ok(AuthResult::Failed),
            _ => return Err(failure::PROTOCOL_MESSAGE),
        }
        Ok(AuthResult::Open)
    }

    fn challenge(&mut self, negotiate: &[u8]) -> Result<(), Failure> {
        let (hash, group) = choose(negotiate)?;
        let exchange = (group != auth::NO_GROUP).then(|| Exchange::new(group));
        let public_value = exchange.as_ref().map(Exchange::public_value).unwrap_or_default();
        let value = random_bytes(hash.bytes().into());
        let sequence = u32::read_from_bytes(&random_bytes(4)).expect("four bytes").max(1);
        let fields = auth::Values {
            hash_bytes: hash.bytes(),
            hash_or_valid: hash as u8,
            group,
            public_value_bytes: u16::try_from(public_value.len()).expect("a small group").into(),
            sequence: sequence.into(),
            ..auth::Values::default()
        };
        let message = [&self.message(kind::CHALLENGE), fields.as_bytes(), &value, &public_value];
        self.outgoing = Some((message.concat(), AuthResult::Open));
        self.step = Step::Reply(Challenge { hash, value, sequence, exchange });
        Ok(())
    }

    fn verify(
        &mut self,
        reply: &[u8],
        challenge: &Challenge,
        keys: &Keys,
        parties: Parties<'_>,
    ) -> Result<(), Failure> {
        let (fields, mut rest) = auth::Values::read_from_prefix(reply).or(Err(failure::PAYLOAD))?;
        let mut take = |bytes: usize| rest.split_off(..bytes).ok_or(failure::PAYLOAD);
        let hash = challenge.hash;
        let (response, host_challenge) = (take(hash.bytes().into())?, take(hash.bytes().into())?);
        let public_value = take(fields.public_value_bytes.get().into())?;
        let shared_secret = (challenge.exchange.as_ref())
            .map(|exchange| exchange.shared_secret(public_value).ok_or(failure::PAYLOAD))
            .transpose()?;

        let signer = Signer { hash, transaction: self.transaction, shared_secret, parties };
        if !same(response, &signer.as_host(&keys.host, &challenge.value, challenge.sequence)) {
            return Err(failure::FAILED);
        }

        let mutual = fields.hash_or_valid != 0;
        let mut success = self.message(kind::SUCCESS1);
        let (hash_bytes, hash_or_valid) = (hash.bytes(), mutual.into());
        success.extend(auth::Values { hash_bytes, hash_or_valid, ..Default::default() }.as_bytes());
        if mutual {
            // Linux would take a missing proof for a good one, so a host that asks for what we
            // cannot give is refused. So is one that hands our own challenge back.
            let key = keys.controller.as_ref().filter(|_| host_challenge != challenge.value);
            let key = key.ok_or(failure::FAILED)?;
            success.extend(signer.as_controller(key, host_challenge, fields.sequence.get()));
            self.step = Step::Success2;
        }
        self.outgoing = Some((success, if mutual { AuthResult::Open } else { AuthResult::Passed }));
        Ok(())
    }

    fn message(&self, kind: [u8; 2]) -> Vec<u8> {
        Message::new(kind, self.transaction).as_bytes().to_vec()
    }
}

/// Picks a hash function and a group from the body of a Negotiate message.
fn choose(negotiate: &[u8]) -> Result<(Hash, u8), Failure> {
    let (&[secure_channel, count], offers) =
        negotiate.split_first_chunk().ok_or(failure::PAYLOAD)?;
    if secure_channel != 0 {
        return Err(failure::SECURE_CHANNEL);
    }
    let (offers, _) = <[auth::Offer]>::ref_from_prefix_with_elems(offers, count.into())
        .or(Err(failure::PAYLOAD))?;
    let offer =
        offers.iter().find(|it| it.protocol == auth::DH_HMAC_CHAP).ok_or(failure::PROTOCOL)?;
    let hashes = offer.hashes.get(..offer.hash_count.into()).ok_or(failure::PAYLOAD)?;
    let groups = offer.groups.get(..offer.group_count.into()).ok_or(failure::PAYLOAD)?;
    let hash = hashes.iter().find_map(|&id| Hash::from_id(id)).ok_or(failure::HASH)?;
    let mut ours = Exchange::GROUPS.into_iter().chain([auth::NO_GROUP]);
    Ok((hash, ours.find(|group| groups.contains(group)).ok_or(failure::GROUP)?))
}

/// Works out the responses of one transaction.
struct Signer<'a> {
    hash: Hash,
    transaction: u16,
    shared_secret: Option<Vec<u8>>,
    parties: Parties<'a>,
}

impl Signer<'_> {
    fn as_host(&self, key: &Key, challenge: &[u8], sequence: u32) -> Vec<u8> {
        let Parties { host_nqn, subsystem_nqn } = self.parties;
        self.sign(key, challenge, sequence, ["HostHost", host_nqn, subsystem_nqn])
    }

    fn as_controller(&self, key: &Key, challenge: &[u8], sequence: u32) -> Vec<u8> {
        let Parties { host_nqn, subsystem_nqn } = self.parties;
        self.sign(key, challenge, sequence, ["Controller", subsystem_nqn, host_nqn])
    }

    fn sign(&self, key: &Key, challenge: &[u8], sequence: u32, names: [&str; 3]) -> Vec<u8> {
        let [role, own_nqn, other_nqn] = names;
        let mut message = match &self.shared_secret {
            Some(secret) => self.hash.hmac(&self.hash.digest(secret), challenge),
            None => challenge.to_vec(),
        };
        message.extend(sequence.to_le_bytes());
        message.extend(self.transaction.to_le_bytes());
        // The first NUL says that no secure channel follows.
        message.extend(format!("\0{role}{own_nqn}\0{other_nqn}").bytes());
        self.hash.hmac(&key.bound_to(own_nqn), &message)
    }
}

/// An Authentication Send or Receive of `bytes` bytes.
pub(crate) fn command(fabrics_type: u8, bytes: u32) -> Command {
    let (dword10, dword11) = (auth::SECURITY_PROTOCOL.into(), bytes.into());
    Command { dword10, dword11, ..fabrics::command(fabrics_type) }
}

/// A host's Negotiate message for the plainest exchange: one way, SHA-256, no Diffie-Hellman.
pub(crate) fn host_negotiate() -> Vec<u8> {
    let mut offer = auth::Offer { protocol: auth::DH_HMAC_CHAP, ..auth::Offer::default() };
    (offer.hash_count, offer.hashes[0]) = (1, Hash::Sha256 as u8);
    (offer.group_count, offer.groups[0]) = (1, auth::NO_GROUP);
    [Message::new(kind::NEGOTIATE, 0).as_bytes(), &[0, 1], offer.as_bytes()].concat()
}

/// That host's Reply message, if `challenge` is a Challenge message.
pub(crate) fn host_reply(challenge: &[u8], key: &Key, parties: Parties<'_>) -> Option<Vec<u8>> {
    let body = challenge.strip_prefix(Message::new(kind::CHALLENGE, 0).as_bytes())?;
    let (fields, value) = auth::Values::read_from_prefix(body).ok()?;
    let hash = Hash::Sha256;
    let signer = Signer { hash, transaction: 0, shared_secret: None, parties };
    let response = signer.as_host(key, value.get(..hash.bytes().into())?, fields.sequence.get());
    let fields = auth::Values { hash_bytes: hash.bytes(), ..auth::Values::default() };
    let no_challenge = vec![0; response.len()];
    let message = Message::new(kind::REPLY, 0);
    Some([message.as_bytes(), fields.as_bytes(), &response, &no_challenge].concat())
}
