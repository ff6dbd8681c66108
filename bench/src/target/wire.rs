//! A socket with a buffer each way, which never waits.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Result, ensure};

const RECEIVE_BYTES: usize = 256 << 10;

pub struct Wire {
    stream: TcpStream,
    /// What is to be sent, from `sent` on.
    pub output: Vec<u8>,
    sent: usize,
    input: Box<[u8]>,
    /// How much at the start of `input` is waiting for the rest of its header.
    held: usize,
}

/// What a call on a non-blocking socket did, if it did anything.
pub fn unless_waiting(outcome: io::Result<usize>) -> Result<Option<usize>> {
    match outcome {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(None)
        }
        other => other.map(Some).context("the connection broke"),
    }
}

impl Wire {
    pub fn new(stream: TcpStream) -> Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        let input = vec![0; RECEIVE_BYTES].into();
        Ok(Self { stream, output: Vec::new(), sent: 0, input, held: 0 })
    }

    /// Sends as much of the output as the socket takes.
    #[inline]
    pub fn send(&mut self) -> Result<()> {
        if !self.output.is_empty() {
            self.sent += unless_waiting(self.stream.write(&self.output[self.sent..]))?.unwrap_or(0);
            if self.sent * 2 >= self.output.len() {
                self.output.drain(..std::mem::take(&mut self.sent));
            }
        }
        Ok(())
    }

    /// If anything has come, gives `parse` the input and the output. What it leaves of the input,
    /// which must be no more than a header, it will see again.
    #[inline]
    pub fn receive(
        &mut self,
        parse: impl FnOnce(&mut &[u8], &mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let Some(count) = unless_waiting(self.stream.read(&mut self.input[self.held..]))? else {
            return Ok(());
        };
        ensure!(count > 0, "the connection was closed");
        let end = self.held + count;
        let mut unread = &self.input[..end];
        parse(&mut unread, &mut self.output)?;
        self.held = unread.len();
        self.input.copy_within(end - self.held..end, 0);
        Ok(())
    }

    /// The socket, for one who sends from buffers of its own.
    pub fn stream(&self) -> &TcpStream {
        &self.stream
    }
}
