//! What the API's handlers are given, and what is done around each of them.

use std::sync::{Arc, OnceLock};

use axum::extract::{FromRef, FromRequestParts, Request, State};
use axum::http::Method;
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::Response;
use tokio::sync::oneshot;

use crate::appliance::Remote;
use crate::error::{Code, Error, Result};
use crate::events::Events;

/// A handler takes from it a [`Remote`], or `State<Events>`.
#[derive(Clone)]
pub struct Context {
    /// Empty while the appliance starts.
    remote: Arc<OnceLock<Remote>>,
    events: Events,
}

impl Context {
    pub fn new(remote: Arc<OnceLock<Remote>>, events: Events) -> Self {
        Self { remote, events }
    }
}

impl FromRequestParts<Context> for Remote {
    type Rejection = Error;

    async fn from_request_parts(_: &mut Parts, context: &Context) -> Result<Self> {
        let starting = || Code::Unavailable.because("the appliance is starting");
        context.remote.get().cloned().ok_or_else(starting)
    }
}

impl FromRef<Context> for Events {
    fn from_ref(context: &Context) -> Self {
        context.events.clone()
    }
}

/// Refuses every call while the appliance starts or stops, and answers a change only once its
/// events are saved.
pub async fn around_call(
    remote: Remote,
    State(events): State<Events>,
    request: Request,
    handler: Next,
) -> Result<Response> {
    remote.check_running()?;
    // What a caller has done or been shown should be in the history after a kill too.
    let must_save = request.method() != Method::GET || request.uri().path() == "/v1/events";
    let response = handler.run(request).await;
    if must_save {
        // The change was made, so it is answered even if the wait cannot be.
        let _ = on_own_thread(move || events.wait_until_saved()).await;
    }
    Ok(response)
}

/// For work that blocks, since all of a listener's connections share one thread. Tokio's
/// `spawn_blocking` panics when the system has no thread to give, and that would end the process.
pub async fn on_own_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    let (sender, outcome) = oneshot::channel();
    std::thread::Builder::new()
        .spawn(move || drop(sender.send(work())))
        .map_err(|error| Code::Unavailable.because(format!("cannot start a thread: {error}")))?;
    Ok(outcome.await.expect("a panic ends the process"))
}
