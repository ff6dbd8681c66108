//! Seeded streams of odd commands and damaged PDUs. `REMORA_SEEDS=N` runs more of them.
//!
//! Nothing may panic, every well-framed command gets one answer, no reply carries another's bytes,
//! every buffer comes back, and a well-behaved host is served throughout.

use fastrand::Rng;
use remora_nvme_spec::auth::{self, Message};
use remora_nvme_spec::tcp::kind;
use remora_nvme_spec::{Command, DataPointer, Status, fabrics, opcode};
use remora_nvmf::pdu::Framing;
use remora_nvmf::{Access, Ending, Grant, HostRule, Keys, limits};
use remora_pages::PageMut;
use zerocopy::IntoBytes;

use crate::rig::{Peer, Rig, transfer};

/// What free pages hold, and no host sends.
const LEFTOVER: [u8; 8] = *b"leftover";
const OPCODES: [u8; 16] = [0, 1, 1, 2, 2, 5, 6, 8, 9, 0xa, 0xc, 0xd, 0xe, 0x11, 0x15, 0x7f];

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("REMORA_SEEDS").map_or(150, |seeds| seeds.parse().unwrap())
}

/// A number that is likelier than most to mean something.
fn number(random: &mut Rng) -> u32 {
    match random.u8(..8) {
        0..3 => 0,
        3 | 4 => random.u32(..16),
        5 => [0x14, 0x1c, 0x70, 0x80, 0x81, 0x83, 0x101, 0x202, 8191, u32::MAX][random.usize(..10)],
        6 => 1 << random.u32(..32),
        _ => random.u32(..),
    }
}

/// A command, and the data for its capsule.
fn odd_command(random: &mut Rng) -> (Command, Vec<u8>) {
    let mut command = Command::new(OPCODES[random.usize(..OPCODES.len())], 1);
    let Command { dword10, dword11, dword12, dword13, namespace, .. } = &mut command;
    for field in [dword10, dword11, dword12, dword13] {
        *field = number(random).into();
    }
    if random.u8(..6) == 0 {
        *namespace = number(random).into();
    }
    let bytes = match random.u8(..8) {
        0 => number(random),
        1 => 4096,
        2 => 16,
        3 => u32::try_from(command.log_bytes()).unwrap_or(0),
        4 => (command.dword10.get() & 0xfff) * 4 + 4,
        _ => command.block_count() * 512,
    };
    command.data = DataPointer::sgl(DataPointer::TRANSPORT, bytes);
    if random.u8(..10) == 0 {
        command.as_mut_bytes()[random.usize(..64)] = random.u8(..);
    }
    let in_capsule = command.sends_data() && bytes <= limits::CAPSULE_BYTES && random.bool();
    let word = |_| (u64::from(number(random)) >> random.u32(..32)).to_le_bytes();
    let data = (0..).flat_map(word).take(if in_capsule { bytes as usize } else { 0 });
    (command, data.collect())
}

fn start(seed: u64) -> (Rig, Rng) {
    let (rig, mut random) = (Rig::new(1, seed), Rng::with_seed(seed));
    let (header_digest, data_digest) = (random.u8(..4) == 0, random.bool());
    rig.framing.set(Framing { header_digest, data_digest, alignment: 0 });
    let mut free: Vec<_> = (0..16).map(|_| PageMut::recycled()).collect();
    free.iter_mut().for_each(|page| page.as_chunks_mut().0.fill(LEFTOVER));
    (rig, random)
}

/// Sends the data that is asked for, and counts the answers.
fn play_along(peer: &mut Peer<'_>) -> usize {
    let received = peer.receive();
    assert!(!received.data.chunks(8).any(|bytes| bytes == LEFTOVER), "a reply leaks");
    for request in &received.requests {
        peer.send_pdu(kind::HOST_DATA, request.as_bytes(), &vec![0; request.bytes.get() as usize]);
    }
    received.completions.len() + if received.requests.is_empty() { 0 } else { play_along(peer) }
}

/// With the unruly host gone, two others get the shares that only a whole budget gives.
fn assert_unharmed(rig: &Rig) {
    let share = |host| {
        let mut queue = rig.attach(host, 0).io;
        (0..8).for_each(|_| queue.submit(transfer(opcode::io::WRITE, 0, 2048), &[]));
        queue.receive().requests.len()
    };
    assert_eq!([101, 102].map(share), [8, 8]);
}

#[test]
fn every_command_gets_one_answer() {
    for seed in seeds() {
        let (rig, mut random) = start(seed);
        let mut host = rig.attach(1, 0);
        let is_admin = random.u8(..3) == 0;
        let peer = if is_admin { &mut host.admin } else { &mut host.io };
        let (mut sent, mut answered) = (0, 0);
        for _ in 0..60 {
            let (mut command, data) = odd_command(&mut random);
            if random.u8(..5) == 0 {
                // Fused halves, which mostly do not match.
                let (opcode, flags) = [(5, 1), (1, 2)][sent % 2];
                command = Command { flags, ..transfer(opcode, random.u64(..2), 1) };
            }
            if command.opcode != opcode::admin::ASYNCHRONOUS_EVENT_REQUEST || !is_admin {
                peer.submit(command, &data);
                sent += 1;
            }
            answered += if random.bool() { play_along(peer) } else { 0 };
        }
        peer.submit(Command::new(0xff, 1), &[]);
        let answered = answered + play_along(peer);
        assert_eq!((peer.ending(), answered), (None, sent + 1), "seed {seed}");
        host.admin.hang_up();
        assert_unharmed(&rig);
    }
}

#[test]
fn a_damaged_stream_harms_only_its_own_connection() {
    let mut faults = 0;
    for seed in seeds() {
        let (rig, mut random) = start(seed);
        let host = rig.attach(1, 0);
        for mut peer in [rig.accept(), rig.dial(), host.io, host.admin] {
            let mut stream = Vec::new();
            for _ in 0..10 {
                let (command, data) = odd_command(&mut random);
                let mut pdu = peer.capsule(command, &data);
                if random.u8(..5) == 0 {
                    let reach = [8, 24, pdu.len()][random.usize(..3)];
                    pdu[random.usize(..reach)] = number(&mut random).to_le_bytes()[0];
                }
                stream.extend(pdu);
            }
            for piece in stream.chunks(random.usize(1..=stream.len()).max(stream.len() / 40)) {
                peer.send(piece);
                play_along(&mut peer);
            }
            faults += usize::from(matches!(peer.ending(), Some(Ending::Fault(_))));
            peer.hang_up();
        }
        assert_unharmed(&rig);
    }
    assert!(faults > seeds().count(), "the damage was noticed {faults} times");
}

#[test]
fn no_run_of_messages_authenticates_without_the_key() {
    use auth::kind::{FAILURE2, NEGOTIATE, REPLY, SUCCESS1, SUCCESS2};
    use opcode::fabrics::{AUTHENTICATION_RECEIVE, AUTHENTICATION_SEND};
    let key = "DHHC-1:00:AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh+KfiaR:".parse().unwrap();
    let rule = HostRule {
        nqn: "nqn.2000-01.test:1".into(),
        keys: Some(Keys { controller: Some(Clone::clone(&key)), host: key }),
        volumes: vec![Grant { volume: "vol0".into(), read_only: false }],
    };
    let command = |fabrics_type, bytes: usize| {
        let bytes = u32::try_from(bytes).unwrap();
        let (dword10, dword11) = (auth::SECURITY_PROTOCOL.into(), bytes.into());
        let data = DataPointer::sgl(DataPointer::TRANSPORT, bytes);
        Command { dword10, dword11, data, ..fabrics::command(fabrics_type) }
    };
    let mut challenges = 0;
    for seed in seeds() {
        let (rig, mut random) = start(seed);
        rig.set_access(Access::Hosts(vec![rule.clone()]));
        let mut peer = rig.dial();
        peer.connect(1, fabrics::ANY_CONTROLLER, 0, 0);
        for step in 0..6 {
            let kinds = [NEGOTIATE, REPLY, REPLY, SUCCESS1, SUCCESS2, FAILURE2];
            let kind = if step == 0 { NEGOTIATE } else { kinds[random.usize(..kinds.len())] };
            let mut message = Message::new(kind, 0).as_bytes().to_vec();
            message.extend([0, 1, 1, 0, 1, 1, random.u8(1..=3)]);
            message.resize(if random.u8(..4) == 0 { random.usize(1..200) } else { 200 }, 0);
            let damaged = random.usize(..message.len());
            message[damaged] = number(&mut random).to_le_bytes()[0];
            peer.execute(command(AUTHENTICATION_SEND, message.len()), &message);
            if random.u8(..4) > 0 {
                peer.submit(command(AUTHENTICATION_RECEIVE, 4096), &[]);
                challenges += usize::from(peer.receive().data.starts_with(&auth::kind::CHALLENGE));
            }
            let keep_alive = Command::new(opcode::admin::KEEP_ALIVE, 0);
            assert_eq!(
                peer.execute(keep_alive, &[]),
                Status::AUTHENTICATION_REQUIRED,
                "seed {seed}"
            );
        }
        rig.wait(limits::LOGIN_SECONDS + 1);
        assert_eq!(peer.ending(), Some(Ending::TimedOut("connect and authenticate")));
    }
    assert!(challenges > seeds().count() / 3, "only {challenges} exchanges got under way");
}
