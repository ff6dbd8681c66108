//! The bytes of a command.

use std::ops::{Deref, Range};

use super::encoding::number;

/// A command descriptor block, padded to the longest size.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cdb(pub(super) [u8; 16]);

impl Cdb {
    pub(super) fn number(&self, bytes: Range<usize>) -> u64 {
        number(&self.0[bytes])
    }

    pub(super) fn bit(&self, byte: usize, bit: u8) -> bool {
        self.0[byte] >> bit & 1 == 1
    }

    pub(super) fn service_action(&self) -> u8 {
        self.0[1] & 0x1f
    }
}

impl Deref for Cdb {
    type Target = [u8; 16];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}
