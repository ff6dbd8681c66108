//! Sockets and clocks: moves one connection's bytes.

use std::future::poll_fn;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use remora_loop::{self as reactor, Sleep};
use remora_net::{Inbox, Socket, replies_per_send};
use remora_pages::PAGE_BYTES;
use remora_target::stall;

use crate::connection::Connection;
use crate::limits;
use crate::registry::Registry;

/// Two of the largest PDUs, with their headers.
const INBOX_BYTES: usize = 2 * (limits::SEGMENT_BYTES as usize + 2048);
/// How often a connection looks at its deadlines.
const TICK: Duration = Duration::from_secs(3);
/// Replies leave after this many requests, which suits the depth that Linux's initiator has.
const PDUS_PER_SEND: usize = replies_per_send(32, PAGE_BYTES);
/// How many such batches a connection gets before the reactor's other tasks have their turn.
const SENDS_PER_TURN: usize = 8;

pub(crate) async fn serve(
    registry: Rc<Registry>,
    stream: TcpStream,
    advertise: Option<String>,
) -> io::Result<()> {
    let (peer, local) = (stream.peer_addr()?, stream.local_addr()?);
    let reached = SocketAddr::new(local.ip().to_canonical(), local.port());
    let portal = advertise.unwrap_or_else(|| reached.to_string());
    let Some(connection) = Connection::open(registry, peer, portal, reactor::now()) else {
        return Ok(());
    };
    let (socket, inbox) = (stall::open(stream)?, Inbox::new(INBOX_BYTES));
    let mut pump = Pump { connection, socket, inbox, tick: reactor::sleep(TICK) };
    let ending = poll_fn(|context| pump.poll(context)).await;
    let Pump { mut connection, socket, inbox, .. } = pump;
    connection.close();
    if matches!(ending, Ok(Ending::Orderly)) {
        stall::linger(&socket, inbox, connection.outbox()).await;
    }
    drop(socket);
    poll_fn(|context| connection.poll_drained(context)).await;
    Ok(())
}

enum Ending {
    Abrupt,
    Orderly,
}

struct Pump {
    connection: Connection,
    socket: Socket,
    inbox: Inbox,
    tick: Sleep,
}

impl Pump {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Ending>> {
        // What a host sent before it hung up, it may by now have sent again on another path.
        if self.socket.has_hung_up() {
            return Poll::Ready(Ok(Ending::Abrupt));
        }
        let now = reactor::now();
        while Pin::new(&mut self.tick).poll(context).is_ready() {
            self.connection.check_deadlines(now);
            self.tick = reactor::sleep(TICK);
        }
        for _ in 0..SENDS_PER_TURN {
            let taken = self.connection.receive(self.inbox.bytes(), PDUS_PER_SEND, now);
            self.inbox.consume(taken);
            let was_paused = !self.connection.wants_input();
            self.connection.poll(context, now);
            if self.connection.is_cut() {
                return Poll::Ready(Ok(Ending::Abrupt));
            }
            let sent_before = self.connection.outbox().sent();
            let flushed = self.connection.outbox().poll_flush(context, &self.socket)?;
            if flushed.is_ready() && self.connection.has_said_all() {
                return Poll::Ready(Ok(Ending::Orderly));
            }
            // Sending frees buffers, and the end of a wait lets the inbox be parsed again.
            let has_sent = self.connection.outbox().sent() != sent_before;
            if taken > 0 || has_sent || (was_paused && self.connection.wants_input()) {
                continue;
            }
            if was_paused || !self.connection.wants_input() {
                return Poll::Pending;
            }
            if ready!(self.inbox.poll_receive(context, &self.socket))? == 0 {
                return Poll::Ready(Ok(Ending::Abrupt));
            }
        }
        context.waker().wake_by_ref();
        Poll::Pending
    }
}
