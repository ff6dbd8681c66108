//! Accepting connections. Each listener has a thread of its own, until the process ends.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::Semaphore;

use super::connection::{self, Stream};
use crate::error::Code;

/// For each listener.
const MAX_CONNECTIONS: usize = 32;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub fn serve_unix(listener: std::os::unix::net::UnixListener, routes: Router) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    start(routes, || {
        let listener = UnixListener::from_std(listener)?;
        Ok(async move || Ok(listener.accept().await?.0))
    })
}

pub fn serve_tcp(listener: std::net::TcpListener, routes: Router) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    start(routes, || {
        let listener = TcpListener::from_std(listener)?;
        Ok(async move || Ok(listener.accept().await?.0))
    })
}

/// `register` hands a listener to the new runtime, and returns the way to accept from it.
fn start<A, S>(routes: Router, register: impl FnOnce() -> io::Result<A>) -> io::Result<()>
where
    A: AsyncFn() -> io::Result<S> + Send + 'static,
    S: Stream,
{
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let accept = runtime.block_on(async { register() })?;
    let run = move || runtime.block_on(accept_for_ever(accept, routes));
    std::thread::Builder::new().name("control".into()).spawn(run).map(drop)
}

async fn accept_for_ever<S: Stream>(accept: impl AsyncFn() -> io::Result<S>, routes: Router) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let Ok(mut stream) = accept().await else {
            // Out of descriptors, most likely. The connection waits in the backlog.
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let Ok(place) = places.clone().try_acquire_owned() else {
            let why = format!("more than {MAX_CONNECTIONS} control connections are open");
            connection::refuse(&mut stream, Code::Unavailable.because(why)).await;
            continue;
        };
        let routes = routes.clone();
        tokio::spawn(async move {
            connection::serve(stream, routes).await;
            drop(place);
        });
    }
}
