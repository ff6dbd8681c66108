//! What every call has in common: how its request is read, and how its answer and errors are sent.

use std::convert::Infallible;

use axum::body::{Body, Bytes, HttpBody, to_bytes};
use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::header::{CONTENT_TYPE, TRANSFER_ENCODING};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::middleware::map_request;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout_at};

use crate::error::{Code, Error, Result};

pub const MAX_BODY_BYTES: usize = 64 << 10;

/// When the whole of a request must have arrived. The connection adds it to each.
#[derive(Clone, Copy)]
pub struct Deadline(pub Instant);

/// A request's method and target, as they were sent.
#[derive(Clone)]
pub struct RequestLine(String);

/// A body in JSON. In a request, an empty body is an empty object.
pub struct Json<T>(pub T);

/// The one `{name}` in a route's path.
pub struct Name(pub String);

/// Puts the checks that every request passes in front of `routes`.
pub fn checked(routes: Router) -> Router {
    // A layer on `routes` themselves would run after a route had been chosen.
    Router::new()
        .fallback_service(routes)
        .layer(map_request(take_literally))
        .layer(map_request(read_whole))
}

/// The handler for a path or a method that has none.
pub async fn no_such_call(Extension(RequestLine(line)): Extension<RequestLine>) -> Error {
    Code::Invalid.because(format!("there is no call {line}"))
}

pub fn incomplete() -> Error {
    Code::Invalid.because("the request did not arrive whole and in time")
}

/// Nothing is done about a request until all of it is there.
async fn read_whole(
    Extension(Deadline(deadline)): Extension<Deadline>,
    request: Request,
) -> Result<Request> {
    let (head, body) = request.into_parts();
    if head.headers.contains_key(TRANSFER_ENCODING) {
        return Err(Code::Invalid.because("send the body with a Content-Length, not in chunks"));
    }
    if body.size_hint().lower() > MAX_BODY_BYTES as u64 {
        let why = format!("a request's body may be at most {MAX_BODY_BYTES} bytes");
        return Err(Code::Invalid.because(why));
    }
    match timeout_at(deadline, to_bytes(body, MAX_BODY_BYTES)).await {
        Ok(Ok(bytes)) => Ok(Request::from_parts(head, Body::from(bytes))),
        _ => Err(incomplete()),
    }
}

/// Axum would drop a query, decode a name, and answer HEAD as GET. But an option that we do not
/// know is never ignored: `DELETE /v1/volumes/logs?dry_run=1` must not delete `logs`.
async fn take_literally(mut request: Request) -> Result<Request> {
    let target = request.uri().path_and_query().map_or("", |it| it.as_str()).to_owned();
    let line = RequestLine(format!("{} {target}", request.method()));
    if request.method() == Method::HEAD {
        return Err(no_such_call(Extension(line)).await);
    }
    if target.starts_with("/v1/") {
        let Ok(escaped) = target.replace('%', "%25").replace('?', "%3F").parse() else {
            return Err(no_such_call(Extension(line)).await);
        };
        *request.uri_mut() = escaped;
    }
    request.extensions_mut().insert(line);
    Ok(request)
}

impl<S: Send + Sync> FromRequestParts<S> for Name {
    type Rejection = Infallible;

    /// It is empty if the path ends where the name should be.
    async fn from_request_parts(head: &mut Parts, state: &S) -> Result<Self, Infallible> {
        let name = Path::from_request_parts(head, state).await;
        Ok(Self(name.map(|Path(name)| name).unwrap_or_default()))
    }
}

impl<S: Send + Sync, T: DeserializeOwned> FromRequest<S> for Json<T> {
    type Rejection = Error;

    async fn from_request(request: Request, state: &S) -> Result<Self> {
        let body = Bytes::from_request(request, state).await.map_err(|_| incomplete())?;
        serde_json::from_slice(if body.is_empty() { b"{}" } else { &body })
            .map(Self)
            .map_err(|error| Code::Invalid.because(format!("the request's body is wrong: {error}")))
    }
}

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, "application/json")], to_line(&self.0)).into_response()
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        (status_of(self.code), [(CONTENT_TYPE, "application/json")], body_of(&self)).into_response()
    }
}

pub fn status_of(code: Code) -> StatusCode {
    match code {
        Code::Invalid => StatusCode::BAD_REQUEST,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::Refused => StatusCode::CONFLICT,
        Code::NoSpace => StatusCode::INSUFFICIENT_STORAGE,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        Code::Unhealthy | Code::Failed => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

pub fn body_of(error: &Error) -> String {
    to_line(&serde_json::json!({ "error": error }))
}

fn to_line(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("our answers are JSON") + "\n"
}
