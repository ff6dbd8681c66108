//! An iSCSI connection in a simulation.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use remora_block::RamBlocks;
use remora_iscsi::wire::{Digests, Field, Header, flag, opcode};
use remora_iscsi::{Access, Chap, Connection, Credentials, Grant, HostRule};
use remora_loop::{self as reactor, ReactorId, Simulation};

use crate::bytes::{drain, records};

/// Any logins, or any PDUs after a login, as the first byte picks. True if the target answered.
pub fn iscsi(input: &[u8]) -> bool {
    run(input, async |peer, input| match input.split_first() {
        Some((0..128, input)) => peer.send_logins(input).await,
        Some((_, input)) => peer.send_pdus(input).await,
        None => false,
    })
}

/// Any CDBs with any data, of which each must get exactly one status. True if one was good.
pub fn scsi(input: &[u8]) -> bool {
    run(input, async |peer, input| {
        peer.log_in().await;
        let mut any_good = false;
        for ([blocks, cdb @ ..], data) in records::<17>(input) {
            let mut data = data.to_vec();
            data.resize(data.len().max(usize::from(blocks % 4) * 512), 0);
            let (direction, length) = match data.len() {
                0 => (flag::READ, 4096),
                length => (flag::WRITE, length.try_into().expect("it is short")),
            };
            let command = Header::new(opcode::SCSI_COMMAND, flag::FINAL | direction, 1)
                .with(Field::EXPECTED_LENGTH, length)
                .with_bytes(32, &cdb);
            let mut replies = peer.send(command, &data).await;
            replies.retain(|it| it.opcode() == opcode::SCSI_RESPONSE || it.has(flag::STATUS));
            assert_eq!(replies.len(), 1);
            any_good |= replies[0].status() == 0;
        }
        any_good
    })
}

/// The far end of a connection.
struct Peer {
    connection: Connection,
    target: String,
    cmd_sn: u32,
}

/// Runs `script` against a volume that host `a` may attach, and host `b` with a secret.
fn run(input: &[u8], script: impl AsyncFnOnce(&mut Peer, &[u8]) -> bool + 'static) -> bool {
    let (mut simulation, ram, input) =
        (Simulation::new(1, 0), RamBlocks::default(), input.to_vec());
    let target = remora_iscsi::target_name(&ram.add("v", 256 << 10, 512));
    let host = Credentials { user: "user".into(), secret: "secret".into() };
    let rule = |iqn: &str, chap| {
        let volumes = vec![Grant { volume: "v".into(), read_only: false }];
        HostRule { iqn: iqn.into(), chap, volumes }
    };
    let access = Access::Hosts(vec![rule("a", None), rule("b", Some(Chap { host, target: None }))]);
    simulation.enter(ReactorId::FIRST, || remora_iscsi::install(Rc::new(ram), access));
    simulation.block_on(async move {
        let connection = Connection::new(([127, 0, 0, 1], 1).into(), "p".into(), reactor::now());
        let mut peer = Peer { connection: connection.expect("it runs"), target, cmd_sn: 0 };
        let got_far = script(&mut peer, &input).await;
        assert!(remora_iscsi::attached().await.iter().all(|host| host.initiator == "a"));
        peer.connection.close();
        poll_fn(|context| peer.connection.poll_drained(context)).await;
        got_far
    })
}

impl Peer {
    fn names(&self, host: &str) -> String {
        format!("TargetName={}\0InitiatorName={host}\0", self.target)
    }

    async fn log_in(&mut self) {
        let request = Header::new(opcode::LOGIN, 0x87, 0).immediate();
        self.send(request, (self.names("a") + "InitialR2T=No\0").as_bytes()).await;
        assert!(self.connection.wants_input());
    }

    /// Login requests with any flags and text, then any bytes at all.
    async fn send_logins(&mut self, input: &[u8]) -> bool {
        let chap = self.names("b") + "AuthMethod=CHAP\0";
        let openings = [String::new(), self.names("a"), chap, "CHAP_A=5\0".into()];
        let mut replies = 0;
        for ([flags, opening], text) in records(input) {
            let text = [openings[usize::from(opening) % openings.len()].as_bytes(), text].concat();
            replies +=
                self.send(Header::new(opcode::LOGIN, flags, 0).immediate(), &text).await.len();
        }
        self.send_bytes(input).await;
        replies > 0
    }

    async fn send_pdus(&mut self, input: &[u8]) -> bool {
        self.log_in().await;
        let mut replies = 0;
        for (header, data) in records(input) {
            // The length of additional header segments stands for a factor, so that data can be long.
            let data = data.repeat(usize::from(header[4]).max(1));
            replies += self.send(Header(header).with_bytes(4, &[0]), &data).await.len();
        }
        replies > 0
    }

    /// Sends a PDU with the CmdSN that the target expects, and returns the headers of its replies.
    async fn send(&mut self, header: Header, data: &[u8]) -> Vec<Header> {
        let (header, mut bytes) = (header.with(Field::CMD_SN, self.cmd_sn), Vec::new());
        self.cmd_sn +=
            u32::from(!header.is_immediate() && matches!(header.opcode(), 0..=2 | 4 | 6));
        Digests::default().encode(header, data, |piece| bytes.extend(piece));
        let replies = self.send_bytes(&bytes).await;

        let (mut rest, mut headers) = (&replies[..], Vec::new());
        while let Ok(Some(pdu)) = Digests::default().parse(rest, usize::MAX) {
            headers.push(pdu.header);
            rest = &rest[pdu.wire_bytes..];
        }
        headers
    }

    /// Sends any bytes, and returns what the target has said when it comes to rest.
    async fn send_bytes(&mut self, bytes: &[u8]) -> Vec<u8> {
        self.connection.receive(bytes, usize::MAX, reactor::now());
        let work = poll_fn(|context| {
            self.connection.poll(context, reactor::now());
            Poll::<()>::Pending
        });
        reactor::timeout(Duration::from_secs(1), work).await;
        drain(self.connection.outbox())
    }
}
