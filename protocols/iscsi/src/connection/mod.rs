//! One connection, from its first byte to its last. It touches neither sockets nor clocks.

mod data_out;
mod discovery;
mod jobs;
mod management;
mod sender;
mod session;
mod task;
mod tasks;

use std::net::SocketAddr;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use remora_loop::sync::Listener;
use remora_loop::{Instant, LocalFuture};
use remora_net::Outbox;
use remora_target::stall::Progress;
use remora_target::{Nexus, Protocol};

use crate::handle::ConnectionHandle;
use crate::limits;
use crate::login::{Login, Refusal};
use crate::registry::Registry;
use crate::wire::{Digests, Header, Pdu, opcode};
use sender::Sender;
use session::Session;

/// The target's end of a connection, which at error recovery level 0 is a whole session.
///
/// Give it bytes with [`receive`](Self::receive), let it work with [`poll`](Self::poll), and send
/// what is in its [`outbox`](Self::outbox).
pub struct Connection {
    registry: Rc<Registry>,
    handle: Rc<ConnectionHandle>,
    cut: Listener,
    portal: String,
    phase: Phase,
    sender: Sender,
    /// From the login to a volume until the operator has been told of its end.
    nexus: Option<Nexus>,
    opened: Instant,
    /// How well the host keeps up with the outbox, and how much had been sent at the last check.
    reading: Progress,
    sent: u64,
}

enum Phase {
    Login(Box<Login>),
    /// The last login response waits for earlier sessions to be fenced.
    Admitting(Box<Login>, LocalFuture<Result<(), Refusal>>),
    FullFeature(Box<Session>),
    Refused,
}

impl Connection {
    /// A connection from `peer`, whose discovery names `portal`. `None` once the target has stopped.
    pub(crate) fn open(
        registry: Rc<Registry>,
        peer: SocketAddr,
        portal: String,
        now: Instant,
    ) -> Option<Self> {
        let handle = registry.register(peer)?;
        let (cut, phase, sender) =
            (handle.cut_listener(), Phase::Login(Box::default()), Sender::default());
        let (nexus, opened, reading, sent) = (None, now, Progress::new(now), 0);
        Some(Self { registry, handle, cut, portal, phase, sender, nexus, opened, reading, sent })
    }

    /// Acts on up to `max_pdus` whole PDUs at the start of `bytes`. Returns their length.
    pub fn receive(&mut self, bytes: &[u8], max_pdus: usize, now: Instant) -> usize {
        let mut taken = 0;
        for _ in 0..max_pdus {
            if !self.wants_input() {
                break;
            }
            let parameters = &self.sender.parameters;
            match (
                parameters.digests.parse(&bytes[taken..], self.sender.segment_bytes),
                &mut self.phase,
            ) {
                (Ok(None), _) => break,
                (Ok(Some(pdu)), Phase::FullFeature(session)) => {
                    taken += pdu.wire_bytes;
                    session.receive(&pdu, &mut self.sender, now);
                }
                (Ok(Some(pdu)), _) => {
                    taken += pdu.wire_bytes;
                    self.receive_login(&pdu);
                }
                (Err(error), Phase::FullFeature(session)) => {
                    session.lose_framing(error, &mut self.sender)
                }
                (Err(_), _) => self.refuse(Refusal::InitiatorError),
            }
        }
        taken
    }

    /// Does all that can be done now, and has the task woken when there is more.
    pub fn poll(&mut self, context: &mut Context<'_>, now: Instant) {
        if Pin::new(&mut self.cut).poll(context).is_ready() {
            return;
        }
        if let Phase::Admitting(_, admitted) = &mut self.phase {
            match admitted.as_mut().poll(context) {
                Poll::Ready(Ok(())) => self.open_session(now),
                Poll::Ready(Err(refusal)) => self.refuse(refusal),
                Poll::Pending => {}
            }
        }
        if let Phase::FullFeature(session) = &mut self.phase {
            session.poll(context, &mut self.sender, now);
        }
    }

    /// What waits to be sent.
    pub fn outbox(&mut self) -> &mut Outbox {
        &mut self.sender.outbox
    }

    /// Whether [`receive`](Self::receive) would take a PDU. I/O in progress never makes this false.
    pub fn wants_input(&self) -> bool {
        let is_listening = match &self.phase {
            Phase::Login(_) => true,
            Phase::FullFeature(session) => session.is_listening(),
            Phase::Admitting(..) | Phase::Refused => false,
        };
        is_listening && !self.is_cut() && self.sender.backlog() < limits::BACKLOG_BYTES
    }

    /// Whether the connection is to be closed once the outbox is empty.
    pub fn has_said_all(&self) -> bool {
        match &self.phase {
            Phase::FullFeature(session) => session.has_said_all(),
            phase => matches!(phase, Phase::Refused),
        }
    }

    /// Whether the connection is to be closed at once.
    pub fn is_cut(&self) -> bool {
        !self.handle.is_live()
    }

    /// Pings a silent host, and cuts a stalled one. Call it every few seconds.
    pub fn check_deadlines(&mut self, now: Instant) {
        let outbox = &self.sender.outbox;
        self.reading.advance(outbox.sent() - self.sent, now);
        self.sent = outbox.sent();
        if outbox.is_empty() {
            self.reading = Progress::new(now);
        }
        let fault = match &mut self.phase {
            _ if self.reading.has_stalled(now) => Some("it has stopped reading"),
            Phase::FullFeature(session) => session.check_deadlines(&mut self.sender, now),
            _ => (now - self.opened >= limits::LOGIN_TIME).then_some("it did not log in in time"),
        };
        if let Some(fault) = fault {
            tracing::warn!(peer = %self.handle.peer(), "dropped an iSCSI host: {fault}");
            drop(self.handle.cut(fault));
        }
    }

    /// Ends the connection: nothing more is submitted or sent.
    pub fn close(&mut self) {
        drop(self.handle.cut("the connection was closed"));
        if let Phase::FullFeature(session) = &mut self.phase {
            session.close();
            let reason = session.ending().or(self.handle.close_reason());
            if let Some((nexus, reason)) = self.nexus.take().zip(reason) {
                nexus.detached(reason);
            }
        }
    }

    /// After [`close`](Self::close), waits until the block layer has let go of every buffer.
    pub fn poll_drained(&mut self, context: &mut Context<'_>) -> Poll<()> {
        match &mut self.phase {
            Phase::FullFeature(session) => session.poll_drained(context, &mut self.sender),
            _ => Poll::Ready(()),
        }
    }

    fn receive_login(&mut self, pdu: &Pdu<'_>) {
        let Phase::Login(mut login) = std::mem::replace(&mut self.phase, Phase::Refused) else {
            unreachable!("no other phase before the full feature one wants input")
        };
        // What does not even begin as a login is not iSCSI, and gets no answer (section 6.3).
        if pdu.header.opcode() != opcode::LOGIN && self.sender.outbox.queued() == 0 {
            return;
        }
        let registry = self.registry.clone();
        match login.receive(pdu.header, pdu.data, &registry.access(), registry.blocks()) {
            Ok(None) => {
                let (header, text) = login.respond(0);
                self.send_login(header, &text);
                self.phase = Phase::Login(login);
            }
            Ok(Some(identity)) => {
                let admitted = self.registry.clone().admit(self.handle.clone(), identity);
                self.phase = Phase::Admitting(login, Box::pin(admitted));
            }
            Err(refusal) => {
                self.phase = Phase::Login(login);
                self.refuse(refusal);
            }
        }
    }

    fn refuse(&mut self, refusal: Refusal) {
        if let Phase::Login(mut login) | Phase::Admitting(mut login, _) =
            std::mem::replace(&mut self.phase, Phase::Refused)
        {
            let volume = login.volume_name(self.registry.blocks());
            let host = login.initiator().unwrap_or_default().to_ascii_lowercase();
            let (events, peer) = (self.registry.events(), self.handle.peer());
            events.nexus(Protocol::Iscsi, &host, peer, &volume).refused(refusal);
            self.send_login(login.refuse(refusal), &[]);
        }
    }

    fn open_session(&mut self, now: Instant) {
        let Phase::Admitting(mut login, _) = std::mem::replace(&mut self.phase, Phase::Refused)
        else {
            unreachable!("only a login that was let in opens a session")
        };
        let tsih =
            u16::try_from(self.handle.serial() % u64::from(u16::MAX)).expect("a remainder") + 1;
        let (header, text) = login.respond(tsih);
        self.send_login(header, &text);
        self.sender.begin_session(&login);
        let portal = std::mem::take(&mut self.portal);
        let session = Session::new(&self.registry, &self.handle, portal, now);
        self.phase = Phase::FullFeature(Box::new(session));
        self.nexus = self.handle.nexus(self.registry.events());
        self.nexus.clone().into_iter().for_each(Nexus::attached);
    }

    fn send_login(&mut self, header: Header, text: &[u8]) {
        Digests::default().encode(header, text, |piece| self.sender.outbox.push_bytes(piece));
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.registry.unregister(&self.handle);
    }
}
