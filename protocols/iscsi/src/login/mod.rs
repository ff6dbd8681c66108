//! The login phase (RFC 7143, sections 6.3, 11.12 and 11.13): requests in, responses out.

pub(crate) mod chap;
pub(crate) mod keys;

use std::collections::BTreeMap;
use std::sync::Arc;

use remora_block::{Blocks, Volume};

use crate::access::{Access, Chap, target_name};
use crate::limits;
use crate::wire::{Field, Header, flag, opcode, text};
use chap::{Challenge, ChapAlgorithm};
use keys::Parameters;

pub(crate) const SECURITY_STAGE: u8 = 0;
pub(crate) const OPERATIONAL_STAGE: u8 = 1;
pub(crate) const FULL_FEATURE_STAGE: u8 = 3;

/// Every address of the appliance is in one portal group, so a volume has one target port.
pub(crate) const PORTAL_GROUP: u16 = 1;

/// Why a login failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the login is malformed")]
    InitiatorError,
    #[error("authentication failed")]
    Authentication,
    #[error("`hosts` does not allow it")]
    Authorization,
    #[error("there is no such target")]
    NotFound,
    #[error("the protocol version is unknown")]
    Version,
    #[error("a name is missing")]
    MissingParameter,
    #[error("the session type is unknown")]
    SessionType,
    #[error("a session cannot be continued or take a second connection")]
    NoSuchSession,
    #[error("a request came before the login had ended")]
    InvalidDuringLogin,
    #[error("the volume's array is down")]
    Down,
    #[error("the target may be on an array that is down")]
    MaybeDown,
    #[error("the reservations cannot be read")]
    Reservations,
    #[error("a limit was reached")]
    OutOfResources,
}

impl Refusal {
    /// The status class and detail. Initiators retry class 3, and give up on class 2.
    fn status(self) -> u16 {
        match self {
            Self::InitiatorError => 0x0200,
            Self::Authentication => 0x0201,
            Self::Authorization => 0x0202,
            Self::NotFound => 0x0203,
            Self::Version => 0x0205,
            Self::MissingParameter => 0x0207,
            Self::SessionType => 0x0209,
            Self::NoSuchSession => 0x020a,
            Self::InvalidDuringLogin => 0x020b,
            Self::Down | Self::MaybeDown | Self::Reservations => 0x0301,
            Self::OutOfResources => 0x0302,
        }
    }
}

/// Who has logged in, and to what.
#[derive(Clone, Debug)]
pub(crate) struct Identity {
    /// The initiator's name, in lower case.
    pub initiator: Arc<str>,
    pub isid: [u8; 6],
    /// The secrets that it was held to.
    pub chap: Option<Chap>,
    /// `None` in a discovery session.
    pub volume: Option<Arc<Volume>>,
    pub read_only: bool,
}

impl Identity {
    /// Whether the same login would get the same rights under `access`.
    pub fn holds_under(&self, access: &Access) -> bool {
        access.rights(&self.initiator).is_some_and(|rights| {
            let is_unchanged =
                |volume: &Arc<_>| rights.is_read_only(volume) == Some(self.read_only);
            rights.secrets() == self.chap.as_ref() && self.volume.as_ref().is_none_or(is_unchanged)
        })
    }
}

/// How far the host has come in proving who it is.
#[derive(Debug, Default)]
enum Proof {
    #[default]
    NotBegun,
    AwaitingAlgorithm,
    AwaitingResponse(Challenge),
    Complete,
}

/// One connection's login.
#[derive(Debug, Default)]
pub(crate) struct Login {
    pub parameters: Parameters,
    /// The next StatSN.
    pub stat_sn: u32,
    /// The latest request, which the next response answers.
    request: Option<Header>,
    requests: usize,
    stage: Option<u8>,
    /// Text that a later request will complete.
    partial: Vec<u8>,
    text_bytes: usize,
    /// Every key that the host has given.
    given: BTreeMap<String, String>,
    proof: Proof,
    identity: Option<Identity>,
    /// The flags and the text of the next response.
    flags: u8,
    reply: Vec<u8>,
    /// Whether the host has been told how long a PDU may be.
    pub has_declared: bool,
}

impl Login {
    /// Takes a request. Once it returns the host's identity, the next response is the last.
    pub fn receive(
        &mut self,
        request: Header,
        data: &[u8],
        access: &Access,
        blocks: &dyn Blocks,
    ) -> Result<Option<Identity>, Refusal> {
        let (stage, next) = self.check(request, data.len())?;
        self.flags = stage << 2;
        self.partial.extend(data);
        if request.has(flag::CONTINUE) {
            return Ok(None);
        }
        let text = std::mem::take(&mut self.partial);
        let pairs = text::pairs(&text).ok_or(Refusal::InitiatorError)?;
        let is_first = self.given.is_empty();
        self.remember(&pairs)?;
        if is_first && self.given.contains_key("TargetName") {
            text::put(&mut self.reply, "TargetPortalGroupTag", PORTAL_GROUP);
        }

        let initiator = self.initiator().ok_or(Refusal::MissingParameter)?.to_ascii_lowercase();
        if self.identity.is_none() {
            let rights = access.rights(&initiator).ok_or(Refusal::Authorization)?;
            self.authenticate(&pairs, rights.secrets(), stage, next.is_some())?;
            if matches!(self.proof, Proof::Complete) {
                let volume = self.find_volume(blocks)?;
                let read_only = volume.as_ref().map_or(Some(true), |v| rights.is_read_only(v));
                self.identity = Some(Identity {
                    initiator: initiator.into(),
                    isid: request.bytes(8),
                    chap: rights.secrets().cloned(),
                    read_only: read_only.ok_or(Refusal::Authorization)?,
                    volume,
                });
            }
        }
        self.negotiate(pairs, stage)?;

        let Some(next) = next.filter(|_| self.identity.is_some()) else { return Ok(None) };
        self.flags |= flag::FINAL | next;
        self.stage = Some(next);
        Ok(self.identity.clone().filter(|_| next == FULL_FEATURE_STAGE))
    }

    /// The response to the latest request. `session` is the TSIH, which only the last one has.
    pub fn respond(&mut self, session: u16) -> (Header, Vec<u8>) {
        let header = self.response(self.flags).with_bytes(14, &session.to_be_bytes());
        (header, std::mem::take(&mut self.reply))
    }

    /// The response that ends a failed login.
    pub fn refuse(&mut self, refusal: Refusal) -> Header {
        self.response(0).with_bytes(36, &refusal.status().to_be_bytes())
    }

    /// The name that the host has given for itself.
    pub fn initiator(&self) -> Option<&str> {
        self.given.get("InitiatorName").map(String::as_str).filter(|name| !name.is_empty())
    }

    /// The volume that the host asks for, or else the name by which it asks. Empty for discovery.
    pub fn volume_name(&self, blocks: &dyn Blocks) -> String {
        match self.find_volume(blocks) {
            Ok(Some(volume)) => volume.name.clone(),
            _ => self.given.get("TargetName").cloned().unwrap_or_default(),
        }
    }

    /// The CmdSN of the session's first command.
    pub fn cmd_sn(&self) -> u32 {
        self.request.map_or(0, |request| request.get(Field::CMD_SN))
    }

    fn response(&mut self, flags: u8) -> Header {
        let request = self.request.unwrap_or(Header::new(opcode::LOGIN, 0, 0));
        let stat_sn = self.stat_sn;
        self.stat_sn = stat_sn.wrapping_add(1);
        Header::new(opcode::LOGIN_RESPONSE, flags, request.task_tag())
            .with_bytes(8, &request.bytes::<6>(8))
            .with(Field::STAT_SN, stat_sn)
            .with(Field::EXP_CMD_SN, self.cmd_sn())
            .with(Field::MAX_CMD_SN, self.cmd_sn().wrapping_add(limits::COMMAND_WINDOW - 1))
    }

    /// Checks a request's header. Returns its stage, and the stage that it asks to go to.
    fn check(&mut self, request: Header, text_bytes: usize) -> Result<(u8, Option<u8>), Refusal> {
        if request.opcode() != opcode::LOGIN {
            return Err(Refusal::InvalidDuringLogin);
        }
        let previous = self.request.replace(request);
        if previous.is_none() {
            self.stat_sn = request.get(Field::EXP_STAT_SN);
        }
        self.requests += 1;
        self.text_bytes += text_bytes;
        let stage = request.flags() >> 2 & 3;
        let next = request.has(flag::FINAL).then_some(request.flags() & 3);
        let is_sound = stage == *self.stage.get_or_insert(stage)
            && stage <= OPERATIONAL_STAGE
            && next.is_none_or(|next| next > stage && next != 2 && !request.has(flag::CONTINUE))
            && previous.is_none_or(|previous| previous.bytes::<6>(8) == request.bytes(8));
        let ([lowest_version], session) = (request.bytes(3), request.bytes(14));
        if lowest_version > 0 {
            Err(Refusal::Version)
        } else if session != [0, 0] {
            Err(Refusal::NoSuchSession)
        } else if !is_sound {
            Err(Refusal::InitiatorError)
        } else if self.requests > limits::LOGIN_REQUESTS || self.text_bytes > limits::TEXT_BYTES {
            Err(Refusal::OutOfResources)
        } else {
            Ok((stage, next))
        }
    }

    /// Notes what the host has said. It may repeat itself, but not change its mind.
    fn remember(&mut self, pairs: &[(&str, &str)]) -> Result<(), Refusal> {
        for &(key, value) in pairs {
            let is_bad_name = matches!(key, "InitiatorName" | "TargetName")
                && (value.len() > limits::NAME_BYTES || value.contains(char::is_control));
            if is_bad_name || self.given.entry(key.into()).or_insert(value.into()) != value {
                return Err(Refusal::InitiatorError);
            }
        }
        Ok(())
    }

    fn authenticate(
        &mut self,
        pairs: &[(&str, &str)],
        chap: Option<&Chap>,
        stage: u8,
        would_leave: bool,
    ) -> Result<(), Refusal> {
        let value = |key| text::find(pairs, key);
        let proof = match (std::mem::take(&mut self.proof), chap) {
            (Proof::NotBegun, _) if stage == SECURITY_STAGE && value("AuthMethod").is_some() => {
                let method = if chap.is_some() { "CHAP" } else { "None" };
                let mut offered = value("AuthMethod").unwrap_or_default().split(',');
                offered.any(|offer| offer == method).then(|| {
                    text::put(&mut self.reply, "AuthMethod", method);
                    chap.map_or(Proof::Complete, |_| Proof::AwaitingAlgorithm)
                })
            }
            (Proof::NotBegun, _) if stage == SECURITY_STAGE && !would_leave => {
                Some(Proof::NotBegun)
            }
            (Proof::NotBegun, None) => Some(Proof::Complete),
            (Proof::AwaitingAlgorithm, Some(_)) => self.challenge(value("CHAP_A")),
            (Proof::AwaitingResponse(ours), Some(chap)) => self.verify(&ours, chap, pairs),
            _ => None,
        };
        self.proof = proof.ok_or(Refusal::Authentication)?;
        Ok(())
    }

    fn challenge(&mut self, algorithms: Option<&str>) -> Option<Proof> {
        let challenge = Challenge::random(ChapAlgorithm::choose(algorithms?)?)?;
        text::put(&mut self.reply, "CHAP_A", challenge.algorithm as u8);
        challenge.ask(&mut self.reply);
        Some(Proof::AwaitingResponse(challenge))
    }

    /// Checks the host's answer, and only then answers its own challenge if it has one.
    fn verify(&mut self, ours: &Challenge, chap: &Chap, pairs: &[(&str, &str)]) -> Option<Proof> {
        if !ours.is_answered(&chap.host, pairs) {
            return None;
        }
        if pairs.iter().any(|pair| matches!(pair.0, "CHAP_I" | "CHAP_C")) {
            // With one secret for both directions, our answer would be the host's (section 9.2.1).
            let target = chap.target.as_ref().filter(|target| target.secret != chap.host.secret)?;
            let theirs = Challenge::parse(ours.algorithm, pairs).filter(|c| !c.reflects(ours))?;
            theirs.answer(target, &mut self.reply);
        }
        Some(Proof::Complete)
    }

    fn find_volume(&self, blocks: &dyn Blocks) -> Result<Option<Arc<Volume>>, Refusal> {
        match self.given.get("SessionType").map_or("Normal", String::as_str) {
            "Discovery" => Ok(None),
            "Normal" => {
                let name = self.given.get("TargetName").ok_or(Refusal::MissingParameter)?;
                let mut volumes = blocks.volumes().into_iter();
                let volume = volumes.find(|volume| target_name(volume).eq_ignore_ascii_case(name));
                let unknown =
                    if blocks.knows_all_volumes() { Refusal::NotFound } else { Refusal::MaybeDown };
                volume.map(Some).ok_or(unknown)
            }
            _ => Err(Refusal::SessionType),
        }
    }

    fn negotiate(&mut self, mut pairs: Vec<(&str, &str)>, stage: u8) -> Result<(), Refusal> {
        // The first burst may not exceed the longest, so that is settled before it.
        pairs.sort_by_key(|pair| pair.0 == "FirstBurstLength");
        for (key, offer) in pairs {
            let is_taken = key.starts_with("CHAP_")
                || matches!(key, "InitiatorName" | "TargetName" | "SessionType" | "AuthMethod");
            if !is_taken {
                self.parameters.negotiate(key, offer, &mut self.reply);
            }
        }
        if stage == OPERATIONAL_STAGE && !std::mem::replace(&mut self.has_declared, true) {
            text::put(&mut self.reply, "MaxRecvDataSegmentLength", limits::SEGMENT_BYTES);
        }
        let fits = self.reply.len() <= limits::LOGIN_SEGMENT_BYTES;
        fits.then_some(()).ok_or(Refusal::OutOfResources)
    }
}
