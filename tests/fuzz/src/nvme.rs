//! NVMe/TCP connections in a simulation.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use remora_block::{Blocks, RamBlocks};
use remora_loop::{self as reactor, Simulation};
use remora_nvme_spec::fabrics::{self, Connect, ConnectData};
use remora_nvme_spec::tcp::{Initialize, kind};
use remora_nvme_spec::{Command, Completion, DataPointer, opcode, register, text};
use remora_nvmf::pdu::{Decoder, Event, Framing};
use remora_nvmf::{Access, Connection, Grant, HostRule, Keys, Path};
use zerocopy::{FromBytes, IntoBytes};

use crate::bytes::{drain, records};

const OPEN_HOST: &str = "nqn.2000-01.test:open";
const KEYED_HOST: &str = "nqn.2000-01.test:keyed";
const KEY: &str = "DHHC-1:00:AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh+KfiaR:";

/// Any commands, PDUs and bytes, to an admin queue, an I/O queue, a queue that has yet to
/// authenticate, one that has not connected, and a bare connection. True if a command succeeded.
pub fn nvme(input: &[u8]) -> bool {
    let input = input.to_vec();
    Simulation::new(1, 0).block_on(async move {
        let (mut peers, mut has_succeeded) = (connect_all().await, false);
        for (([choice, scale], specific), data) in records::<66>(&input).map(split) {
            let peer = &mut peers[usize::from(choice % 8) % 5];
            let data = data.repeat(usize::from(scale).max(1));
            let replies = match choice / 8 % 8 {
                0 => peer.send(&[&specific[..], &data].concat()).await,
                1 => peer.send_pdu(kind::HOST_DATA, &specific[..16], &data).await,
                2 => peer.send_pdu(kind::COMMAND, &specific, &data).await,
                _ => peer.submit(Command::read_from_bytes(&specific).expect("64"), &data).await,
            };
            has_succeeded |= reports_success(&replies);
        }
        for peer in peers {
            peer.connection.close().1.await;
        }
        has_succeeded
    })
}

/// A rejection is an answer too, but shows that the input got no further than the first check.
fn reports_success(mut replies: &[u8]) -> bool {
    let mut decoder = Decoder::default();
    while let Ok(Some(event)) = decoder.next(&mut replies) {
        if let Event::Header(header) = event
            && header.kind == kind::RESPONSE
            && header.specific::<Completion>().status().is_success()
        {
            return true;
        }
    }
    false
}

fn split<T>(([choice, scale, specific @ ..], data): ([u8; 66], T)) -> (([u8; 2], [u8; 64]), T) {
    (([choice, scale], specific), data)
}

async fn connect_all() -> [Peer; 5] {
    let ram = RamBlocks::default();
    let subsystem = remora_nvmf::subsystem_nqn(&ram.add("v", 256 << 10, 512));
    let rule = |nqn: &str, keys| {
        let volumes = vec![Grant { volume: "v".into(), read_only: false }];
        HostRule { nqn: nqn.into(), keys, volumes }
    };
    let key = || KEY.parse().expect("it is a key");
    let keys = Keys { host: key(), controller: Some(key()) };
    remora_nvmf::install(&(Rc::new(ram) as Rc<dyn Blocks>));
    let rules = vec![rule(OPEN_HOST, None), rule(KEYED_HOST, Some(keys))];
    remora_nvmf::set_access(Access::Hosts(rules)).await;

    let (mut admin, mut io, mut keyed) =
        (Peer::dial().await, Peer::dial().await, Peer::dial().await);
    let controller = admin.connect(&subsystem, OPEN_HOST, fabrics::ANY_CONTROLLER, 0).await;
    let mut enable = fabrics::command(opcode::fabrics::PROPERTY_SET);
    (enable.dword11, enable.dword12) = (register::CONFIGURATION.into(), 1.into());
    admin.submit(enable, &[]).await;
    io.connect(&subsystem, OPEN_HOST, controller, 1).await;
    keyed.connect(&subsystem, KEYED_HOST, fabrics::ANY_CONTROLLER, 0).await;
    [admin, io, keyed, Peer::dial().await, Peer::accept().await]
}

/// The host's end of a connection.
struct Peer {
    connection: Connection,
    unread: Vec<u8>,
    has_ended: bool,
}

impl Peer {
    async fn accept() -> Self {
        let waker = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
        let path = Path { peer: ([127, 0, 0, 1], 1).into(), host: "h".into(), port: 1 };
        Self { connection: Connection::new(path, waker), unread: Vec::new(), has_ended: false }
    }

    async fn dial() -> Self {
        let mut peer = Self::accept().await;
        peer.send_pdu(kind::INITIALIZE_REQUEST, Initialize::default().as_bytes(), &[]).await;
        peer
    }

    /// Gives the controller's identifier.
    async fn connect(
        &mut self,
        subsystem: &str,
        host: &str,
        controller: u16,
        queue_id: u16,
    ) -> u16 {
        let data = ConnectData {
            host_id: [1; 16],
            controller_id: controller.into(),
            subsystem_nqn: text::pad(subsystem, 0),
            host_nqn: text::pad(host, 0),
            ..ConnectData::default()
        };
        let connect = Connect {
            format: 0,
            queue_id,
            last_entry: 31,
            no_flow_control: false,
            keep_alive_ms: 0,
        };
        let response = self.submit(connect.into(), data.as_bytes()).await;
        assert_eq!(response[22..], [0, 0], "the status of Connect");
        u16::from_le_bytes([response[8], response[9]])
    }

    /// Sends a command, with a data pointer that is right.
    async fn submit(&mut self, mut command: Command, data: &[u8]) -> Vec<u8> {
        command.data = match u32::try_from(data.len()).expect("it is short") {
            0 => DataPointer::sgl(DataPointer::TRANSPORT, command.data.sgl_bytes()),
            length => DataPointer::sgl(DataPointer::IN_CAPSULE, length),
        };
        self.send_pdu(kind::COMMAND, command.as_bytes(), data).await
    }

    async fn send_pdu(&mut self, kind: u8, specific: &[u8], data: &[u8]) -> Vec<u8> {
        let mut pdu = Vec::new();
        Framing::default().encode(kind, 0, specific, data, &mut pdu);
        self.send(&pdu).await
    }

    /// Sends any bytes, and returns what the target has said a second later.
    async fn send(&mut self, bytes: &[u8]) -> Vec<u8> {
        self.unread.extend(bytes);
        let mut replies = Vec::new();
        let work = poll_fn(|context| {
            while !self.has_ended {
                let advanced = self.connection.advance(context, &self.unread);
                replies.extend(drain(self.connection.outbox()));
                let Ok((taken, more)) = advanced else { break };
                self.unread.drain(..taken);
                if !(self.connection.handle_sent() || more) {
                    return Poll::Pending;
                }
            }
            Poll::Ready(())
        });
        self.has_ended = reactor::timeout(Duration::from_secs(1), work).await.is_some()
            || self.connection.tick().is_err();
        replies
    }
}
