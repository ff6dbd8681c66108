//! One connection, which carries one request, within limits of size and time.
//!
//! `axum::serve` has no such limits, so this drives hyper itself.

use std::error::Error as _;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use futures_lite::FutureExt;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy, sink};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::http::{self, Deadline, MAX_BODY_BYTES};
use super::screened::Screened;
use crate::error::{Code, Error};

const MAX_HEAD_BYTES: usize = 8 << 10;
const MAX_HEADERS: usize = 64;
/// For the whole of a request to arrive, and again for the whole of its response to leave.
const TRANSFER_TIME: Duration = Duration::from_secs(5);

/// What a connection runs over.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for S {}

pub async fn serve(mut stream: impl Stream, routes: Router) {
    let deadline = Deadline(Instant::now() + TRANSFER_TIME);
    let (has_request, answered) = (AtomicBool::new(false), Notify::new());
    let routes = TowerToHyperService::new(routes);
    let service = service_fn(|mut request: hyper::Request<_>| {
        has_request.store(true, Ordering::Relaxed);
        request.extensions_mut().insert(deadline);
        let (answer, answered) = (routes.call(request), &answered);
        async move {
            let response = answer.await;
            answered.notify_one();
            response
        }
    });
    let too_slow = async {
        answered.notified().await;
        sleep(TRANSFER_TIME).await;
        Ok(())
    };
    let screened = TokioIo::new(Screened::new(&mut stream, &has_request));
    let outcome = protocol().serve_connection(screened, service).or(too_slow).await;
    if !has_request.load(Ordering::Relaxed) {
        refuse(&mut stream, why_no_request(outcome)).await;
        let _ = timeout_at(deadline.0, linger(stream)).await;
    }
}

/// Lets a client finish sending a request that was refused at its head. Many read no answer once a
/// write has failed.
async fn linger(mut stream: impl Stream) -> io::Result<u64> {
    stream.shutdown().await?;
    copy(&mut stream.take((MAX_HEAD_BYTES + MAX_BODY_BYTES) as u64), &mut sink()).await
}

/// Answers a connection from which no request was taken, which hyper cannot do.
pub async fn refuse(stream: &mut impl Stream, error: Error) {
    let (status, body) = (http::status_of(error.code), http::body_of(&error));
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\
         Connection: close\r\n\r\n{body}",
        body.len()
    );
    let _ = timeout(TRANSFER_TIME, stream.write_all(response.as_bytes())).await;
}

fn protocol() -> http1::Builder {
    let mut protocol = http1::Builder::new();
    protocol
        .keep_alive(false)
        // A client may shut its side once it has asked, as `nc` does.
        .half_close(true)
        .max_header_size(MAX_HEAD_BYTES)
        .max_headers(MAX_HEADERS)
        .timer(TokioTimer::new())
        .header_read_timeout(TRANSFER_TIME)
        .title_case_headers(true)
        .auto_date_header(false);
    protocol
}

fn why_no_request(outcome: hyper::Result<()>) -> Error {
    let is_screened_out = |error: &hyper::Error| {
        let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>());
        cause.is_some_and(|cause| cause.kind() == io::ErrorKind::InvalidData)
    };
    match outcome {
        Err(error) if is_screened_out(&error) => {
            Code::Invalid.because("this is not HTTP: its first line has a `#`")
        }
        Err(error) if error.is_parse_too_large() => Code::Invalid.because(format!(
            "a request's head may be at most {MAX_HEAD_BYTES} bytes, in {MAX_HEADERS} headers"
        )),
        Err(error) if error.is_parse() => {
            Code::Invalid.because(format!("this is not HTTP: {error}"))
        }
        _ => http::incomplete(),
    }
}

#[cfg(test)]
mod tests {
    use axum::routing::{get, put};
    use tokio::io::duplex;

    use super::*;
    use crate::control::http::Name;

    const LARGE_ANSWER_BYTES: usize = 1 << 20;

    /// Sends `pieces` a second apart, on a clock that moves only when all are waiting. Then it
    /// reads, after `delay`.
    async fn exchange(pieces: &[&str], delay: Duration) -> String {
        let routes = Router::new()
            .route("/v1/echo/{name}", put(async |Name(name), body: String| name + " " + &body))
            .route("/large", get(async || "x".repeat(LARGE_ANSWER_BYTES)))
            .route("/slow", get(async || sleep(10 * TRANSFER_TIME).await));
        let (mut client, server) = duplex(128 << 10);
        tokio::spawn(serve(server, http::checked(routes)));
        for piece in pieces {
            let _ = client.write_all(piece.as_bytes()).await;
            sleep(Duration::from_secs(1)).await;
        }
        sleep(delay).await;
        let mut answer = String::new();
        client.read_to_string(&mut answer).await.unwrap();
        answer
    }

    async fn ask(pieces: &[&str]) -> String {
        exchange(pieces, Duration::ZERO).await
    }

    #[track_caller]
    fn assert_invalid(answer: &str, advice: &str) {
        let (head, body) = answer.split_once("\r\n\r\n").unwrap();
        assert!(head.starts_with("HTTP/1.1 400 Bad Request\r\n"), "{head}");
        let error = &serde_json::from_str::<serde_json::Value>(body).unwrap()["error"];
        assert_eq!(error["code"], "invalid");
        assert!(error["message"].as_str().unwrap().contains(advice), "{error}");
    }

    #[tokio::test(start_paused = true)]
    async fn head_and_body_share_one_deadline() {
        let mut pieces =
            vec!["PUT /v1/echo/a ", "HTTP/1.1\r\n", "content-LENGTH: 2\r\n\r\n", "{", "}"];
        assert!(ask(&pieces).await.ends_with("\r\n\r\na {}"));
        pieces.splice(1..1, ["", ""]);
        assert_invalid(&ask(&pieces).await, "in time");
        assert_invalid(&ask(&[]).await, "in time");
    }

    #[tokio::test(start_paused = true)]
    async fn work_may_take_long_but_its_answer_must_be_read_in_time() {
        assert!(ask(&["GET /slow HTTP/1.1\r\n\r\n"]).await.starts_with("HTTP/1.1 200"));
        let large = ["GET /large HTTP/1.1\r\n\r\n"];
        assert!(ask(&large).await.len() > LARGE_ANSWER_BYTES);
        assert!(exchange(&large, TRANSFER_TIME).await.len() < LARGE_ANSWER_BYTES);
    }

    #[tokio::test(start_paused = true)]
    async fn what_is_beyond_a_limit_is_refused_in_json() {
        let put = |headers: &str| format!("PUT /v1/echo/a HTTP/1.1\r\n{headers}\r\n");
        let of_bytes =
            |bytes: usize| put(&format!("A: {}\r\n", "a".repeat(bytes - put("A: \r\n").len())));
        let with_body = |bytes| put(&format!("Content-Length: {bytes}\r\n")) + &" ".repeat(bytes);
        for request in [of_bytes(8192), put(&"A: a\r\n".repeat(64)), with_body(65536)] {
            assert!(ask(&[&request]).await.starts_with("HTTP/1.1 200"));
        }
        for (request, advice) in [
            (of_bytes(8193), "at most 8192"),
            (put(&"A: a\r\n".repeat(65)), "64 headers"),
            (with_body(65537), "at most 65536"),
            (put("Content-Length: -1\r\n"), "not HTTP"),
            (put("Transfer-Encoding: chunked\r\n"), "not in chunks"),
        ] {
            assert_invalid(&ask(&[&request]).await, advice);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_may_finish_sending_what_is_refused_at_its_head() {
        let (mut client, server) = duplex(1024);
        tokio::spawn(serve(server, http::checked(Router::new())));
        client.write_all(b"PUT /<b> HTTP/1.1\r\nContent-Length: 2\r\n\r\n").await.unwrap();
        let mut answer = String::new();
        client.read_to_string(&mut answer).await.unwrap();
        assert_invalid(&answer, "not HTTP");
        client.write_all(b"{}").await.unwrap();
    }

    #[tokio::test(start_paused = true)]
    async fn a_name_is_never_cut_short() {
        assert_invalid(&ask(&["PUT /v1/echo/a", "#b HTTP/1.1\r\n\r\n"]).await, "`#`");
        let elsewhere = ["PUT /v1/echo/a HTTP/1.1\r\nA: #\r\nContent-Length: 1\r\n\r\n", "#"];
        assert!(ask(&elsewhere).await.ends_with("\r\n\r\na #"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_name_is_taken_as_it_was_sent() {
        for name in ["%61", "%ff", "a?dry_run=1"] {
            let answer = ask(&[&format!("PUT /v1/echo/{name} HTTP/1.1\r\n\r\n")]).await;
            assert!(answer.ends_with(&format!("\r\n\r\n{name} ")), "{answer}");
        }
    }
}
