//! Which request does what. docs/api.md is the contract.

use std::rc::Rc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::http::{Request, Response};
use super::metrics;
use crate::appliance::Remote;
use crate::error::{Code, Result};
use crate::events::Events;
use crate::node::Node;

/// Answers a request on the control socket.
pub fn answer(remote: &Remote, events: &Events, request: &Request) -> Result<Response> {
    remote.check_running()?;
    let response = route(remote, events, request);
    // What a caller has done or been shown should be in the history after a kill too.
    if request.method != "GET" || request.path == "/v1/events" {
        events.wait_until_saved();
    }
    response
}

fn route(remote: &Remote, events: &Events, request: &Request) -> Result<Response> {
    let Some(path) = request.path.strip_prefix("/v1/") else { return scrape(remote, request) };
    let segments: Vec<&str> = path.split('/').collect();
    let name = segments.get(1).copied().unwrap_or_default().to_owned();
    match (request.method.as_str(), &segments[..]) {
        ("GET", ["status"]) => ask(remote, async |node| Ok(node.status().await)),
        ("GET", ["events"]) => Ok(Response::json(&events.list()?)),
        ("GET", ["workload"]) => ask(remote, async |node| Ok(node.reporter().workload().await)),
        ("GET", ["volumes"]) => ask(remote, async |node| Ok(node.reporter().volumes().await)),
        ("GET", ["volumes", _]) => {
            ask(remote, async move |node| node.reporter().volume(&name).await)
        }
        ("PUT", ["volumes", _]) => {
            tell(remote, request, async move |node, body| node.volumes().create(&name, body).await)
        }
        ("PATCH", ["volumes", _]) => {
            tell(remote, request, async move |node, body| node.volumes().resize(&name, body).await)
        }
        ("DELETE", ["volumes", _]) => {
            ask(remote, async move |node| node.volumes().delete(&name).await)
        }
        ("POST", ["volumes", _, "hints"]) => {
            tell(remote, request, async move |node, body| node.volumes().hint(&name, body).await)
        }
        ("POST", ["drives", "add"]) => {
            tell(remote, request, async |node, body| node.arrays().add_drive(body).await)
        }
        ("POST", ["drives", "fail"]) => {
            tell(remote, request, async |node, body| node.arrays().fail_drive(body).await)
        }
        ("POST", ["scrub"]) => {
            tell(remote, request, async |node, body| node.arrays().scrub(body).await)
        }
        ("PUT", ["rate-limit"]) => {
            tell(remote, request, async |node, body| node.arrays().set_rate_limit(body))
        }
        ("POST", ["reload"]) => Ok(Response::json(&remote.reload(events)?)),
        _ => Err(no_such_call(request)),
    }
}

/// Answers a request on the metrics port, where nothing can be changed.
pub fn scrape(remote: &Remote, request: &Request) -> Result<Response> {
    if request.method != "GET" || request.path.split('?').next() != Some("/metrics") {
        return Err(no_such_call(request));
    }
    let body = metrics::render(&remote.status()?);
    Ok(Response { status: "200 OK", content_type: "text/plain; version=0.0.4", body })
}

fn no_such_call(request: &Request) -> crate::error::Error {
    Code::Invalid.because(format!("there is no call {} {}", request.method, request.path))
}

fn ask<T: Serialize + Send + 'static>(
    remote: &Remote,
    work: impl AsyncFnOnce(Rc<Node>) -> Result<T> + Send + 'static,
) -> Result<Response> {
    Ok(Response::json(&remote.on_node(work)??))
}

/// As [`ask`], with the request's body. An empty body is an empty object.
fn tell<B: DeserializeOwned + Send + 'static, T: Serialize + Send + 'static>(
    remote: &Remote,
    request: &Request,
    work: impl AsyncFnOnce(Rc<Node>, B) -> Result<T> + Send + 'static,
) -> Result<Response> {
    let body = serde_json::from_slice(if request.body.is_empty() { b"{}" } else { &request.body })
        .map_err(|error| Code::Invalid.because(format!("the request's body is wrong: {error}")))?;
    ask(remote, async move |node| work(node, body).await)
}
