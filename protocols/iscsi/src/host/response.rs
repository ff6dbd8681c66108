//! How a command ends for the host, and how the host fails.

use std::io;

/// Why the session cannot go on, or a command failed.
#[derive(Debug, thiserror::Error)]
pub enum HostError {
    /// The connection failed, closed or timed out.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The target refused the login, with this status class and detail.
    #[error("the target refused the login with status {0:#06x}")]
    Refused(u16),
    /// The target broke the protocol, or says that we did.
    #[error("{0}")]
    Protocol(&'static str),
    /// A command that had to succeed did not.
    #[error("a command ended with status {:#04x} and sense {:06x?}", .0.status, .0.sense_code())]
    Failed(Response),
}

/// How a command ended.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Response {
    /// The SCSI status: 0 is GOOD.
    pub status: u8,
    /// The sense data.
    pub sense: Vec<u8>,
    /// The data that the target sent.
    pub data: Vec<u8>,
}

impl Response {
    /// The sense key, additional sense code and qualifier, as `0xKKCCQQ`.
    pub fn sense_code(&self) -> Option<u32> {
        let places = if self.sense.first()? & 0x7f >= 0x72 { [1, 2, 3] } else { [2, 12, 13] };
        let [key, code, qualifier] = places.map(|place| self.sense.get(place).copied());
        Some(u32::from_be_bytes([0, key? & 0xf, code?, qualifier?]))
    }

    /// The data, if the status is GOOD.
    pub fn good(self) -> Result<Vec<u8>, HostError> {
        if self.status == 0 { Ok(self.data) } else { Err(HostError::Failed(self)) }
    }
}
