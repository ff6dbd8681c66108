//! Which request does what. docs/api.md is the contract.
//!
//! A call is a line in [`calls`] and a handler below. Handlers share a thread, so one that blocks
//! does that [`on_own_thread`].

use std::sync::{Arc, OnceLock};

use axum::Router;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::middleware::from_fn_with_state;
use axum::response::IntoResponse;
use axum::routing::{get, post, put};
use remora_raid::Destruction;

use super::context::{Context, around_call, on_own_thread};
use super::http::{self, Json, Name, no_such_call};
use super::metrics;
use crate::appliance::Remote;
use crate::error::Result;
use crate::events::{Event, Events};
use crate::requests::{
    Accepted, AddDrive, ArrayNames, CreateArray, Deleted, DestroyArray, GrowArray, Hint, Hinted,
    NewSize, NewVolume, RateLimit, ReplaceDrive, Scrub, VolumeWorkload, WhichDrive,
};
use crate::status::{ArrayStatus, Status, VolumeStatus};

type Answer<T> = Result<Json<T>>;

fn calls() -> Router<Context> {
    let volume = get(show_volume).put(create_volume).patch(resize_volume).delete(delete_volume);
    Router::new()
        .route("/metrics", get(scrape))
        .route("/v1/status", get(status))
        .route("/v1/events", get(events))
        .route("/v1/workload", get(workload))
        .route("/v1/volumes", get(list_volumes))
        // An empty name gets the answer of any other that no volume can have.
        .route("/v1/volumes/", volume.clone())
        .route("/v1/volumes/{name}", volume)
        .route("/v1/volumes/{name}/hints", post(hint))
        .route("/v1/drives/add", post(add_drive))
        .route("/v1/drives/fail", post(fail_drive))
        .route("/v1/drives/replace", post(replace_drive))
        .route("/v1/drives/remove", post(remove_drive))
        .route("/v1/arrays", get(list_arrays))
        .route("/v1/arrays/create", post(create_array))
        .route("/v1/arrays/grow", post(grow_array))
        .route("/v1/arrays/destroy", post(destroy_array))
        .route("/v1/scrub", post(scrub))
        .route("/v1/scrub/stop", post(stop_scrub))
        .route("/v1/rate-limit", put(set_rate_limit))
        .route("/v1/reload", post(reload))
}

/// What the control socket answers. `remote` is set once the appliance has started.
pub fn control(remote: Arc<OnceLock<Remote>>, events: Events) -> Router {
    let context = Context::new(remote, events);
    let calls = calls().fallback(no_such_call).method_not_allowed_fallback(no_such_call);
    http::checked(calls.layer(from_fn_with_state(context.clone(), around_call)).with_state(context))
}

/// What the metrics port answers, where nothing can be changed.
pub fn metrics_only(remote: Remote) -> Router {
    let calls = Router::new().route("/metrics", get(move || scrape(remote)));
    http::checked(calls.fallback(no_such_call).method_not_allowed_fallback(no_such_call))
}

async fn scrape(remote: Remote) -> Result<impl IntoResponse> {
    Ok(([(CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::render(remote.status().await?)))
}

async fn status(remote: Remote) -> Answer<Status> {
    remote.status().await.map(Json)
}

async fn events(State(events): State<Events>) -> Answer<Vec<Event>> {
    on_own_thread(move || events.list()).await?.map(Json)
}

async fn workload(remote: Remote) -> Answer<Vec<VolumeWorkload>> {
    remote.on_node(async |node| Ok(node.reporter().workload().await)).await.map(Json)
}

async fn list_volumes(remote: Remote) -> Answer<Vec<VolumeStatus>> {
    remote.on_node(async |node| Ok(node.reporter().volumes().await)).await.map(Json)
}

async fn show_volume(remote: Remote, Name(name): Name) -> Answer<VolumeStatus> {
    remote.on_node(async move |node| node.reporter().volume(&name).await).await.map(Json)
}

async fn create_volume(
    remote: Remote,
    Name(name): Name,
    Json(body): Json<NewVolume>,
) -> Answer<VolumeStatus> {
    remote.on_node(async move |node| node.volumes().create(&name, body).await).await.map(Json)
}

async fn resize_volume(
    remote: Remote,
    Name(name): Name,
    Json(body): Json<NewSize>,
) -> Answer<VolumeStatus> {
    remote.on_node(async move |node| node.volumes().resize(&name, body).await).await.map(Json)
}

async fn delete_volume(remote: Remote, Name(name): Name) -> Answer<Deleted> {
    remote.on_node(async move |node| node.volumes().delete(&name).await).await.map(Json)
}

async fn hint(remote: Remote, Name(name): Name, Json(body): Json<Hint>) -> Answer<Hinted> {
    remote.on_node(async move |node| node.volumes().hint(&name, body).await).await.map(Json)
}

async fn add_drive(remote: Remote, Json(body): Json<AddDrive>) -> Answer<ArrayStatus> {
    remote.on_node(async move |node| node.drives().add(body).await).await.map(Json)
}

async fn fail_drive(remote: Remote, Json(body): Json<WhichDrive>) -> Answer<ArrayStatus> {
    remote.on_node(async move |node| node.drives().fail(body).await).await.map(Json)
}

async fn replace_drive(remote: Remote, Json(body): Json<ReplaceDrive>) -> Answer<ArrayStatus> {
    remote.on_node(async move |node| node.drives().replace(body).await).await.map(Json)
}

async fn remove_drive(remote: Remote, Json(body): Json<WhichDrive>) -> Answer<ArrayStatus> {
    remote.on_node(async move |node| node.drives().remove(body).await).await.map(Json)
}

async fn list_arrays(remote: Remote) -> Answer<ArrayNames> {
    remote.on_node(async |node| Ok(node.arrays().names())).await.map(Json)
}

async fn create_array(remote: Remote, Json(body): Json<CreateArray>) -> Answer<ArrayStatus> {
    remote.on_node(async move |node| node.lineup().create(body).await).await.map(Json)
}

async fn grow_array(remote: Remote, Json(body): Json<GrowArray>) -> Answer<ArrayStatus> {
    remote.on_node(async move |node| node.drives().grow(body).await).await.map(Json)
}

async fn destroy_array(remote: Remote, Json(body): Json<DestroyArray>) -> Answer<Destruction> {
    remote.on_node(async move |node| node.lineup().destroy(body).await).await.map(Json)
}

async fn scrub(remote: Remote, Json(body): Json<Scrub>) -> Answer<ArrayStatus> {
    remote.on_node(async move |node| node.arrays().scrub(body).await).await.map(Json)
}

async fn stop_scrub(remote: Remote, Json(body): Json<Scrub>) -> Answer<ArrayStatus> {
    remote.on_node(async move |node| node.arrays().stop_scrub(body).await).await.map(Json)
}

async fn set_rate_limit(remote: Remote, Json(body): Json<RateLimit>) -> Answer<RateLimit> {
    remote.on_node(async move |node| node.arrays().set_rate_limit(body)).await.map(Json)
}

async fn reload(remote: Remote, State(events): State<Events>) -> Answer<Accepted> {
    on_own_thread(move || remote.reload(&events)).await?.map(Json)
}
