//! The host's side of a login.

use super::response::HostError;
use super::stream::SEGMENT_BYTES;
use crate::access::Chap;
use crate::login::chap::{Challenge, ChapAlgorithm};
use crate::login::keys::Parameters;
use crate::login::{FULL_FEATURE_STAGE, OPERATIONAL_STAGE, SECURITY_STAGE};
use crate::wire::{Header, flag, opcode, text};

const MALFORMED: HostError = HostError::Protocol("the login response is malformed");

/// Who logs in, to what, and what it offers.
#[derive(Clone, Debug)]
pub struct LoginOptions {
    /// The initiator's name.
    pub initiator: String,
    /// Two sessions with the same name and identifier are one host logging in again.
    pub isid: [u8; 6],
    /// The target's name, or `None` for discovery.
    pub target: Option<String>,
    /// The logical unit that commands go to.
    pub lun: u16,
    /// The secrets, if CHAP is to be used. With the target's, it is mutual.
    pub chap: Option<Chap>,
    /// The hash that CHAP uses.
    pub algorithm: ChapAlgorithm,
    /// What to offer. `peer_segment_bytes` is the host's own here, and at most 256 KiB.
    pub offer: Parameters,
}

impl LoginOptions {
    /// A fresh session with LUN 0, which offers what open-iscsi does.
    pub fn new(initiator: &str, target: Option<&str>) -> Self {
        let mut isid = [0x80; 6];
        getrandom::fill(&mut isid[1..]).expect("the kernel has random numbers");
        let offer = Parameters {
            peer_segment_bytes: 256 << 10,
            burst_bytes: 16_776_192,
            first_burst_bytes: 256 << 10,
            initial_r2t: false,
            ..Parameters::default()
        };
        let (initiator, target) = (initiator.into(), target.map(Into::into));
        Self { initiator, isid, target, lun: 0, chap: None, algorithm: ChapAlgorithm::Md5, offer }
    }

    fn operational_keys(&self) -> Vec<u8> {
        let digest = |wanted| if wanted { "CRC32C" } else { "None" };
        let boolean = |value| if value { "Yes" } else { "No" };
        let (offer, mut keys) = (&self.offer, Vec::new());
        text::put(&mut keys, "HeaderDigest", digest(offer.digests.header));
        text::put(&mut keys, "DataDigest", digest(offer.digests.data));
        let segment_bytes = SEGMENT_BYTES.min(offer.peer_segment_bytes as usize);
        text::put(&mut keys, "MaxRecvDataSegmentLength", segment_bytes);
        if self.target.is_some() {
            text::put(&mut keys, "MaxBurstLength", offer.burst_bytes);
            text::put(&mut keys, "FirstBurstLength", offer.first_burst_bytes);
            text::put(&mut keys, "ImmediateData", boolean(offer.immediate_data));
            text::put(&mut keys, "InitialR2T", boolean(offer.initial_r2t));
        }
        keys
    }
}

/// The header and the text of a login response.
type LoginResponse = Result<(Header, Vec<u8>), HostError>;

/// Logs in, and gives what was agreed. `round_trip` sends one request and waits for its response.
pub(super) fn log_in(
    options: &LoginOptions,
    round_trip: impl FnMut(Header, &[u8]) -> LoginResponse,
) -> Result<Parameters, HostError> {
    Negotiation { round_trip }.run(options)
}

struct Negotiation<R> {
    round_trip: R,
}

impl<R: FnMut(Header, &[u8]) -> LoginResponse> Negotiation<R> {
    fn run(&mut self, options: &LoginOptions) -> Result<Parameters, HostError> {
        let mut keys = Vec::new();
        text::put(&mut keys, "InitiatorName", &options.initiator);
        text::put(
            &mut keys,
            "SessionType",
            options.target.as_ref().map_or("Discovery", |_| "Normal"),
        );
        if let Some(target) = &options.target {
            text::put(&mut keys, "TargetName", target);
        }
        text::put(&mut keys, "AuthMethod", options.chap.as_ref().map_or("None", |_| "CHAP"));
        if let Some(chap) = &options.chap {
            self.exchange(options, SECURITY_STAGE, None, &keys)?;
            self.authenticate(options, chap)?;
        } else {
            self.exchange(options, SECURITY_STAGE, Some(OPERATIONAL_STAGE), &keys)?;
        }
        let keys = options.operational_keys();
        let answer = self.exchange(options, OPERATIONAL_STAGE, Some(FULL_FEATURE_STAGE), &keys)?;
        let mut agreed = Parameters::default();
        for (key, value) in text::pairs(&answer).ok_or(MALFORMED)? {
            agreed.accept(key, value);
        }
        Ok(agreed)
    }

    fn authenticate(&mut self, options: &LoginOptions, chap: &Chap) -> Result<(), HostError> {
        let (algorithm, mut keys) = (options.algorithm, Vec::new());
        text::put(&mut keys, "CHAP_A", algorithm as u8);
        let asked = self.exchange(options, SECURITY_STAGE, None, &std::mem::take(&mut keys))?;
        let theirs = text::pairs(&asked).and_then(|pairs| Challenge::parse(algorithm, &pairs));
        theirs.ok_or(MALFORMED)?.answer(&chap.host, &mut keys);

        let ours = Challenge::random(algorithm).ok_or(HostError::Protocol("no random numbers"))?;
        if chap.target.is_some() {
            ours.ask(&mut keys);
        }
        let answer = self.exchange(options, SECURITY_STAGE, Some(OPERATIONAL_STAGE), &keys)?;
        let pairs = text::pairs(&answer).ok_or(MALFORMED)?;
        let is_genuine = chap.target.as_ref().is_none_or(|target| ours.is_answered(target, &pairs));
        is_genuine.then_some(()).ok_or(HostError::Protocol("the target does not know its secret"))
    }

    /// Sends `keys`, and collects the target's text until it has said all and moved to `next`.
    fn exchange(
        &mut self,
        options: &LoginOptions,
        stage: u8,
        next: Option<u8>,
        mut keys: &[u8],
    ) -> Result<Vec<u8>, HostError> {
        let flags = stage << 2 | next.map_or(0, |next| flag::FINAL | next);
        let request = Header::new(opcode::LOGIN, flags, 0).immediate().with_bytes(8, &options.isid);
        let mut answer = Vec::new();
        for _ in 0..crate::limits::LOGIN_REQUESTS {
            let (response, text) = (self.round_trip)(request, std::mem::take(&mut keys))?;
            answer.extend(text);
            match (response.opcode(), response.login_status()) {
                (opcode::LOGIN_RESPONSE, 0) if response.has(flag::FINAL) => return Ok(answer),
                (opcode::LOGIN_RESPONSE, 0) if next.is_some() || response.has(flag::CONTINUE) => {}
                (opcode::LOGIN_RESPONSE, 0) => return Ok(answer),
                (opcode::LOGIN_RESPONSE, status) => return Err(HostError::Refused(status)),
                _ => break,
            }
        }
        Err(MALFORMED)
    }
}
