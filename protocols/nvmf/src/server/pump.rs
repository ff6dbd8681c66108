//! The task that moves bytes between one socket and its [`Connection`], and keeps its time.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::net::TcpStream;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use remora_loop::{self as reactor, Instant, Sleep};
use remora_net::{Inbox, Socket};
use remora_target::placement::Placement;
use remora_target::stall;

use crate::connection::{Connection, Ending};
use crate::resources::Resources;
use crate::transport::Path;

const INBOX_BYTES: usize = 64 << 10;
/// Data of at least this length is worth a system call of its own, to spare a copy.
const DIRECT_BYTES: usize = 8 << 10;
/// How often one connection receives before the reactor's other tasks have their turn.
const RECEIVES_PER_TURN: usize = 4;

/// The address that discovery gives for a listener, where hosts reach it through NAT.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Advertise {
    /// An IP address, without brackets.
    pub host: String,
    /// The port, if it is not the listener's own.
    pub port: Option<u16>,
}

struct Pump {
    socket: Socket,
    inbox: Inbox,
    connection: Connection,
    next_second: Sleep,
    placement: Placement,
}

pub(super) async fn run(
    resources: Rc<Resources>,
    stream: TcpStream,
    advertise: Option<Advertise>,
    placement: Placement,
) {
    let Ok((socket, path)) = prepare(stream, advertise) else { return };
    let peer = path.peer;
    let waker = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
    let mut pump = Pump {
        socket,
        inbox: Inbox::new(INBOX_BYTES),
        connection: Connection::open(resources, path, waker),
        next_second: next_second(),
        placement,
    };
    let Err(ending) = poll_fn(|context| pump.poll(context)).await;
    match ending {
        Ending::HungUp | Ending::Dismissed => tracing::debug!(%peer, "NVMe connection: {ending}"),
        _ => tracing::warn!(%peer, "closing an NVMe connection: {ending}"),
    }
    // The connection counts until what it submitted has ended.
    let Pump { socket, inbox, connection, placement: _counted, .. } = pump;
    let must_linger = matches!(ending, Ending::Fault(_)) || connection.has_given_up();
    let (mut outbox, drained) = connection.close();
    let closing = async move {
        if must_linger {
            stall::linger(&socket, inbox, &mut outbox).await;
        }
    };
    closing.await;
    drained.await;
}

/// Every connection ticks at the same moment, so that an idle reactor wakes once for all of them.
fn next_second() -> Sleep {
    let seconds = reactor::now().since_start().as_secs();
    reactor::sleep_until(Instant::default() + Duration::from_secs(seconds + 1))
}

fn prepare(stream: TcpStream, advertise: Option<Advertise>) -> io::Result<(Socket, Path)> {
    let reached = stream.local_addr()?;
    let Advertise { host, port } = advertise
        .unwrap_or_else(|| Advertise { host: reached.ip().to_canonical().to_string(), port: None });
    let path = Path { peer: stream.peer_addr()?, host, port: port.unwrap_or(reached.port()) };
    Ok((stall::open(stream)?, path))
}

impl Pump {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<Infallible, Ending>> {
        // What a host sent before it hung up, it may by now have sent again elsewhere.
        if self.socket.has_hung_up() {
            return Poll::Ready(Err(Ending::HungUp));
        }
        while Pin::new(&mut self.next_second).poll(context).is_ready() {
            self.next_second = next_second();
            self.connection.tick()?;
        }
        self.work(context)?;
        for _ in 0..RECEIVES_PER_TURN {
            if self.connection.is_paused() {
                return Poll::Pending;
            }
            if ready!(self.receive(context)).unwrap_or(0) == 0 {
                return Poll::Ready(Err(Ending::HungUp));
            }
            self.work(context)?;
        }
        context.waker().wake_by_ref();
        Poll::Pending
    }

    /// Does all that can be done without more input. Replies leave a batch at a time.
    fn work(&mut self, context: &mut Context<'_>) -> Result<(), Ending> {
        loop {
            let (taken, more) = self.connection.advance(context, self.inbox.bytes())?;
            self.inbox.consume(taken);
            if self.connection.is_admin_queue() {
                self.placement.set_idle();
            }
            let outbox = self.connection.outbox();
            if !outbox.is_empty()
                && let Poll::Ready(Err(_)) = outbox.poll_flush(context, &self.socket)
            {
                return Err(Ending::HungUp);
            }
            if !(self.connection.handle_sent() || more) {
                return Ok(());
            }
        }
    }

    fn receive(&mut self, context: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let Self { socket, inbox, connection, .. } = self;
        match connection.wanted_data() {
            Some((payload, wanted)) if wanted >= DIRECT_BYTES && inbox.bytes().is_empty() => {
                let count = ready!(inbox.poll_receive_payload(context, socket, payload, wanted))?;
                connection.handle_placed_data(count);
                Poll::Ready(Ok(count))
            }
            _ => inbox.poll_receive(context, socket),
        }
    }
}
