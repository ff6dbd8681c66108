//! The host's socket, and the bytes received from it.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::time::Duration;

use super::response::HostError;
use crate::wire::{Digests, Pdu};

/// The host's MaxRecvDataSegmentLength.
pub(super) const SEGMENT_BYTES: usize = 256 << 10;
const BUFFER_BYTES: usize = 4 * SEGMENT_BYTES;
const TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct Stream {
    pub socket: TcpStream,
    buffer: Box<[u8]>,
    unread: Range<usize>,
}

impl Stream {
    pub fn new(socket: TcpStream) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        socket.set_write_timeout(Some(TIMEOUT))?;
        Ok(Self { socket, buffer: vec![0; BUFFER_BYTES].into(), unread: 0..0 })
    }

    /// Sends as much of `output` as the socket takes, and leaves the rest there.
    pub fn send(&mut self, output: &mut Vec<u8>) -> io::Result<()> {
        while !output.is_empty() {
            match self.socket.write(output) {
                Ok(sent) => drop(output.drain(..sent)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Receives once, and says whether anything came.
    pub fn fill(&mut self) -> io::Result<bool> {
        if self.unread.is_empty() || self.unread.start >= BUFFER_BYTES / 2 {
            self.buffer.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
        }
        match self.socket.read(&mut self.buffer[self.unread.end..]) {
            Ok(0) => {
                Err(io::Error::new(ErrorKind::UnexpectedEof, "the target closed the connection"))
            }
            Ok(received) => {
                self.unread.end += received;
                Ok(true)
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            Err(error) if error.kind() == ErrorKind::Interrupted => self.fill(),
            Err(error) => Err(error),
        }
    }

    /// Takes the next PDU, if all of it has been received.
    pub fn next(&mut self, digests: Digests) -> Result<Option<Pdu<'_>>, HostError> {
        match digests.parse(&self.buffer[self.unread.clone()], SEGMENT_BYTES) {
            Ok(Some(pdu)) if !pdu.is_damaged => {
                self.unread.start += pdu.wire_bytes;
                Ok(Some(pdu))
            }
            Ok(None) => Ok(None),
            _ => Err(HostError::Protocol("a PDU is too long, or failed its digest")),
        }
    }
}
