//! As much HTTP/1.1 as the control socket and the metrics port need: one request per connection.

use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::net::sockopt::{Timeout, set_socket_timeout};
use serde::Serialize;

use crate::error::{Code, Error, Result};

const MAX_CONNECTIONS: usize = 32;
const MAX_HEAD_BYTES: usize = 8 << 10;
const MAX_HEADERS: usize = 64;
const MAX_BODY_BYTES: usize = 64 << 10;
/// For the whole of a request to arrive, and again for the whole of its response to leave.
const TRANSFER_TIME: Duration = Duration::from_secs(5);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, PartialEq, Eq)]
pub struct Request {
    pub method: String,
    pub path: String,
    pub body: Vec<u8>,
}

pub struct Response {
    pub status: &'static str,
    pub content_type: &'static str,
    pub body: String,
}

impl Response {
    pub fn json(value: &impl Serialize) -> Self {
        let body = serde_json::to_string(value).expect("our answers are JSON") + "\n";
        Self { status: "200 OK", content_type: "application/json", body }
    }

    fn send(&self, stream: &mut impl Write) -> io::Result<()> {
        let Self { status, content_type, body } = self;
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\n\
             Connection: close\r\n\r\n",
            body.len()
        );
        stream.write_all((head + body).as_bytes())
    }
}

impl From<Error> for Response {
    fn from(error: Error) -> Self {
        let status = error.code.http_status();
        Self { status, ..Self::json(&serde_json::json!({ "error": error })) }
    }
}

/// Answers connections on threads of their own, until the process ends.
pub fn serve<S: AsFd + Read + Write + Send + 'static>(
    mut accept: impl FnMut() -> io::Result<S> + Send + 'static,
    answer: impl Fn(&Request) -> Result<Response> + Send + Sync + 'static,
) -> io::Result<()> {
    let answer = Arc::new(answer);
    let listen = move || loop {
        let Ok(mut stream) = accept() else {
            // Out of descriptors, most likely. The connection waits in the backlog.
            std::thread::sleep(ACCEPT_PAUSE);
            continue;
        };
        if Arc::strong_count(&answer) > MAX_CONNECTIONS {
            let why = format!("more than {MAX_CONNECTIONS} control connections are open");
            let _ =
                Response::from(Code::Unavailable.because(why)).send(&mut Timed::new(&mut stream));
            continue;
        }
        let answer = answer.clone();
        let _ = std::thread::Builder::new().spawn(move || {
            let request = read_request(&mut Timed::new(&mut stream));
            let response = request.and_then(|request| answer(&request));
            let _ = response.unwrap_or_else(Response::from).send(&mut Timed::new(&mut stream));
        });
    };
    std::thread::Builder::new().name("control".into()).spawn(listen).map(drop)
}

/// A socket with one deadline for all its reads and writes, so that a trickle cannot hold it.
struct Timed<'a, S> {
    stream: &'a mut S,
    deadline: Instant,
}

impl<'a, S: AsFd> Timed<'a, S> {
    fn new(stream: &'a mut S) -> Self {
        Self { stream, deadline: Instant::now() + TRANSFER_TIME }
    }

    fn arm(&self, direction: Timeout) -> io::Result<()> {
        let left = self.deadline.checked_duration_since(Instant::now());
        let left = left.ok_or(io::ErrorKind::WouldBlock)?;
        Ok(set_socket_timeout(&self.stream, direction, Some(left))?)
    }
}

impl<S: AsFd + Read> Read for Timed<'_, S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.arm(Timeout::Recv)?;
        self.stream.read(buffer)
    }
}

impl<S: AsFd + Write> Write for Timed<'_, S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.arm(Timeout::Send)?;
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn read_request(stream: &mut impl Read) -> Result<Request> {
    let mut bytes = Vec::new();
    let mut buffer = [0; 4096];
    loop {
        match stream.read(&mut buffer) {
            Ok(count @ 1..) => bytes.extend_from_slice(&buffer[..count]),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            _ => return Err(Code::Invalid.because("the request did not arrive whole and in time")),
        }
        if let Some(request) = parse(&bytes).map_err(|why| Code::Invalid.because(why))? {
            return Ok(request);
        }
    }
}

/// The request that `bytes` start with, once all of it is there.
fn parse(bytes: &[u8]) -> Result<Option<Request>, String> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut head = httparse::Request::new(&mut headers);
    let parsed = head.parse(&bytes[..bytes.len().min(MAX_HEAD_BYTES)]);
    let body_start = match parsed.map_err(|error| format!("this is not HTTP: {error}"))? {
        httparse::Status::Complete(length) => length,
        httparse::Status::Partial if bytes.len() < MAX_HEAD_BYTES => return Ok(None),
        httparse::Status::Partial => {
            return Err(format!("a request's head may be at most {MAX_HEAD_BYTES} bytes"));
        }
    };
    let header = |name| head.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
    if header("transfer-encoding").is_some() {
        return Err("send the body with a Content-Length, not in chunks".into());
    }
    let length = header("content-length").map_or(Some(0), |header| {
        str::from_utf8(header.value).ok()?.parse().ok().filter(|&length| length <= MAX_BODY_BYTES)
    });
    let length = length.ok_or(format!("a request's body may be at most {MAX_BODY_BYTES} bytes"))?;
    Ok(bytes.get(body_start..body_start + length).map(|body| Request {
        method: head.method.unwrap_or_default().to_owned(),
        path: head.path.unwrap_or_default().to_owned(),
        body: body.to_owned(),
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    const WHOLE: &[u8] = b"PUT /v1/volumes/a HTTP/1.1\r\ncontent-LENGTH: 2\r\n\r\n{}";

    #[test]
    fn a_request_is_taken_only_when_it_is_whole() {
        for length in 0..WHOLE.len() {
            assert_eq!(parse(&WHOLE[..length]), Ok(None));
        }
        let expected =
            Request { method: "PUT".into(), path: "/v1/volumes/a".into(), body: b"{}".into() };
        assert_eq!(parse(WHOLE), Ok(Some(expected)));
    }

    #[test]
    fn an_endless_request_is_cut_off() {
        let mut endless = b"GET / HTTP/1.1\r\nA: ".chain(io::repeat(b'a'));
        assert!(read_request(&mut endless).unwrap_err().message.contains("at most 8192"));
        for length in ["65537", "-1", "18446744073709551616"] {
            let head = format!("PUT / HTTP/1.1\r\nContent-Length: {length}\r\n\r\n");
            assert!(parse(head.as_bytes()).unwrap_err().contains("at most 65536"));
        }
    }
}
