//! A connection as hyper sees it, with two things kept from happening that hyper has no option for.

use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// - Hyper answers a head that it cannot read with a bare status, and the API promises an error in
///   JSON. So what it writes before it has taken a request is dropped.
/// - Hyper cuts a target short at `#`, so `DELETE /v1/volumes/logs#old` would delete `logs`. HTTP
///   allows no `#` there, and reading one fails with [`io::ErrorKind::InvalidData`].
pub struct Screened<'a, S> {
    stream: &'a mut S,
    has_request: &'a AtomicBool,
    is_in_request_line: bool,
}

impl<'a, S> Screened<'a, S> {
    pub fn new(stream: &'a mut S, has_request: &'a AtomicBool) -> Self {
        Self { stream, has_request, is_in_request_line: true }
    }

    fn is_muted(&self) -> bool {
        !self.has_request.load(Ordering::Relaxed)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Screened<'_, S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        if self.is_in_request_line {
            match buffer.filled()[start..].iter().find(|byte| b"#\n".contains(byte)) {
                Some(b'#') => return Poll::Ready(Err(io::ErrorKind::InvalidData.into())),
                found => self.is_in_request_line = found.is_none(),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Screened<'_, S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        match self.is_muted() {
            true => Poll::Ready(Ok(bytes.len())),
            false => Pin::new(&mut self.stream).poll_write(context, bytes),
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.is_muted() {
            true => Poll::Ready(Ok(())),
            false => Pin::new(&mut self.stream).poll_shutdown(context),
        }
    }
}
